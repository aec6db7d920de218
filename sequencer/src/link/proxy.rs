//! Stands between TCP and the `zeromq` crate, whose sockets are reached only through a private
//! Unix socket. The crate has two defects that its API cannot fix:
//!
//! - it allocates whatever length a peer declares for a frame, and so can be made to abort;
//! - PUB queues without bound for a subscriber that stops reading.
//!
//! The proxy closes a connection that would lead to either. It also seals what goes out and opens what
//! comes in, so the crate hears nothing from a peer that lacks the cluster key.

use std::io;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use bytes::BytesMut;
use ordino_format::limits::MESSAGE_BYTES;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::UnixStream;
use tokio::sync::mpsc;
use tokio::time::timeout;

use super::seal::{Opener, Port, Sealed, Sealer, refusal};

/// The bytes moved at a time.
const CHUNK: usize = 64 << 10;
/// The length of ZMTP's greeting, which comes before any frame.
const GREETING: u64 = 64;
/// The largest frame of a handshake or a subscription.
const SMALL_FRAME: u64 = 1024;
/// How long a peer may be silent while more bytes are expected from it. A node pings every second.
const SILENCE: Duration = Duration::from_secs(15);
/// How long a subscriber may go without reading, while bytes are waiting for it.
const STALL: Duration = Duration::from_secs(2);
/// The bytes that may wait for a subscriber: the largest message, and a little more.
const BACKLOG: usize = MESSAGE_BYTES + (4 << 20);

/// The kind of socket at the other end of a connection.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Peer {
    Push,
    Pull,
    Pub,
    Sub,
}

impl Peer {
    pub(super) fn port(self) -> Port {
        match self {
            Self::Push | Self::Pull => Port::Requests,
            Self::Pub | Self::Sub => Port::Publications,
        }
    }
}

/// Relays between `peer` and `socket` until one closes or the peer misbehaves. Sets `is_in_message`
/// whenever part of a message has arrived.
pub(super) async fn relay(
    kind: Peer,
    peer: Sealed<impl AsyncRead + Unpin, impl AsyncWrite + Unpin>,
    mut socket: UnixStream,
    is_in_message: &AtomicBool,
) -> io::Result<()> {
    let (from_socket, to_socket) = socket.split();
    let outward = async {
        match kind {
            Peer::Sub => publish(from_socket, peer.to).await,
            _ => forward(from_socket, peer.to).await,
        }
    };
    tokio::select! {
        done = admit(kind, peer.from, to_socket, is_in_message) => done,
        done = outward => done,
    }
}

async fn admit(
    kind: Peer,
    mut from: Opener<impl AsyncRead + Unpin>,
    mut to: impl AsyncWrite + Unpin,
    is_in_message: &AtomicBool,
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
        frames.check(chunk).map_err(refusal)?;
        is_in_message.store(frames.skip > 0, Relaxed);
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

/// Whether the proxy accepts these chunks from a PUSH peer.
pub fn passes_the_proxy<'a>(chunks: impl IntoIterator<Item = &'a [u8]>) -> bool {
    let mut frames = Frames::new(Peer::Push);
    chunks.into_iter().all(|chunk| frames.check(chunk).is_ok())
}

/// Follows the framing of what a peer sends: a flags byte, a length of 1 or 8 bytes, and a body.
struct Frames {
    kind: Peer,
    /// The bytes left of the greeting, or of a body.
    skip: u64,
    header: Vec<u8>,
    count: u64,
}

impl Frames {
    fn new(kind: Peer) -> Self {
        Self { kind, skip: GREETING, header: Vec::new(), count: 0 }
    }

    /// The number of frames that this kind of peer sends in all: a handshake, and for SUB a subscription.
    /// `None` means no limit.
    fn expected(&self) -> Option<u64> {
        match self.kind {
            Peer::Pull => Some(1),
            Peer::Sub => Some(2),
            Peer::Push | Peer::Pub => None,
        }
    }

    fn has_said_all(&self) -> bool {
        self.expected() == Some(self.count) && self.skip == 0
    }

    /// Checks the next bytes of the stream.
    fn check(&mut self, mut bytes: &[u8]) -> Result<(), &'static str> {
        const LONG: u8 = 0b010;
        const COMMAND: u8 = 0b100;
        loop {
            let skipped = self.skip.min(bytes.len() as u64);
            self.skip -= skipped;
            let Some((&byte, rest)) = bytes[skipped as usize..].split_first() else {
                return Ok(());
            };
            bytes = rest;
            self.header.push(byte);

            let flags = self.header[0];
            // The handshake is the only command, and no message has a second frame.
            if flags & !LONG != if self.count == 0 { COMMAND } else { 0 } || self.has_said_all() {
                return Err("it does not speak Ordino's link protocol");
            }
            if self.header.len() == if flags & LONG == 0 { 2 } else { 9 } {
                self.skip = self
                    .header
                    .drain(..)
                    .skip(1)
                    .fold(0, |length, byte| length << 8 | u64::from(byte));
                let is_message = self.count > 0 && self.expected().is_none();
                if self.skip > if is_message { MESSAGE_BYTES as u64 } else { SMALL_FRAME } {
                    return Err("it declared a frame past the size limit");
                }
                self.count += 1;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::super::seal::tests::pair;
    use super::*;

    /// Checks the handshake and then `rest`, cut into chunks of every size.
    fn passes(kind: Peer, rest: &[u8]) -> bool {
        let stream = [&[0xff; 64][..], &[0b100, 3, 7, 7, 7], rest].concat();
        let verdicts: Vec<_> = (1..=stream.len())
            .map(|size| {
                let mut frames = Frames::new(kind);
                stream.chunks(size).all(|chunk| frames.check(chunk).is_ok())
            })
            .collect();
        assert!(verdicts.iter().all(|verdict| *verdict == verdicts[0]));
        verdicts[0]
    }

    fn long(length: usize) -> Vec<u8> {
        [&[0b010][..], &(length as u64).to_be_bytes()].concat()
    }

    #[test]
    fn only_single_frames_within_the_limit_pass() {
        assert!(passes(
            Peer::Push,
            &[&[0, 0, 0, 2, 0xff, 0xff][..], &long(MESSAGE_BYTES)].concat()
        ));
        assert!(!passes(Peer::Push, &long(MESSAGE_BYTES + 1)));
        assert!(!passes(Peer::Pub, &long(usize::MAX)));
        assert!(!passes(Peer::Push, &[0b001, 0]));
        assert!(!passes(Peer::Push, &[0b100, 0]));
    }

    #[test]
    fn a_listener_gets_to_say_little() {
        assert!(passes(Peer::Sub, &[0, 1, 1]));
        assert!(!passes(Peer::Sub, &[0, 1, 1, 0, 1, 1]));
        assert!(!passes(Peer::Sub, &long(2000)));
        assert!(!passes(Peer::Pull, &[0, 0]));
    }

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
