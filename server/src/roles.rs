//! The life of each kind of server: start, say where it listens, and stop on a signal.

use std::io::{self, IsTerminal, Write};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use ordino_node::{ErrorKind, Node, Options};
use ordino_repository::Location;
use ordino_sequencer::format::Cluster;
use ordino_sequencer::host::System;
use ordino_sequencer::service::Sequencer;
use tokio::net::TcpListener;
use tokio::time::{Instant, sleep};
use tokio_util::sync::CancellationToken;
use tracing_subscriber::prelude::*;

use crate::grpc;
use crate::settings::{
    Common, NODE_ADDRESS, NodeSettings, Ordering, SequencerSettings, ServeSettings, StoreSettings,
};

/// The pause between tries to reach a store that is not up yet.
const RETRY: Duration = Duration::from_millis(100);

pub(crate) async fn serve(settings: ServeSettings) -> Result<()> {
    let mut options = Options::default();
    options.sequencer = Some(settings.sequencer_listen);
    options.advertise = settings.advertise.advertise;
    run_node(settings.node, options).await
}

pub(crate) async fn node(settings: NodeSettings) -> Result<()> {
    run_node(settings, Options::default()).await
}

async fn run_node(settings: NodeSettings, mut options: Options) -> Result<()> {
    let process = Process::start(&settings.member.common)?;
    let listener = bind(settings.listen).await?;
    options.namespace = settings.member.namespace.clone();
    options.ordering = match settings.member.ordering {
        Ordering::Sequencer => ordino_node::Ordering::Sequencer,
        Ordering::Lock => ordino_node::Ordering::Lock,
    };
    options.cache_bytes = settings.cache_size;
    options.history = settings.history;
    options.timeout = settings.timeout;
    options.withhold_reads = settings.withhold_reads;
    let open = async || Node::open_with(process.url, options.clone()).await;
    let Some(node) = process.patiently(settings.member.startup_wait, open).await? else {
        return Ok(());
    };

    let address = listener.local_addr()?;
    let flag = if address.to_string() == NODE_ADDRESS {
        String::new()
    } else {
        format!(" --node {address}")
    };
    announce(format_args!(
        "Ordino is listening on {address}, over {}\n\
         Try, in another terminal:\n  {program} put greeting hello{flag}\n  {program} get greeting{flag}",
        process.location,
        program = std::env::args_os().next().unwrap_or("ordino".into()).display(),
    ));
    let served = grpc::serve(node.clone(), listener, &settings, process.stop).await;
    node.close().await;
    tracing::info!("stopped");
    served
}

pub(crate) async fn sequencer(settings: SequencerSettings) -> Result<()> {
    let process = Process::start(&settings.member.common)?;
    if settings.member.ordering == Ordering::Lock {
        bail!("with ordering = \"lock\" a cluster has no sequencer; start only nodes");
    }
    if process.location.is_embedded() {
        bail!(
            "no node could reach {} while the sequencer has it open; use `ordino serve`, or share it with `ordino store`",
            process.location
        );
    }
    let (endpoint, bound) =
        ordino_sequencer::link::listen(settings.listen, settings.advertise.advertise.as_deref())
            .await?;
    let open = async || {
        let repository =
            ordino_repository::open(&process.location, &settings.member.namespace).await?;
        Cluster::open(&*repository, &System, Cluster::WINDOW_BYTES).await?;
        Ok(repository)
    };
    let Some(repository) = process.patiently(settings.member.startup_wait, open).await? else {
        return Ok(());
    };

    announce(format_args!(
        "The sequencer is listening on {bound}, over {}\nNodes will look for it at {}",
        process.location, endpoint.address
    ));
    Sequencer::new(repository, Arc::new(System), endpoint, false).run(process.stop).await;
    tracing::info!("stopped");
    Ok(())
}

pub(crate) async fn store(settings: StoreSettings) -> Result<()> {
    let process = Process::start(&settings.common)?;
    let listener = bind(settings.listen).await?;
    let service = ordino_repository::store_service(&process.location).await?;
    let address = listener.local_addr()?;
    announce(format_args!(
        "The store is listening on {address}, over {}\nStart sequencers and nodes with --repository store://{address}",
        process.location
    ));
    grpc::serve_routes(tonic::service::Routes::new(service), listener, || true, &process.stop)
        .await?;
    tracing::info!("stopped");
    Ok(())
}

/// What every server has before it opens its store.
struct Process<'a> {
    url: &'a str,
    location: Location,
    /// Cancelled by SIGTERM or Ctrl-C.
    stop: CancellationToken,
}

impl<'a> Process<'a> {
    fn start(common: &'a Common) -> Result<Self> {
        let url = common.repository.as_deref().context("no repository; pass --repository URL")?;
        let format = tracing_subscriber::fmt::layer().with_writer(io::stderr).with_target(false);
        let format = format.with_ansi(io::stderr().is_terminal()).log_internal_errors(false);
        tracing_subscriber::registry().with(format).with(common.log.clone()).try_init()?;
        Ok(Self { url, location: url.parse()?, stop: stop_signal()? })
    }

    /// Tries `open` until the store is up or the wait is over. `None` if told to stop first.
    async fn patiently<T>(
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
}

async fn bind(address: SocketAddr) -> Result<TcpListener> {
    TcpListener::bind(address).await.with_context(|| format!("cannot listen on {address}"))
}

fn announce(text: std::fmt::Arguments) {
    // A server with nowhere to print still serves.
    let _ = writeln!(io::stdout(), "{text}");
}

fn stop_signal() -> Result<CancellationToken> {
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
