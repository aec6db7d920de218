//! A node's end of the link: a PUSH socket and a SUB socket, each on a sealed TCP connection.
//!
//! The node writes and reads their frames itself. The `zeromq` crate cannot use a sealed connection, and a proxy
//! in between would wake the node twice more for each commit.

use std::collections::VecDeque;
use std::io;

use bytes::Bytes;
use futures::future::BoxFuture;
use futures::{Stream, StreamExt, sink, stream};
use tokio::net::TcpStream;
use tokio::net::tcp::{OwnedReadHalf, OwnedWriteHalf};

use super::seal::{Opener, Sealer, refusal};
use super::zmq::{report, split};
use super::zmtp::{Frames, Peer, frame, introduction};
use super::{Channel, Key, Network, Port, Sealed};

/// Connects over TCP.
pub struct ZeroMq;

impl Network for ZeroMq {
    fn connect<'a>(&'a self, address: &'a str, key: Key) -> BoxFuture<'a, io::Result<Channel>> {
        Box::pin(async move {
            let (host, port) = split(address)?;
            let (sub, push) = tokio::try_join!(
                biased;
                dial((host, port + 1), &key, Port::Publications),
                dial((host, port), &key, Port::Requests),
            )?;
            // PULL sends no messages, so its stream only shows when that connection ends. Dropping the writing
            // half of SUB's connection would close it, so the future keeps that half.
            let push_closed = async move {
                messages(Peer::Pull, push.from).count().await;
                drop(sub.to);
            };
            let incoming = messages(Peer::Pub, sub.from).take_until(push_closed);
            Ok(channel(incoming, push.to))
        })
    }

    fn connect_without_subscribing<'a>(
        &'a self,
        address: &'a str,
        key: Key,
    ) -> BoxFuture<'a, io::Result<Channel>> {
        Box::pin(async move {
            let push = dial(split(address)?, &key, Port::Requests).await?;
            Ok(channel(messages(Peer::Pull, push.from), push.to))
        })
    }
}

fn channel(
    incoming: impl Stream<Item = Bytes> + Send + 'static,
    push: Sealer<OwnedWriteHalf>,
) -> Channel {
    let outgoing = sink::unfold(push, |mut to, message: Bytes| async move {
        to.write(&frame(&message)).await.map(|()| to)
    });
    Channel { incoming: incoming.boxed(), outgoing: Box::pin(outgoing) }
}

async fn dial(
    (host, number): (&str, u16),
    key: &Key,
    port: Port,
) -> io::Result<Sealed<OwnedReadHalf, OwnedWriteHalf>> {
    let peer = TcpStream::connect((host.trim_matches(['[', ']']), number)).await?;
    peer.set_nodelay(true)?;
    let mut peer = Sealed::connect(peer.into_split(), key, port).await?;
    peer.to.write(&introduction(port)).await.map(|()| peer)
}

/// The messages of a peer, until it closes the connection or breaks the protocol.
fn messages(kind: Peer, from: Opener<OwnedReadHalf>) -> impl Stream<Item = Bytes> {
    let receiver =
        Receiver { from, frames: Frames::new(kind), partial: Vec::new(), whole: VecDeque::new() };
    stream::unfold(receiver, |mut receiver| async move {
        match receiver.next().await {
            Ok(message) => message.map(|message| (message, receiver)),
            Err(error) => {
                report(&error, "the sequencer");
                None
            }
        }
    })
}

struct Receiver {
    from: Opener<OwnedReadHalf>,
    frames: Frames,
    /// The start of a message that is still arriving.
    partial: Vec<u8>,
    whole: VecDeque<Bytes>,
}

impl Receiver {
    /// The next message, or `None` at the end. The message is empty if bytes have arrived, but no whole message.
    async fn next(&mut self) -> io::Result<Option<Bytes>> {
        if self.whole.is_empty() {
            let Some(chunk) = self.from.read().await? else { return Ok(None) };
            let take = |part: &[u8], is_last: bool| {
                self.partial.extend_from_slice(part);
                self.whole.extend(is_last.then(|| std::mem::take(&mut self.partial).into()));
            };
            self.frames.read(chunk, take).map_err(refusal)?;
        }
        Ok(Some(self.whole.pop_front().unwrap_or_default()))
    }
}
