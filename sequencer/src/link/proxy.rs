//! Stands between TCP and a sequencer's sockets of the `zeromq` crate. Each is reached only through a private
//! Unix socket. The crate has two defects that its API cannot fix:
//!
//! - it allocates whatever length a peer declares for a frame, and so can be made to abort;
//! - PUB queues without bound for a subscriber that stops reading.
//!
//! The proxy closes a connection that would lead to either. It also seals what goes out and opens what
//! comes in, so the crate hears nothing from a peer that lacks the cluster key.

use std::io;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use bytes::BytesMut;
use ordino_format::limits::MESSAGE_BYTES;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::UnixStream;
use tokio::sync::mpsc;
use tokio::time::timeout;

use super::seal::{Opener, Sealed, Sealer, refusal};
use super::zmtp::{Frames, Peer};

/// The bytes moved at a time.
const CHUNK: usize = 64 << 10;
/// How long a peer may be silent while more bytes are expected from it. A node pings every second.
const SILENCE: Duration = Duration::from_secs(15);
/// How long a subscriber may go without reading, while bytes are waiting for it.
const STALL: Duration = Duration::from_secs(2);
/// The bytes that may wait for a subscriber: the largest message, and a little more.
const BACKLOG: usize = MESSAGE_BYTES + (4 << 20);

/// Relays between `peer` and `socket` until one closes or the peer misbehaves.
pub(super) async fn relay(
    kind: Peer,
    peer: Sealed<impl AsyncRead + Unpin, impl AsyncWrite + Unpin>,
    mut socket: UnixStream,
) -> io::Result<()> {
    let (from_socket, to_socket) = socket.split();
    let outward = async {
        match kind {
            Peer::Sub => publish(from_socket, peer.to).await,
            _ => forward(from_socket, peer.to).await,
        }
    };
    tokio::select! {
        done = admit(kind, peer.from, to_socket) => done,
        done = outward => done,
    }
}

async fn admit(
    kind: Peer,
    mut from: Opener<impl AsyncRead + Unpin>,
    mut to: impl AsyncWrite + Unpin,
) -> io::Result<()> {
    let mut frames = Frames::new(kind);
    loop {
        let chunk = match frames.has_said_all() {
            true => from.read().await?,
            false => {
                timeout(SILENCE, from.read()).await.map_err(|_| refusal("it has gone silent"))??
            }
        };
        let Some(chunk) = chunk else { return Ok(()) };
        frames.read(chunk, |_, _| {}).map_err(refusal)?;
        to.write_all(chunk).await?;
    }
}

async fn forward(
    mut from: impl AsyncRead + Unpin,
    mut to: Sealer<impl AsyncWrite + Unpin>,
) -> io::Result<()> {
    let mut chunk = Vec::with_capacity(CHUNK);
    while from.read_buf(&mut chunk).await? > 0 {
        to.write(&chunk).await?;
        chunk.clear();
    }
    Ok(())
}

/// Reads everything that PUB sends at once, so that bytes wait only in this function's queue, which is
/// bounded.
async fn publish(
    mut from: impl AsyncRead + Unpin,
    mut to: Sealer<impl AsyncWrite + Unpin>,
) -> io::Result<()> {
    let ((queue, mut queued), backlog) = (mpsc::unbounded_channel(), AtomicUsize::new(0));
    let take = async {
        let mut buffer = BytesMut::with_capacity(CHUNK);
        while from.read_buf(&mut buffer).await? > 0 {
            if backlog.fetch_add(buffer.len(), Relaxed) > BACKLOG {
                return Err(refusal("it has fallen too far behind"));
            }
            let _ = queue.send(buffer.split());
            if buffer.capacity() < CHUNK / 8 {
                buffer.reserve(CHUNK);
            }
        }
        Ok(())
    };
    let give = async {
        while let Some(chunk) = queued.recv().await {
            timeout(STALL, to.write(&chunk))
                .await
                .map_err(|_| refusal("it has stopped reading"))??;
            backlog.fetch_sub(chunk.len(), Relaxed);
        }
        Ok(())
    };
    tokio::select! {
        biased;
        done = take => done,
        done = give => done,
    }
}

#[cfg(test)]
mod tests {
    use super::super::seal::tests::pair;
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_subscriber_that_stalls_or_lags_is_closed() {
        let (unread, _other_end) = pair(16).await;
        let stalled = publish((&[0; 100][..]).chain(tokio::io::simplex(1).0), unread.to).await;
        assert_eq!(stalled.unwrap_err().to_string(), "it has stopped reading");
        let (unread, _other_end) = pair(16).await;
        let lagging = publish(tokio::io::repeat(0), unread.to).await;
        assert_eq!(lagging.unwrap_err().to_string(), "it has fallen too far behind");
    }
}
