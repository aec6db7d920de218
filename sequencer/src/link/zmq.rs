//! The link over ZeroMQ: PUSH to PULL on one port, PUB to SUB on the next.

use std::collections::VecDeque;
use std::io;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::time::Duration;

use bytes::Bytes;
use futures::future::BoxFuture;
use futures::{StreamExt, sink, stream};
use tempfile::TempDir;
use tokio::net::tcp::{OwnedReadHalf, OwnedWriteHalf};
use tokio::net::{TcpListener, TcpStream, UnixListener, UnixStream};
use tokio::task::{AbortHandle, JoinSet};
use tokio::time::{sleep, timeout};
use zeromq::{
    PubSocket, PullSocket, PushSocket, Socket, SocketRecv, SocketSend, SubSocket, ZmqError,
};

use super::guard::{Peer, relay};
use super::{Channel, Endpoint, Key, Keyring, Network, Sealed};

/// How often to ask the system for a free port in the hope that the next one is free too.
const PORT_TRIES: usize = 32;
/// Connections to one port, and so nodes in a cluster.
const CONNECTIONS: usize = 512;
/// Connections to one port that have not shown the key yet. Past it, the oldest is closed.
const STRANGERS: usize = 128;
/// How long they have to show it.
const HANDSHAKE: Duration = Duration::from_secs(5);
/// The pause after a failure to accept, which most likely means that file descriptors have run out.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

/// Connects over TCP.
pub struct ZeroMq;

impl Network for ZeroMq {
    fn connect<'a>(&'a self, address: &'a str, key: Key) -> BoxFuture<'a, io::Result<Channel>> {
        Box::pin(async move {
            let (host, port) = split(address)?;
            let (mut push, mut sub, mut guards) =
                (PushSocket::new(), SubSocket::new(), JoinSet::new());
            dial(&mut sub, Peer::Pub, (host, port + 1), &key, &mut guards).await?;
            sub.subscribe("").await.map_err(io::Error::other)?;
            dial(&mut push, Peer::Pull, (host, port), &key, &mut guards).await?;
            Ok(channel(sub, push, guards))
        })
    }
}

/// Connects `socket` to a peer, through a guard.
async fn dial(
    socket: &mut impl Socket,
    kind: Peer,
    (host, port): (&str, u16),
    key: &Key,
    guards: &mut JoinSet<()>,
) -> io::Result<()> {
    let peer = TcpStream::connect((host.trim_matches(['[', ']']), port)).await?;
    peer.set_nodelay(true)?;
    let peer = Sealed::connect(peer.into_split(), key, kind.port()).await?;
    let directory = private_directory()?;
    let path = directory.path().join("s");
    let listener = UnixListener::bind(&path)?;
    guards.spawn(async move {
        if let Ok((inner, _)) = listener.accept().await {
            report(relay(kind, peer, inner).await, "the sequencer");
        }
    });
    socket.connect(&ipc(&path)).await.map_err(io::Error::other)
}

/// Lets the peers that hold the key in to the socket that is bound at `path`, each through a guard,
/// for ever. Those that do not can take no place from them.
async fn accept(listener: TcpListener, kind: Peer, path: PathBuf, keyring: &Keyring) {
    let (mut guards, mut handshakes) = (JoinSet::new(), JoinSet::new());
    let mut strangers = VecDeque::<AbortHandle>::new();
    loop {
        tokio::select! {
            biased;
            Some(shaken) = handshakes.join_next() => {
                while guards.try_join_next().is_some() {}
                if let Ok(Some(peer)) = shaken && guards.len() < CONNECTIONS {
                    guards.spawn(guard(kind, peer, path.clone(), keyring.clone()));
                }
            }
            accepted = listener.accept() => {
                let Ok((peer, address)) = accepted else {
                    sleep(ACCEPT_PAUSE).await;
                    continue;
                };
                strangers.retain(|handshake| !handshake.is_finished());
                strangers.push_back(handshakes.spawn(shake(kind, peer, address, keyring.get())));
                if strangers.len() > STRANGERS {
                    strangers.pop_front().inspect(AbortHandle::abort);
                }
            }
        }
    }
}

/// With the peer's address, and the key that it has shown.
type Connection = (Sealed<OwnedReadHalf, OwnedWriteHalf>, SocketAddr, Key);

async fn shake(
    kind: Peer,
    peer: TcpStream,
    address: SocketAddr,
    key: Option<Key>,
) -> Option<Connection> {
    let key = peer.set_nodelay(true).ok().and(key)?;
    let shaken = timeout(HANDSHAKE, Sealed::accept(peer.into_split(), &key, kind.port())).await;
    // Not a warning, with which anybody could fill the log. A node that is refused says so itself.
    let refused = |error: &io::Error| tracing::debug!("refused {address}: {error}");
    Some((shaken.ok()?.inspect_err(refused).ok()?, address, key))
}

async fn guard(kind: Peer, (peer, address, key): Connection, path: PathBuf, keyring: Keyring) {
    match UnixStream::connect(&path).await {
        Ok(inner) => tokio::select! {
            biased;
            () = keyring.replaced(key) => {}
            ended = relay(kind, peer, inner) => report(ended, address),
        },
        Err(error) => tracing::error!("cannot take a connection: {}: {error}", path.display()),
    }
}

fn report(ended: io::Result<()>, peer: impl std::fmt::Display) {
    if let Err(error) = ended
        && error.kind() == io::ErrorKind::InvalidData
    {
        tracing::warn!("closed the connection to {peer}: {error}");
    }
}

/// Only this user can enter it, so nobody else can get round the guard.
fn private_directory() -> io::Result<TempDir> {
    use std::os::unix::fs::PermissionsExt;
    tempfile::Builder::new()
        .prefix("ordino-")
        .permissions(std::fs::Permissions::from_mode(0o700))
        .tempdir()
}

fn ipc(path: &Path) -> String {
    format!("ipc://{}", path.display())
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

    let (mut pull, mut publish, mut guards) = (PullSocket::new(), PubSocket::new(), JoinSet::new());
    let directory = private_directory()?;
    let (pull_path, publish_path) = (directory.path().join("pull"), directory.path().join("pub"));
    pull.bind(&ipc(&pull_path)).await.map_err(io::Error::other)?;
    publish.bind(&ipc(&publish_path)).await.map_err(io::Error::other)?;
    let keyring = Keyring::default();
    let keys = keyring.clone();
    guards.spawn(async move {
        let _directory = directory;
        tokio::join!(
            accept(requests, Peer::Push, pull_path, &keys),
            accept(publications, Peer::Sub, publish_path, &keys)
        );
    });
    Ok((Endpoint { address, channel: channel(pull, publish, guards), keyring }, bound))
}

async fn bind_pair(mut address: SocketAddr) -> io::Result<(TcpListener, TcpListener)> {
    let bind = async |address: SocketAddr| {
        let named = |error: io::Error| {
            io::Error::new(
                error.kind(),
                format!(
                    "cannot listen on {address}: {error}; a sequencer takes a port and the next"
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
fn split(address: &str) -> io::Result<(&str, u16)> {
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

/// The channel ends when one of `guards` does, and they when it is dropped.
fn channel(
    receiver: impl SocketRecv + Send + 'static,
    sender: impl SocketSend + Send + 'static,
    mut guards: JoinSet<()>,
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
    let incoming = incoming.take_until(async move { guards.join_next().await });
    Channel { incoming: incoming.boxed(), outgoing: Box::pin(outgoing) }
}
