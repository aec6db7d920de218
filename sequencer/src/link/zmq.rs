//! The link over ZeroMQ: PUSH to PULL on one port, PUB to SUB on the next.

use std::io;
use std::net::SocketAddr;

use bytes::Bytes;
use futures::future::BoxFuture;
use futures::{StreamExt, sink, stream};
use tokio::net::TcpListener;
use zeromq::{
    PubSocket, PullSocket, PushSocket, Socket, SocketRecv, SocketSend, SubSocket, ZmqError,
};

use super::{Channel, Endpoint, Network};

/// How often to ask the system for a free port in the hope that the next one is free too.
const PORT_TRIES: usize = 32;

/// Connects over TCP.
pub struct ZeroMq;

impl Network for ZeroMq {
    fn connect<'a>(&'a self, address: &'a str) -> BoxFuture<'a, io::Result<Channel>> {
        Box::pin(async move {
            let (host, port) = split(address)?;
            let (mut push, mut sub) = (PushSocket::new(), SubSocket::new());
            sub.connect(&format!("tcp://{host}:{}", port + 1)).await.map_err(io::Error::other)?;
            sub.subscribe("").await.map_err(io::Error::other)?;
            push.connect(&format!("tcp://{host}:{port}")).await.map_err(io::Error::other)?;
            Ok(channel(sub, push))
        })
    }
}

/// Binds a sequencer's two ports. Port 0 picks a free pair.
///
/// `advertise` is what nodes are told to connect to, as `HOST` or `HOST:PORT`. It defaults to the
/// address bound or, if that is a wildcard, to this machine's name.
pub async fn listen(address: SocketAddr, advertise: Option<&str>) -> io::Result<Endpoint> {
    let mut pair = bind_pair(address).await;
    for _ in 0..PORT_TRIES {
        if pair.is_err() && address.port() == 0 {
            pair = bind_pair(address).await;
        }
    }
    let (requests, publications) = pair?;
    let bound = requests.local_addr()?;
    let address = match advertise {
        Some(given) if given.ends_with(']') || !given.contains(':') => {
            format!("{given}:{}", bound.port())
        }
        Some(given) => given.to_owned(),
        None if bound.ip().is_unspecified() => {
            format!("{}:{}", gethostname::gethostname().display(), bound.port())
        }
        None => bound.to_string(),
    };
    split(&address)?;

    let (mut pull, mut publish) = (PullSocket::new(), PubSocket::new());
    pull.bind_listener(requests.into_std()?).await.map_err(io::Error::other)?;
    publish.bind_listener(publications.into_std()?).await.map_err(io::Error::other)?;
    Ok(Endpoint { address, channel: channel(pull, publish) })
}

async fn bind_pair(mut address: SocketAddr) -> io::Result<(TcpListener, TcpListener)> {
    let bind = async |address: SocketAddr| {
        let named = |error: io::Error| {
            io::Error::new(error.kind(), format!("cannot listen on {address}: {error}"))
        };
        TcpListener::bind(address).await.map_err(named)
    };
    let first = bind(address).await?;
    address.set_port(split(&first.local_addr()?.to_string())?.1 + 1);
    Ok((first, bind(address).await?))
}

/// The host and the first of the two ports.
fn split(address: &str) -> io::Result<(&str, u16)> {
    let parts = address.rsplit_once(':').and_then(|(host, port)| Some((host, port.parse().ok()?)));
    parts.filter(|(host, port)| !host.is_empty() && (1..u16::MAX).contains(port)).ok_or_else(|| {
        let why =
            format!("a sequencer's address is HOST:PORT, with a port below 65535, not {address:?}");
        io::Error::new(io::ErrorKind::InvalidInput, why)
    })
}

fn channel(
    receiver: impl SocketRecv + Send + 'static,
    sender: impl SocketSend + Send + 'static,
) -> Channel {
    let incoming = stream::unfold(receiver, |mut socket| async {
        loop {
            match socket.recv().await {
                Ok(message) => return Some((message.into_vec().pop().unwrap_or_default(), socket)),
                Err(ZmqError::NoMessage) => return None,
                // One peer's connection broke. The socket has dropped it, and serves the others.
                Err(error) => tracing::debug!("lost a ZeroMQ peer: {error}"),
            }
        }
    });
    let outgoing = sink::unfold(sender, |mut socket, message: Bytes| async {
        socket.send(message.into()).await.map_err(io::Error::other)?;
        Ok(socket)
    });
    Channel { incoming: incoming.boxed(), outgoing: Box::pin(outgoing) }
}
