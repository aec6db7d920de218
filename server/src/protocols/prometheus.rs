//! Serving the process's metrics over HTTP, in Prometheus's text format.

use std::convert::Infallible;
use std::time::Duration;

use anyhow::Result;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Method, Request, Response, StatusCode, header};
use hyper_util::rt::TokioIo;
use metrics_exporter_prometheus::{PrometheusBuilder, PrometheusHandle};
use ordino_repository::FileUse;
use ordino_sequencer::supervise::panics;
use tokio::net::TcpListener;
use tokio::task::JoinSet;
use tokio::time::{interval, sleep, timeout};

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

/// Installs the recorder, and serves it until the process ends. Call it before anything that has metrics.
pub(crate) fn start(listener: TcpListener) -> Result<()> {
    let metrics = PrometheusBuilder::new().set_buckets(&BUCKETS)?.install_recorder()?;
    tokio::spawn(async move { while panics("metrics", serve(&listener, &metrics)).await {} });
    Ok(())
}

async fn serve(listener: &TcpListener, metrics: &PrometheusHandle) {
    let (mut upkeep, mut scrapes) = (interval(UPKEEP), JoinSet::new());
    loop {
        let accepted = tokio::select! {
            _ = upkeep.tick() => {
                metrics.run_upkeep();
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
        let metrics = metrics.clone();
        let service = service_fn(move |request| std::future::ready(answer(&request, &metrics)));
        let mut http = http1::Builder::new();
        let http = http.keep_alive(false).max_buf_size(REQUEST_BYTES).half_close(true);
        scrapes
            .spawn(timeout(SCRAPE_TIMEOUT, http.serve_connection(TokioIo::new(stream), service)));
    }
}

fn answer<B>(
    request: &Request<B>,
    metrics: &PrometheusHandle,
) -> Result<Response<String>, Infallible> {
    let (status, body) = match (request.method(), request.uri().path()) {
        (&Method::GET | &Method::HEAD, "/metrics") => (StatusCode::OK, metrics.render()),
        _ => (StatusCode::NOT_FOUND, "there is only GET /metrics\n".into()),
    };
    let mut response = Response::new(body);
    *response.status_mut() = status;
    let kind = header::HeaderValue::from_static("text/plain; version=0.0.4; charset=utf-8");
    response.headers_mut().insert(header::CONTENT_TYPE, kind);
    Ok(response)
}
