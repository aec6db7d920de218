//! The metrics port: Prometheus's text format, the probes of health and readiness, and the status page.

mod page;

use std::convert::Infallible;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use anyhow::Result;
use hyper::header::{self, HeaderValue};
use hyper::http::request::Parts;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Method, Request, Response, StatusCode};
use hyper_util::rt::TokioIo;
use metrics_exporter_prometheus::{PrometheusBuilder, PrometheusHandle};
use ordino_node::Node;
use ordino_repository::FileUse;
use ordino_sequencer::supervise::panics;
use tokio::net::TcpListener;
use tokio::task::JoinSet;
use tokio::time::{interval, sleep, timeout};
use tokio_util::sync::CancellationToken;

use self::page::StatusPage;
use crate::gate::policy::Gate;

/// The bounds of every histogram, in seconds: from a call on loopback to the default timeout.
const BUCKETS: [f64; 16] = [
    0.0001, 0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5,
    5.0, 10.0,
];
/// How often recorded samples are added to the histograms' buckets. Until then the samples take memory.
const UPKEEP: Duration = Duration::from_secs(1);
/// How long a scrape may take, from its connection to its answer.
const SCRAPE_TIMEOUT: Duration = Duration::from_secs(10);
/// The longest request. This is the least that `hyper` allows.
const REQUEST_BYTES: usize = 8192;
const PLAIN_TEXT: &str = "text/plain; charset=utf-8";
/// The page may load only what this port serves, and cannot be framed. Text that became markup could run nothing.
const CONTENT_POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; \
    img-src data:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'";

/// What the port knows of its process. The port opens before the store does, so it learns of the role later.
pub(crate) struct Monitor {
    is_ready: OnceLock<Box<dyn Fn() -> bool + Send + Sync>>,
    page: OnceLock<StatusPage>,
    stop: CancellationToken,
}

impl Monitor {
    /// The process is not ready once `stop` is cancelled.
    pub(crate) fn new(stop: CancellationToken) -> Arc<Self> {
        Arc::new(Self { is_ready: OnceLock::new(), page: OnceLock::new(), stop })
    }

    /// Installs the recorder, and serves the port until the process ends. Call it before anything that has metrics.
    pub(crate) fn listen(self: &Arc<Self>, listener: TcpListener) -> Result<()> {
        let metrics = PrometheusBuilder::new().set_buckets(&BUCKETS)?.install_recorder()?;
        let is_loopback = listener.local_addr()?.ip().to_canonical().is_loopback();
        let port = Arc::new(Port { monitor: Arc::clone(self), metrics, is_loopback });
        tokio::spawn(async move { while panics("metrics", serve(&listener, &port)).await {} });
        Ok(())
    }

    pub(crate) fn report_readiness(&self, is_ready: impl Fn() -> bool + Send + Sync + 'static) {
        let _ = self.is_ready.set(Box::new(is_ready));
    }

    /// Serves the status page, and reports the node's readiness.
    pub(crate) fn show(&self, node: Node, gate: Arc<Gate>) {
        let _ = self.page.set(StatusPage::new(node.clone(), gate));
        self.report_readiness(move || node.is_ready());
    }

    fn is_ready(&self) -> bool {
        !self.stop.is_cancelled() && self.is_ready.get().is_some_and(|is_ready| is_ready())
    }
}

struct Port {
    monitor: Arc<Monitor>,
    metrics: PrometheusHandle,
    is_loopback: bool,
}

async fn serve(listener: &TcpListener, port: &Arc<Port>) {
    let (mut upkeep, mut scrapes) = (interval(UPKEEP), JoinSet::new());
    loop {
        let accepted = tokio::select! {
            _ = upkeep.tick() => {
                port.metrics.run_upkeep();
                continue;
            }
            accepted = listener.accept() => accepted,
        };
        let Ok((stream, _)) = accepted else {
            sleep(UPKEEP / 10).await;
            continue;
        };
        while scrapes.try_join_next().is_some() {}
        if scrapes.len() >= FileUse::Scrapes.limit() {
            // A scrape takes a millisecond, so these must be idle connections. Close them all.
            scrapes.shutdown().await;
        }
        let port = Arc::clone(port);
        let service = service_fn(move |request: Request<_>| {
            let (port, (request, _)) = (Arc::clone(&port), request.into_parts());
            async move { Ok::<_, Infallible>(port.answer(&request).await) }
        });
        let mut http = http1::Builder::new();
        let http = http.keep_alive(false).max_buf_size(REQUEST_BYTES).half_close(true);
        scrapes
            .spawn(timeout(SCRAPE_TIMEOUT, http.serve_connection(TokioIo::new(stream), service)));
    }
}

impl Port {
    async fn answer(&self, request: &Parts) -> Response<String> {
        let text = |status, body: &str| respond(status, PLAIN_TEXT, format!("{body}\n"));
        if !matches!(request.method, Method::GET | Method::HEAD) {
            return text(StatusCode::METHOD_NOT_ALLOWED, "this port takes only GET");
        }
        match (request.uri.path(), self.monitor.page.get()) {
            ("/metrics", _) => respond(
                StatusCode::OK,
                "text/plain; version=0.0.4; charset=utf-8",
                self.metrics.render(),
            ),
            ("/healthz", _) => text(StatusCode::OK, "running"),
            ("/readyz", _) if self.monitor.is_ready() => text(StatusCode::OK, "ready"),
            ("/readyz", _) => text(StatusCode::SERVICE_UNAVAILABLE, "not ready; the log says why"),
            ("/status.json", Some(page)) => {
                let (status, json) = page.data(request, self.is_loopback).await;
                respond(status, "application/json", json.to_string())
            }
            (path, Some(_)) if let Some((kind, body)) = page::file(path) => {
                respond(StatusCode::OK, kind, body.into())
            }
            _ => text(
                StatusCode::NOT_FOUND,
                "this port has /metrics, /healthz and /readyz; a node that has started has its status page at /",
            ),
        }
    }
}

fn respond(status: StatusCode, kind: &'static str, body: String) -> Response<String> {
    let mut response = Response::new(body);
    *response.status_mut() = status;
    let headers = [
        (header::CONTENT_TYPE, kind),
        (header::CONTENT_SECURITY_POLICY, CONTENT_POLICY),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (header::CACHE_CONTROL, "no-store"),
    ];
    response
        .headers_mut()
        .extend(headers.map(|(name, value)| (name, HeaderValue::from_static(value))));
    response
}
