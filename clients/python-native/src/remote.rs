//! A connection to a remote node.

use ordino_client::{Identity, Options};
use ordino_proto::CLUSTER_HEADER;
use parking_lot::Mutex;
use pyo3::prelude::*;
use tokio_util::sync::CancellationToken;
use tonic::Status;
use tonic::metadata::AsciiMetadataValue;
use tonic::transport::Channel;

use crate::call::{self, RawRequest};
use crate::runtime::{Owned, Purpose};
use crate::stream::{Call, Stream, failure};

/// How much a node may send to one call that is not being read.
const CALL_WINDOW: u32 = 1 << 20;
/// The same for all the calls together. It is so large that unread watchers never block a transaction.
const CONNECTION_WINDOW: u32 = i32::MAX as u32;

/// It connects when it is first used, and again after a failure.
#[pyclass(frozen)]
pub(crate) struct Remote(Owned<Connection>);

struct Connection {
    /// `None` once the connection is closed.
    channel: Mutex<Option<Channel>>,
    authorization: Option<String>,
    closed: CancellationToken,
}

#[pymethods]
impl Remote {
    /// `blocks` says that calls will be waited for with `wait`, and never with `poll`.
    #[new]
    fn new(
        url: &str,
        token: Option<&str>,
        ca: Option<&[u8]>,
        identity: Option<(Vec<u8>, Vec<u8>)>,
        blocks: bool,
    ) -> PyResult<Self> {
        let mut options = Options::default();
        options.ca = ca.map(Into::into);
        options.identity = identity.map(|(certificate, key)| Identity::from_pem(certificate, key));
        let connect = || {
            let endpoint = ordino_client::monitored_endpoint(url, &options)
                .map_err(|error| failure(&Status::invalid_argument(error.to_string())))?
                .initial_stream_window_size(CALL_WINDOW)
                .initial_connection_window_size(CONNECTION_WINDOW);
            Ok(Connection {
                channel: Mutex::new(Some(endpoint.connect_lazy())),
                authorization: token.map(|token| format!("Bearer {token}")),
                closed: CancellationToken::new(),
            })
        };
        let purpose = if blocks { Purpose::BlockingConnections } else { Purpose::Connections };
        Owned::new(purpose, connect).map(Self)
    }

    /// Starts a call. If there is no `request`, the call takes a stream of requests.
    fn start(&self, path: &str, request: Option<&[u8]>, cluster: Option<&str>) -> PyResult<Stream> {
        let start = |connection: &Connection| {
            let add_headers = |request: &mut RawRequest| {
                let headers = [
                    ("authorization", connection.authorization.as_deref()),
                    (CLUSTER_HEADER, cluster),
                ];
                for (name, value) in headers.into_iter().filter_map(|(name, it)| Some((name, it?)))
                {
                    let mut value = AsciiMetadataValue::try_from(value)
                        .map_err(|_| Status::invalid_argument("a header is not ASCII"))?;
                    value.set_sensitive(true);
                    request.metadata_mut().insert(name, value);
                }
                Ok(())
            };
            let channel = connection.channel.lock().clone();
            let channel = channel.ok_or_else(|| Status::cancelled("the client is closed"))?;
            call::start(channel, &connection.closed, (path, request), add_headers)
        };
        self.0.derive(|connection| start(connection).map_err(|it| failure(&it))).map(Stream)
    }

    /// Cancels every call. The stream that it returns has ended already.
    fn close(&self) -> PyResult<Stream> {
        let close = |connection: &Connection| {
            connection.closed.cancel();
            connection.channel.lock().take();
            Ok(Call::new(&CancellationToken::new(), 1).0)
        };
        self.0.derive(close).map(Stream)
    }
}
