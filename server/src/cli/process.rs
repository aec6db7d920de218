//! What every server sets up before it opens its store: logging, metrics, and a stop signal.

use std::io::{self, IsTerminal, Write};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use ordino_node::ErrorKind;
use ordino_repository::Location;
use serde_json::json;
use tokio::net::TcpListener;
use tokio::time::{Instant, sleep};
use tokio_util::sync::CancellationToken;
use tracing_subscriber::prelude::*;

use crate::cli::output::Format;
use crate::cli::settings::Common;
use crate::protocols::monitoring::Monitor;

/// The pause between tries to reach a store that is not up yet.
const RETRY: Duration = Duration::from_millis(100);

pub(crate) struct Process<'a> {
    pub(crate) url: &'a str,
    pub(crate) location: Location,
    /// Cancelled by SIGTERM or Ctrl-C.
    pub(crate) stop: CancellationToken,
    pub(crate) monitor: Arc<Monitor>,
    format: Format,
}

impl<'a> Process<'a> {
    pub(crate) async fn start(common: &'a Common, format: Format) -> Result<Self> {
        let url = common.repository.as_deref().context("no repository; pass --repository URL")?;
        let log =
            tracing_subscriber::fmt::layer().with_writer(io::stderr).log_internal_errors(false);
        let log = match format {
            Format::Text => log.with_target(false).with_ansi(io::stderr().is_terminal()).boxed(),
            Format::Json => log.json().flatten_event(true).boxed(),
        };
        tracing_subscriber::registry().with(log).with(common.log.clone()).try_init()?;
        allow_more_files();
        let (location, stop) = (url.parse()?, stop_signal()?);
        let process = Self { url, location, monitor: Monitor::new(stop.clone()), stop, format };
        if let Some(address) = common.metrics_listen {
            let listener = bind(address).await?;
            tracing::info!("metrics are at http://{}/metrics", listener.local_addr()?);
            process.monitor.listen(listener)?;
        }
        Ok(process)
    }

    /// Retries `open` until the store is up or `wait` has passed. Returns `None` if a stop signal comes
    /// first.
    pub(crate) async fn retry_until_store_is_up<T>(
        &self,
        wait: Duration,
        open: impl AsyncFn() -> ordino_node::Result<T>,
    ) -> Result<Option<T>> {
        let deadline = Instant::now() + wait;
        let opened = self.stop.run_until_cancelled(async {
            loop {
                match open().await {
                    Err(error)
                        if error.kind() == ErrorKind::Unavailable && Instant::now() < deadline =>
                    {
                        tracing::debug!("waiting for the store: {error}");
                        sleep(RETRY).await;
                    }
                    opened => return opened,
                }
            }
        });
        opened.await.transpose().map_err(|error| match error.kind() {
            ErrorKind::Unavailable => {
                anyhow!("{error} (gave up after {wait:?}; see --startup-wait)")
            }
            _ => error.into(),
        })
    }

    /// Says on standard output that `who` has started. `hint` says what to do next.
    pub(crate) fn announce(&self, who: &str, address: SocketAddr, hint: std::fmt::Arguments) {
        let message = format!("{who} is listening on {address}, over {}", self.location);
        // Ignore a failure to print, because the server can still serve.
        let _ = match self.format {
            Format::Text => writeln!(io::stdout(), "{message}\n{hint}"),
            Format::Json => {
                writeln!(io::stdout(), "{}", json!({ "message": message, "listen": address }))
            }
        };
    }
}

/// The usual soft limit is 1,024 files, which connections would use up long before they reach their cap.
fn allow_more_files() {
    use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
    let maximum = getrlimit(Resource::Nofile).maximum;
    let _ = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum });
}

pub(crate) async fn bind(address: SocketAddr) -> Result<TcpListener> {
    TcpListener::bind(address).await.with_context(|| format!("cannot listen on {address}"))
}

pub(crate) fn stop_signal() -> Result<CancellationToken> {
    use tokio::signal::unix::{SignalKind, signal};
    let stop = CancellationToken::new();
    for kind in [SignalKind::terminate(), SignalKind::interrupt()] {
        let (mut signals, stop) = (signal(kind)?, stop.clone());
        tokio::spawn(async move {
            signals.recv().await;
            stop.cancel();
        });
    }
    Ok(stop)
}
