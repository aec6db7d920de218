//! The long answers. Each message is made only when the client has room for it.

use std::time::SystemTime;

use futures::stream::{self, BoxStream, Stream, StreamExt};
use ordino_node::internals::Backup;
use ordino_node::{Change, History, Point, Watcher};
use ordino_proto::v1::{BackupResponse, Entry, Revision, WatchResponse, Write};
use tokio::sync::OwnedSemaphorePermit as Seat;
use tokio_util::sync::CancellationToken;
use tonic::{Response, Status};

use super::status::{self, from_node};

/// `messages`, cut short with an error if the server is told to stop.
pub(super) fn until<T: Send + 'static>(
    stop: &CancellationToken,
    messages: impl Stream<Item = Result<T, Status>> + Send + 'static,
) -> Response<BoxStream<'static, Result<T, Status>>> {
    let cut = stream::try_unfold((messages.boxed(), stop.clone()), |(mut messages, stop)| async {
        let next = stop.run_until_cancelled(messages.next()).await.ok_or_else(status::stopping)?;
        Ok(next.transpose()?.map(|message| (message, (messages, stop))))
    });
    Response::new(cut.boxed())
}

pub(super) fn watch(
    watcher: Watcher,
    seat: Seat,
) -> impl Stream<Item = Result<WatchResponse, Status>> {
    stream::try_unfold((watcher, seat), |(mut watcher, seat)| async {
        let (Change { point, writes, .. }, more) = watcher.next_part().await.map_err(from_node)?;
        let writes = writes.into_iter().map(|(key, value)| Write { key, value }).collect();
        let (version, stamp) = (point.version.0, point.stamp.0);
        Ok(Some((WatchResponse { version, writes, more, stamp }, (watcher, seat))))
    })
}

pub(super) fn history(
    history: History,
    seat: Seat,
) -> impl Stream<Item = Result<Revision, Status>> {
    stream::try_unfold((history, seat), |(mut history, seat)| async {
        let Some(found) = history.next().await.map_err(from_node)? else { return Ok(None) };
        let since_1970 =
            found.time.and_then(|time| time.duration_since(SystemTime::UNIX_EPOCH).ok());
        let time_ms = since_1970.map(|since| since.as_millis() as u64);
        let revision = Revision { version: found.version.0, value: found.value, time_ms };
        Ok(Some((revision, (history, seat))))
    })
}

pub(super) fn backup(
    backup: Backup,
    seat: Seat,
) -> impl Stream<Item = Result<BackupResponse, Status>> {
    stream::try_unfold(Some((backup, seat)), |running| async {
        let Some((mut backup, seat)) = running else { return Ok(None) };
        let Point { version, stamp } = backup.point();
        let page = backup.next_page().await.map_err(from_node)?;
        let last = page.is_none();
        let entries = page.into_iter().flatten().map(|(key, value)| Entry { key, value }).collect();
        let message = BackupResponse { version: version.0, stamp: stamp.0, entries, last };
        Ok(Some((message, (!last).then_some((backup, seat)))))
    })
}
