//! Accepts connections, and serves HTTP on each connection until it ends or the gate closes it.

use std::collections::VecDeque;
use std::convert::Infallible;
use std::sync::{Arc, Weak};
use std::time::Duration;

use futures::FutureExt;
use hyper::body::Incoming;
use hyper::service::service_fn;
use hyper::{Request, Response};
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use hyper_util::server::conn::auto;
use ordino_node::common::internals::after_ready_tasks;
use ordino_repository::FileUse;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;
use tonic::body::Body;

use super::answer::counted;
use super::caller::Caller;
use super::connection::Connection;
use super::policy::Gate;

/// How long a connection may take to make its first call, of any kind.
const FIRST_CALL: Duration = Duration::from_secs(10);
/// How long a silent connection has to close by itself after the server has asked it to.
const GRACE: Duration = Duration::from_secs(2);
/// How often a quiet client is pinged, so that the streams of a vanished client are closed.
const KEEP_ALIVE: Duration = Duration::from_secs(30);
/// The limit on concurrent calls on one connection. The cap on buffered bytes is usually reached first.
const STREAMS: u32 = 65_536;
/// The pause after a failure to accept, which most likely means that file descriptors have run out.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);
/// How long a client may send nothing in the middle of a request.
pub(crate) const STALL: Duration = Duration::from_secs(30);
/// The buffer of an HTTP/1.1 connection. It also limits a request's path and headers.
const HTTP1_BUFFER_BYTES: usize = 32 << 10;

/// A connection's bytes, after any TLS.
pub(crate) trait Socket: AsyncRead + AsyncWrite + Unpin + Send + 'static {}

impl<S: AsyncRead + AsyncWrite + Unpin + Send + 'static> Socket for S {}

/// A protocol that runs on top of HTTP, such as gRPC.
pub(crate) trait Protocol: Clone + Send + Sync + 'static {
    /// Lets the protocol change a connection's bytes before they are parsed as HTTP.
    fn adapt(socket: impl Socket) -> impl Socket {
        socket
    }

    /// Answers one request. It must pass [`Connection::admit`] before it does anything else. If the request was
    /// admitted, the caller is returned too, and stays counted until the answer has been sent.
    fn call(
        self,
        connection: Arc<Connection>,
        request: Request<Incoming>,
    ) -> impl Future<Output = (Response<Body>, Option<Caller>)> + Send + 'static;
}

/// Serves until `stop`, then waits for the calls under way.
pub(crate) async fn serve(
    gate: &Arc<Gate>,
    listener: TcpListener,
    protocol: impl Protocol,
    stop: &CancellationToken,
) {
    let most_new_connections = FileUse::NewConnections.limit();
    let (mut tasks, mut new_connections) = (JoinSet::new(), VecDeque::<Weak<Connection>>::new());
    while let Some(accepted) = stop.run_until_cancelled(listener.accept()).await {
        while tasks.try_join_next().is_some() {}
        let Ok((stream, peer)) = accepted else {
            sleep(ACCEPT_PAUSE).await;
            continue;
        };
        new_connections.retain(|it| it.upgrade().is_some_and(|it| it.is_new()));
        // Make room by closing the oldest connection that has made no admitted call.
        if new_connections.len() >= most_new_connections {
            new_connections
                .pop_front()
                .and_then(|it| it.upgrade())
                .inspect(|oldest| oldest.close());
        }
        let connection = Arc::new(Connection::new(Arc::clone(gate)));
        new_connections.push_back(Arc::downgrade(&connection));
        let (protocol, stop) = (protocol.clone(), stop.child_token());
        tasks.spawn(async move {
            let served = serve_connection(&connection, protocol, stream, &stop);
            if let Err(why) = after_ready_tasks(served).await {
                // This is not a warning, because any peer could then fill the log.
                tracing::debug!("closed the connection to {peer}: {why:#}");
            }
        });
    }
    drop(listener);
    while tasks.join_next().await.is_some() {}
}

async fn serve_connection(
    connection: &Arc<Connection>,
    protocol: impl Protocol,
    stream: TcpStream,
    stop: &CancellationToken,
) -> anyhow::Result<()> {
    stream.set_nodelay(true)?;
    let serve_http = async {
        match &connection.tls {
            Some(tls) => {
                serve_http(connection, protocol, Box::pin(tls.acceptor.accept(stream)).await?, stop)
                    .await
            }
            None => serve_http(connection, protocol, stream, stop).await,
        }
    };
    tokio::select! {
        biased;
        () = connection.must_close() => anyhow::bail!("its credentials were revoked, or the server had to close it"),
        ended = serve_http => ended,
        () = connection.silent_for(FIRST_CALL + GRACE) => anyhow::bail!("it has made no call"),
    }
}

async fn serve_http<P: Protocol>(
    connection: &Arc<Connection>,
    protocol: P,
    stream: impl Socket,
    stop: &CancellationToken,
) -> anyhow::Result<()> {
    let mut builder = auto::Builder::new(TokioExecutor::new());
    builder.http1().timer(TokioTimer::new()).max_buf_size(HTTP1_BUFFER_BYTES);
    builder
        .http2()
        .timer(TokioTimer::new())
        .keep_alive_interval(KEEP_ALIVE)
        .max_concurrent_streams(STREAMS);
    let called = Arc::clone(connection);
    let service = service_fn(move |request| {
        let answer = protocol.clone().call(Arc::clone(&called), request);
        answer.map(|(response, caller)| Ok::<_, Infallible>(response.map(|it| counted(it, caller))))
    });
    let mut http = Box::pin(builder.serve_connection(TokioIo::new(P::adapt(stream)), service));
    tokio::select! {
        biased;
        ended = &mut http => return ended.map_err(anyhow::Error::from_boxed),
        () = stop.cancelled() => {}
        () = connection.silent_for(FIRST_CALL) => {}
    }
    http.as_mut().graceful_shutdown();
    http.await.map_err(anyhow::Error::from_boxed)
}
