//! The streamed answers of `Watch`, `History` and `Backup`. Each message is made only when the client has
//! room for it.

use std::time::SystemTime;

use futures::stream::{self, BoxStream, Stream, StreamExt};
use ordino_node::internals::Backup;
use ordino_node::{Change, History, Point, Result, Watcher};
use ordino_proto::v1::{BackupResponse, Entry, Revision, WatchResponse, Write};
use tokio_util::sync::CancellationToken;
use tonic::{Response, Status};

use crate::gate::caller::Caller;
use crate::gate::quota::{Cap, QuotaShare};
use crate::protocols::grpc::status;

/// Streams `messages`, and ends with an error if the server is told to stop. `share` is held until the stream
/// ends. Each message is paired with the number of bytes that its source keeps for later messages.
pub(super) fn serve<T: prost::Message + 'static>(
    stop: &CancellationToken,
    caller: Caller,
    share: QuotaShare,
    messages: impl Stream<Item = Result<(T, usize)>> + Send + 'static,
) -> Response<BoxStream<'static, Result<T, Status>>> {
    let feed = (messages.boxed(), stop.clone(), caller.share(Cap::Bytes), caller, share);
    let served = stream::try_unfold(feed, |mut feed| async {
        let (messages, stop, memory, caller, _) = &mut feed;
        let next = stop.run_until_cancelled(messages.next()).await.ok_or_else(status::stopping)?;
        let Some(next) = next else { return Ok(None) };
        let (message, kept) = next.map_err(|error| caller.status_for(error))?;
        memory.grow_to(kept)?;
        memory.set(kept);
        Ok(Some((caller.count_answer(message)?, feed)))
    });
    Response::new(served.boxed())
}

pub(super) fn watch(watcher: Watcher) -> impl Stream<Item = Result<(WatchResponse, usize)>> {
    stream::try_unfold(watcher, |mut watcher| async {
        let (Change { point, writes, .. }, more) = watcher.next_part().await?;
        let writes = writes.into_iter().map(|(key, value)| Write { key, value }).collect();
        let (version, stamp) = (point.version.0, point.stamp.0);
        Ok(Some(((WatchResponse { version, writes, more, stamp }, watcher.memory()), watcher)))
    })
}

pub(super) fn history(history: History) -> impl Stream<Item = Result<(Revision, usize)>> {
    stream::try_unfold(history, |mut history| async {
        let Some(found) = history.next().await? else { return Ok(None) };
        let since_1970 =
            found.time.and_then(|time| time.duration_since(SystemTime::UNIX_EPOCH).ok());
        let time_ms = since_1970.map(|since| since.as_millis() as u64);
        let revision = Revision { version: found.version.0, value: found.value, time_ms };
        Ok(Some(((revision, history.memory()), history)))
    })
}

pub(super) fn backup(backup: Backup) -> impl Stream<Item = Result<(BackupResponse, usize)>> {
    stream::try_unfold(Some(backup), |running| async {
        let Some(mut backup) = running else { return Ok(None) };
        let Point { version, stamp } = backup.point();
        let page = backup.next_page().await?;
        let last = page.is_none();
        let entries = page.into_iter().flatten().map(|(key, value)| Entry { key, value }).collect();
        let message = BackupResponse { version: version.0, stamp: stamp.0, entries, last };
        Ok(Some(((message, 0), (!last).then_some(backup))))
    })
}
