//! A node inside the Python process.

use std::sync::{Arc, Weak};
use std::time::Duration;

use bytes::Bytes;
use ordino::InProcess;
use ordino_node::{ErrorKind, Node, Options, Ordering};
use parking_lot::Mutex;
use pyo3::prelude::*;
use tokio_util::sync::CancellationToken;
use tonic::{Code, Status};

use crate::call;
use crate::direct::Direct;
use crate::runtime::{Owned, Purpose};
use crate::stream::{Call, Requests, Stream, UNANSWERED, failure};

const HEALTH_CHECK: &str = "/grpc.health.v1.Health/Check";

#[pyclass(frozen)]
pub(crate) struct Embedded(Owned<Host>);

#[derive(Default)]
struct Host {
    /// `None` before the node has opened, and after it has closed.
    services: Arc<Mutex<Option<InProcess>>>,
    /// Each of these keeps the node's files open.
    streams: Mutex<Vec<Weak<Direct>>>,
    closed: CancellationToken,
}

impl Drop for Host {
    fn drop(&mut self) {
        self.closed.cancel();
    }
}

/// The keyword arguments of `ordino.open`, which has checked their ranges. `None` keeps the node's default.
#[derive(FromPyObject)]
#[pyo3(from_item_all)]
struct Settings {
    namespace: Option<String>,
    cache_bytes: Option<usize>,
    history_ms: Option<u64>,
    idempotency_retention_ms: Option<u64>,
    timeout_ms: Option<u64>,
    idle_timeout_ms: u64,
    uses_lock: bool,
    sequencer: Option<String>,
    advertise: Option<String>,
    name: Option<String>,
}

impl Settings {
    fn into_options(self) -> Result<Options, String> {
        let mut options = Options::default();
        if let Some(namespace) = self.namespace {
            options.namespace = namespace.parse().map_err(|why| format!("{why}"))?;
        }
        let sequencer = self.sequencer.map(|address| address.parse()).transpose();
        options.sequencer = sequencer.map_err(|_| "sequencer is an IP address and a port")?;
        options.cache_bytes = self.cache_bytes.unwrap_or(options.cache_bytes);
        options.is_history_given = self.history_ms.is_some();
        for (setting, given) in [
            (&mut options.history, self.history_ms),
            (&mut options.idempotency_retention, self.idempotency_retention_ms),
            (&mut options.timeout, self.timeout_ms),
        ] {
            *setting = given.map_or(*setting, Duration::from_millis);
        }
        options.ordering = if self.uses_lock { Ordering::Lock } else { Ordering::Sequencer };
        (options.advertise, options.name) = (self.advertise, self.name);
        Ok(options)
    }
}

#[pymethods]
impl Embedded {
    #[new]
    fn new() -> PyResult<Self> {
        // A node has warnings that must not be lost, such as a store that has gone back in time.
        let log = tracing_subscriber::fmt().with_writer(std::io::stderr).with_ansi(false);
        let _ = log.with_max_level(tracing::Level::WARN).log_internal_errors(false).try_init();
        Owned::new(Purpose::Nodes, || Ok(Host::default())).map(Self)
    }

    /// Opens the node. The stream that it returns ends when the node is open.
    fn open(&self, url: String, settings: Settings) -> PyResult<Stream> {
        let idle_timeout = Duration::from_millis(settings.idle_timeout_ms);
        let options =
            settings.into_options().map_err(|why| failure(&Status::invalid_argument(why)))?;
        let open = |host: &Host| {
            let (services, closed) = (Arc::clone(&host.services), host.closed.clone());
            Ok(Call::spawn(&host.closed, 1, |_| async move {
                let node = Node::open_with(&url, options).await.map_err(opening_status)?;
                *services.lock() = Some(InProcess::new(node, idle_timeout, closed));
                Ok(())
            }))
        };
        self.0.derive(open).map(Stream)
    }

    /// Starts a call. If there is no `request`, the call is `Transact`. The node is always of the right cluster.
    fn start(
        &self,
        path: &str,
        request: Option<&[u8]>,
        _cluster: Option<&str>,
    ) -> PyResult<Stream> {
        self.0.derive(|host| host.start(path, request).map_err(|it| failure(&it))).map(Stream)
    }

    /// Cancels every call, and stops the node. The stream that it returns ends when the node has stopped.
    fn close(&self) -> PyResult<Stream> {
        let close = |host: &Host| {
            host.closed.cancel();
            host.streams.lock().drain(..).filter_map(|it| it.upgrade()).for_each(|it| it.end());
            let services = host.services.lock().take();
            Ok(Call::spawn(&CancellationToken::new(), 1, |_| async move {
                if let Some(services) = services {
                    services.close().await;
                }
                Ok(())
            }))
        };
        self.0.derive(close).map(Stream)
    }
}

impl Host {
    fn start(&self, path: &str, request: Option<&[u8]>) -> Result<Call, Status> {
        let services = self.services.lock().clone();
        let services = services.ok_or_else(|| Status::cancelled("the node is closed"))?;
        if request.is_some() && path != HEALTH_CHECK {
            return call::start(services.routes(), &self.closed, (path, request), InProcess::admit);
        }
        let (mut call, answers) = Call::new(&self.closed, UNANSWERED);
        if request.is_some() {
            // The field `status`, which is SERVING or NOT_SERVING.
            let answer = vec![8, if services.is_ready() { 1 } else { 2 }];
            let _ = answers.messages.try_send(Ok(Bytes::from(answer)));
            return Ok(call);
        }
        let (direct, mut streams) =
            (Direct::new(services.transact()?, answers), self.streams.lock());
        if streams.len() == streams.capacity() {
            streams.retain(|stream| stream.strong_count() > 0);
        }
        streams.push(Arc::downgrade(&direct));
        call.requests = Requests::Direct(direct);
        Ok(call)
    }
}

fn opening_status(error: ordino_node::Error) -> Status {
    let code = match error.kind() {
        ErrorKind::Unavailable | ErrorKind::Overloaded => Code::Unavailable,
        ErrorKind::Corrupt => Code::DataLoss,
        _ => Code::FailedPrecondition,
    };
    Status::new(code, error.to_string())
}
