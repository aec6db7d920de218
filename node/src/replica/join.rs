//! Building a replica from what the repository holds, as a node does when it starts or rejoins.

use ordino_format::{Cluster, FormatVersion, Index, Row};
use ordino_repository::{Read, Repository};

use crate::context::Context;
use crate::error::{ErrorKind, Result};
use crate::replica::past::{decode_past, past_read};
use crate::replica::window::Window;
use crate::replica::{Lineage, Replica};

/// Builds an empty replica at the checkpoint, with the window as it was there. The node has found
/// `rollbacks` so far.
pub(crate) async fn join(context: &Context, rollbacks: u64) -> Result<Replica> {
    let (repository, Context { host, options, tuning, .. }) = (&*context.repository, context);
    for _ in 0..3 {
        let cluster = Cluster::open(repository, &**host, tuning.new_cluster).await?;
        let restored = repository.read(Read::default().get(Cluster::restored_key())).await?;
        let is_restored = restored.values.iter().any(Option::is_some);
        if let Some((window, format)) =
            rebuild_window(repository, &cluster, tuning.page_rows).await?
        {
            let lineage = Lineage { cluster: cluster.id, is_restored, rollbacks };
            return Ok(Replica::new((cluster, lineage), window, format, options.cache_bytes));
        }
    }
    Err(ErrorKind::Unavailable.because("the log is being deleted faster than the node can join"))
}

/// Returns the window and the log's format at the checkpoint, or `None` if the repository changed too much in the meantime.
async fn rebuild_window(
    repository: &dyn Repository,
    cluster: &Cluster,
    rows: u32,
) -> Result<Option<(Window, FormatVersion)>> {
    let read = |read: Read| async move {
        let view = repository.read(read.get(Cluster::row_key()).get(Index::key())).await?;
        if Cluster::optional(&Cluster::row_key(), view.values.first())?.as_ref() != Some(cluster) {
            return Ok(None);
        }
        Result::<_>::Ok(Some((Index::required(&Index::key(), view.values.get(1))?, view)))
    };
    let Some((Index { checkpoint, window_start, checkpoint_format, .. }, _)) =
        read(Read::default()).await?
    else {
        return Ok(None);
    };

    let (mut window, mut reached) = (None, window_start);
    while reached < checkpoint.version {
        let Some((index, view)) = read(past_read(reached, rows)).await? else { return Ok(None) };
        if index.trimmed > reached || index.checkpoint.version < checkpoint.version {
            return Ok(None);
        }
        for old in decode_past(reached, &index, &view)? {
            let window =
                window.get_or_insert_with(|| Window::new(old.before, cluster.window_bytes));
            if old.point.version <= checkpoint.version {
                if old.before != window.end() {
                    return Ok(None);
                }
                reached = old.point.version;
                window.push(old.point, old.batch, old.record, old.size, old.committed);
            }
        }
    }
    let window = window.unwrap_or_else(|| Window::new(checkpoint, cluster.window_bytes));
    Ok((window.end() == checkpoint).then_some((window, checkpoint_format)))
}
