//! The streamed answers of `Watch`, `History` and `Backup`. Each message is made only when the client has
//! room for it.

use std::time::SystemTime;

use futures::stream::{self, BoxStream, Stream, StreamExt, TryStreamExt};
use ordino_format::{Expiry, backup};
use ordino_node::internals::Backup;
use ordino_node::{Change, History, Point, Result, Watcher};
use ordino_proto::v1::{
    BackupResponse, Entry, FullEntry, GetResponse, Lasting, Revision, WatchResponse, Write, lasting,
};
use prost::Message;
use tokio_util::sync::CancellationToken;
use tonic::{Response, Status};

use crate::gate::caller::Caller;
use crate::gate::quota::{Cap, QuotaShare};
use crate::protocols::grpc::status;

/// The largest message that every client accepts, less some room for its framing.
const MESSAGE_BYTES: usize = (4 << 20) - 1024;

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
    let parts = stream::try_unfold(watcher, |mut watcher| async {
        let (Change { point, writes, previous, .. }, more) = watcher.next_part().await?;
        let writes = writes.into_iter().map(|(key, value)| Write { key, value }).collect();
        let previous =
            previous.into_iter().map(|value| GetResponse { value, version: 0 }).collect();
        let (version, stamp, memory) = (point.version.0, point.stamp.0, watcher.memory());
        let messages = fitted(WatchResponse { version, writes, more, stamp, previous });
        Result::<_>::Ok(Some((stream::iter(messages.map(move |it| Ok((it, memory)))), watcher)))
    });
    parts.try_flatten()
}

/// Moves the previous values into a second message, if they do not fit beside their writes.
fn fitted(mut message: WatchResponse) -> impl Iterator<Item = WatchResponse> {
    let second = (message.encoded_len() > MESSAGE_BYTES).then(|| {
        let (previous, more) =
            (std::mem::take(&mut message.previous), std::mem::replace(&mut message.more, true));
        WatchResponse { writes: Vec::new(), previous, more, ..message }
    });
    [message].into_iter().chain(second)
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

pub(super) fn backup(
    backup: Backup,
    is_full: bool,
) -> impl Stream<Item = Result<(BackupResponse, usize)>> {
    stream::try_unfold(Some(backup), move |running| async move {
        let Some(mut backup) = running else { return Ok(None) };
        let (Point { version, stamp }, page) = (backup.point(), backup.next_page().await?);
        let mut message = BackupResponse {
            version: version.0,
            stamp: stamp.0,
            last: page.is_none(),
            storage_format: backup.format().0,
            ..Default::default()
        };
        let entries = page.into_iter().flatten();
        if is_full {
            message.full_entries = entries.map(full_entry).collect();
        } else {
            let plain = |it: backup::Entry| {
                Some(Entry { key: it.user_key()?, value: it.value, version: it.version.0 })
            };
            message.entries = entries.filter_map(plain).collect();
        }
        let rest = (!message.last).then_some(backup);
        Ok(Some(((message, 0), rest)))
    })
}

fn full_entry(backup::Entry { key, value, version, expiry }: backup::Entry) -> FullEntry {
    let kind = expiry.map(|expiry| match expiry {
        Expiry::Deadline(ms) => lasting::Kind::TtlMs(ms),
        Expiry::Lease(lease) => lasting::Kind::Lease(lease),
    });
    FullEntry {
        entry: Some(Entry { key, value, version: version.0 }),
        lasting: kind.is_some().then_some(Lasting { kind }),
    }
}
