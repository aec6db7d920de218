//! A sequencer's end of the link: a PULL socket on one port, and a PUB socket on the next.

use std::collections::VecDeque;
use std::io;
use std::net::SocketAddr;
use std::panic::AssertUnwindSafe;
use std::path::PathBuf;
use std::time::Duration;

use bytes::Bytes;
use futures::{FutureExt, StreamExt, sink, stream};
use ordino_repository::FileUse;
use tokio::net::tcp::{OwnedReadHalf, OwnedWriteHalf};
use tokio::net::{TcpListener, TcpStream, UnixStream};
use tokio::task::{AbortHandle, JoinSet};
use tokio::time::{sleep, timeout};
use zeromq::{PubSocket, PullSocket, Socket, SocketRecv, SocketSend, ZmqError};

use super::private_socket::{PrivateSocket, SocketFile};
use super::proxy::relay;
use super::zmtp::Peer;
use super::{Channel, Endpoint, Key, Keyring, Sealed};
use crate::supervise::panics;

/// How often to ask the system for a free port in the hope that the next one is free too.
const PORT_TRIES: usize = 32;
/// The most nodes in a cluster. Each has a connection to both ports.
const NODES: usize = 512;
/// The most standbys that hold a connection to the port for requests. Every node may host a standby.
const STANDBYS: usize = 512;
/// How long a new connection has to prove that it holds the key. If too many handshakes are pending, the
/// oldest connection is closed.
const HANDSHAKE: Duration = Duration::from_secs(5);
/// The pause after a failure to accept, which most likely means that file descriptors have run out.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

/// Accepts connections for ever, and relays each peer that holds the key to `socket` through a proxy. Peers
/// without the key do not count towards the cap on connections.
async fn accept(listener: &TcpListener, kind: Peer, socket: &PrivateSocket, keyring: &Keyring) {
    let (path, most_pending) = (socket.path(), FileUse::NewLinkConnections.limit());
    let (mut proxies, mut handshakes) = (JoinSet::new(), JoinSet::new());
    let most_connections = if let Peer::Sub = kind { NODES } else { NODES + STANDBYS };
    let mut pending_handshakes = VecDeque::<AbortHandle>::new();
    loop {
        tokio::select! {
            biased;
            Some(shaken) = handshakes.join_next() => {
                while proxies.try_join_next().is_some() {}
                if let Ok(Some(peer)) = shaken && proxies.len() < most_connections {
                    proxies.spawn(proxy(kind, peer, path.clone(), keyring.clone()));
                }
            }
            accepted = listener.accept() => {
                let Ok((peer, address)) = accepted else {
                    sleep(ACCEPT_PAUSE).await;
                    continue;
                };
                pending_handshakes.retain(|handshake| !handshake.is_finished());
                pending_handshakes.push_back(handshakes.spawn(handshake(kind, peer, address, keyring.get())));
                if pending_handshakes.len() > most_pending {
                    pending_handshakes.pop_front().inspect(AbortHandle::abort);
                }
            }
        }
    }
}

/// A sealed connection, the peer's address, and the key that the peer proved it holds.
type Connection = (Sealed<OwnedReadHalf, OwnedWriteHalf>, SocketAddr, Key);

async fn handshake(
    kind: Peer,
    peer: TcpStream,
    address: SocketAddr,
    key: Option<Key>,
) -> Option<Connection> {
    let key = peer.set_nodelay(true).ok().and(key)?;
    let shaken = timeout(HANDSHAKE, Sealed::accept(peer.into_split(), &key, kind.port())).await;
    // Not a warning, because anybody could then flood the log output. A refused node reports the refusal
    // itself.
    let refused = |error: &io::Error| tracing::debug!("refused {address}: {error}");
    Some((shaken.ok()?.inspect_err(refused).ok()?, address, key))
}

async fn proxy(kind: Peer, (peer, address, key): Connection, path: PathBuf, keyring: Keyring) {
    match UnixStream::connect(&path).await {
        Ok(inner) => tokio::select! {
            biased;
            () = keyring.replaced(key) => {}
            ended = relay(kind, peer, inner) => ended.unwrap_or_else(|error| report(&error, address)),
        },
        Err(error) => tracing::error!("cannot take a connection: {}: {error}", path.display()),
    }
}

/// Logs why a connection ended, if its peer broke the protocol.
pub(super) fn report(error: &io::Error, peer: impl std::fmt::Display) {
    if error.kind() == io::ErrorKind::InvalidData {
        tracing::warn!("closed the connection to {peer}: {error}");
    }
}

/// Binds a sequencer's two ports. Port 0 picks a free pair.
///
/// `advertise` is what nodes are told to connect to, as `HOST` or `HOST:PORT`. It defaults to the
/// address bound or, if that is a wildcard, to this machine's name. Also returns the address bound.
pub async fn listen(
    address: SocketAddr,
    advertise: Option<&str>,
) -> io::Result<(Endpoint, SocketAddr)> {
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

    let (mut pull, mut publish, mut proxies) =
        (PullSocket::new(), PubSocket::new(), JoinSet::new());
    let keyring = Keyring::default();
    let ports = [
        (requests, Peer::Push, bind_privately(&mut pull).await?),
        (publications, Peer::Sub, bind_privately(&mut publish).await?),
    ];
    for (listener, kind, socket) in ports {
        let keys = keyring.clone();
        proxies.spawn(async move {
            while panics("listener", accept(&listener, kind, &socket, &keys)).await {}
        });
    }
    Ok((Endpoint { address, channel: channel(pull, publish, proxies), keyring }, bound))
}

async fn bind_privately(socket: &mut impl Socket) -> io::Result<PrivateSocket> {
    let file = SocketFile::new()?;
    socket.bind(&file.endpoint()).await.map_err(io::Error::other)?;
    Ok(file.keep())
}

async fn bind_pair(mut address: SocketAddr) -> io::Result<(TcpListener, TcpListener)> {
    let bind = async |address: SocketAddr| {
        let named = |error: io::Error| {
            io::Error::new(
                error.kind(),
                format!(
                    "cannot listen on {address}: {error}; a sequencer needs two consecutive ports"
                ),
            )
        };
        TcpListener::bind(address).await.map_err(named)
    };
    let first = bind(address).await?;
    address.set_port(split(&first.local_addr()?.to_string())?.1 + 1);
    Ok((first, bind(address).await?))
}

/// The host and the first of the two ports.
pub(super) fn split(address: &str) -> io::Result<(&str, u16)> {
    let parts = address.rsplit_once(':').and_then(|(host, port)| Some((host, port.parse().ok()?)));
    parts
        .filter(|(host, port)| {
            !host.is_empty() && !host.contains(['/', ' ']) && (1..u16::MAX).contains(port)
        })
        .ok_or_else(|| {
            let why = format!(
                "a sequencer's address is HOST:PORT, with a port below 65535, not {address:?}"
            );
            io::Error::new(io::ErrorKind::InvalidInput, why)
        })
}

/// The channel ends when any task in `proxies` ends. Dropping the channel stops those tasks.
fn channel(
    receiver: impl SocketRecv + Send + 'static,
    sender: impl SocketSend + Send + 'static,
    mut proxies: JoinSet<()>,
) -> Channel {
    let incoming = stream::unfold(receiver, |mut socket| async {
        loop {
            let received = AssertUnwindSafe(socket.recv()).catch_unwind().await;
            match received.unwrap_or(Err(ZmqError::Other("the crate panicked"))) {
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
    let incoming = incoming.take_until(async move { proxies.join_next().await });
    Channel { incoming: incoming.boxed(), outgoing: Box::pin(outgoing) }
}
