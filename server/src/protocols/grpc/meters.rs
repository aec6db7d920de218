//! Counting and timing each kind of call.

use std::sync::LazyLock;

use dashmap::DashMap;
use hyper::Response;
use metrics::{Histogram, counter, describe_counter, describe_histogram, histogram};
use tokio::time::Instant;
use tonic::{Code, Status};

const SECONDS: &str = "ordino_rpc_seconds";
const ERRORS: &str = "ordino_rpc_errors_total";

/// The methods of Ordino's own services. A label comes only from this list, so that callers cannot make up labels.
#[rustfmt::skip]
const METHODS: [(&str, &[&str]); 3] = [
    ("ordino.v1.Kv", &[
        "Apply", "Begin", "Claim", "Commit", "Count", "Delete", "Execute", "Get", "GetMany", "GrantLease", "History",
        "Lock", "Put", "ReleaseReads", "RenewLease", "Resolve", "RevokeLease", "Rollback", "Scan", "Transact",
        "VersionAt", "Watch",
    ]),
    ("ordino.v1.Admin", &["Backup", "CopyEtcd", "SkipEtcdRevisions", "Status", "Upgrade"]),
    ("ordino.store.v1.Store", &["Read", "Write"]),
];

/// A service and one of its methods.
type Rpc = (&'static str, &'static str);

static HISTOGRAMS: LazyLock<DashMap<Rpc, Histogram>> = LazyLock::new(|| {
    describe_histogram!(SECONDS, "How long calls took until their first answer");
    describe_counter!(ERRORS, "Calls that failed, by their gRPC status code");
    DashMap::new()
});

/// A call that is being timed.
pub(crate) struct CallTimer {
    rpc: Rpc,
    started: Instant,
}

impl CallTimer {
    pub(crate) fn start(rpc: Rpc) -> Self {
        Self { rpc, started: Instant::now() }
    }

    /// Times a call of the `Kv` service that is made on a `Transact` stream.
    pub(crate) fn on_stream(method: &'static str) -> Self {
        Self::start((METHODS[0].0, method))
    }

    /// `None` unless `path` names a method of Ordino's own.
    pub(crate) fn at(path: &str) -> Option<Self> {
        let (service, method) = path.strip_prefix('/')?.split_once('/')?;
        let (service, methods) = METHODS.iter().find(|(known, _)| *known == service)?;
        Some(Self::start((service, methods.iter().find(|known| **known == method)?)))
    }

    pub(crate) fn stop(self, code: Code) {
        let ((service, method), elapsed) = (self.rpc, self.started.elapsed());
        if HISTOGRAMS.view(&self.rpc, |_, histogram| histogram.record(elapsed)).is_none() {
            let histogram = histogram!(SECONDS, "service" => service, "method" => method);
            HISTOGRAMS.entry(self.rpc).or_insert(histogram).record(elapsed);
        }
        if code != Code::Ok {
            let code = format!("{code:?}");
            counter!(ERRORS, "service" => service, "method" => method, "code" => code).increment(1);
        }
    }

    /// Like [`stop`](Self::stop). A call that fails at once has its status in its headers.
    pub(crate) fn stop_at<B>(self, response: &Response<B>) {
        let status = response.headers().get(Status::GRPC_STATUS);
        self.stop(status.map_or(Code::Ok, |code| Code::from_bytes(code.as_bytes())));
    }
}
