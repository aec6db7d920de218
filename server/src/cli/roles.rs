//! The life of each kind of server: start, say where it listens, and stop on a signal.

use std::sync::Arc;

use anyhow::{Result, bail};
use clap::Subcommand;
use ordino_format::{Cluster, NewCluster};
use ordino_node::{Node, Options};
use ordino_sequencer::LeaseLength;
use ordino_sequencer::host::System;
use ordino_sequencer::link::ZeroMq;
use ordino_sequencer::service::Sequencer;

use crate::cli::output::Format;
use crate::cli::process::{Process, bind};
use crate::cli::settings::{
    Common, NODE_ADDRESS, NodeSettings, Ordering, SequencerSettings, ServeSettings, StoreSettings,
};
use crate::gate::policy::Gate;
use crate::gate::quota::Cap;
use crate::protocols::grpc::port::serve_routes;
use crate::protocols::ordino;
#[cfg(feature = "etcd")]
use {crate::cli::settings::EtcdSettings, crate::protocols::etcd, tokio::net::TcpListener};

#[derive(Subcommand)]
pub(crate) enum Role {
    /// Run a node and a sequencer in one process
    Serve(ServeSettings),
    /// Run a node. It finds the sequencer through the repository
    Node(NodeSettings),
    /// Run a sequencer. If another sequencer is the leader, run as a standby
    Sequencer(SequencerSettings),
    /// Share a rocksdb: or file: repository with a cluster, which reaches it as store://HOST:PORT
    Store(StoreSettings),
}

impl Role {
    pub(crate) fn common(&self) -> &Common {
        match self {
            Self::Serve(ServeSettings { node, .. }) | Self::Node(node) => &node.cluster.common,
            Self::Sequencer(settings) => &settings.cluster.common,
            Self::Store(settings) => &settings.common,
        }
    }

    pub(crate) fn node_mut(&mut self) -> Option<&mut NodeSettings> {
        match self {
            Self::Serve(ServeSettings { node, .. }) | Self::Node(node) => Some(node),
            Self::Sequencer(_) | Self::Store(_) => None,
        }
    }

    /// `warnings` are about the settings. They are logged once logging has been set up.
    pub(crate) async fn run(&self, warnings: &[String], format: Format) -> Result<()> {
        let process = Process::start(self.common(), format).await?;
        warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
        let mut options = Options::default();
        match self {
            Self::Serve(settings) => {
                options.sequencer = Some(settings.sequencer_listen);
                options.advertise = settings.advertise.advertise.clone();
                node(process, &settings.node, options).await
            }
            Self::Node(settings) => node(process, settings, options).await,
            Self::Sequencer(settings) => sequencer(process, settings).await,
            Self::Store(settings) => store(process, settings).await,
        }
    }
}

async fn node(process: Process<'_>, settings: &NodeSettings, mut options: Options) -> Result<()> {
    let mut policy = settings.access.policy();
    policy.caps = (policy.caps)
        .with(Cap::Transactions, settings.max_transactions as usize)
        .with(Cap::Watchers, settings.max_watchers as usize);
    #[cfg(not(feature = "etcd"))]
    let gate = Gate::new(policy, &[settings.listen])?;
    #[cfg(feature = "etcd")]
    let gate = Gate::new(
        policy,
        &[settings.listen, settings.etcd.etcd_listen.unwrap_or(settings.listen)],
    )?;
    #[cfg(feature = "etcd")]
    let etcd_listener = bind_etcd(&settings.etcd, &gate, &mut options).await?;
    let listener = bind(settings.listen).await?;
    let address = listener.local_addr()?;
    options.name = Some(format!("{}/{address}", gethostname::gethostname().display()));
    options.namespace = settings.cluster.namespace.clone();
    options.ordering = match settings.cluster.ordering {
        Ordering::Sequencer => ordino_node::Ordering::Sequencer,
        Ordering::Lock => ordino_node::Ordering::Lock,
    };
    options.lease = settings.cluster.lease;
    options.cache_bytes = settings.cache_size;
    options.history = settings.history;
    options.is_history_given = settings.is_history_given;
    options.idempotency_retention = settings.idempotency_retention;
    options.timeout = settings.timeout;
    options.withhold_reads = settings.withhold_reads;
    let open = async || Node::open_with(process.url, options.clone()).await;
    let Some(node) = process.retry_until_store_is_up(settings.cluster.startup_wait, open).await?
    else {
        return Ok(());
    };

    let flag = match address.to_string() {
        _ if gate.has_tls() => format!(" --node {address} --ca FILE"),
        usual if usual == NODE_ADDRESS => String::new(),
        other => format!(" --node {other}"),
    };
    let token = if settings.access.tokens.is_some() { ", with ORDINO_TOKEN set" } else { "" };
    let program = std::env::args_os().next().unwrap_or("ordino".into());
    let hint = format_args!(
        "Try, in another terminal{token}:\n  {program} put greeting hello{flag}\n  {program} get greeting{flag}",
        program = program.display(),
    );
    process.monitor.show(node.clone(), Arc::clone(&gate));
    process.announce("Ordino", address, hint);
    settings.access.log_if_connections_are_fewer();
    let port = (listener, Arc::clone(&gate));
    let served = ordino::serve(node.clone(), port, settings.idle_timeout, process.stop.clone());
    #[cfg(feature = "etcd")]
    let served = async {
        let Some(listener) = etcd_listener else { return served.await };
        tokio::try_join!(served, etcd::serve(node.clone(), (listener, gate), process.stop))
            .map(drop)
    };
    let served = served.await;
    node.close().await;
    tracing::info!("stopped");
    served
}

/// Binds the etcd port, if the settings ask for it, and puts the port's URL into `options`.
#[cfg(feature = "etcd")]
async fn bind_etcd(
    settings: &EtcdSettings,
    gate: &Gate,
    options: &mut Options,
) -> Result<Option<TcpListener>> {
    let Some(address) = settings.etcd_listen else {
        anyhow::ensure!(settings.etcd_advertise.is_none(), "--etcd-advertise needs --etcd-listen");
        return Ok(None);
    };
    let listener = bind(address).await?;
    let address = listener.local_addr()?;
    let url = format!("{}://{address}", if gate.has_tls() { "https" } else { "http" });
    tracing::info!("etcd's API is at {url}");
    options.etcd_url =
        settings.etcd_advertise.clone().or((!address.ip().is_unspecified()).then_some(url));
    Ok(Some(listener))
}

async fn sequencer(process: Process<'_>, settings: &SequencerSettings) -> Result<()> {
    if settings.cluster.ordering == Ordering::Lock {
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
            ordino_repository::open(&process.location, &settings.cluster.namespace).await?;
        Cluster::open(&*repository, &System, NewCluster::default()).await?;
        Ok(ordino_repository::metered(repository))
    };
    let Some(repository) =
        process.retry_until_store_is_up(settings.cluster.startup_wait, open).await?
    else {
        return Ok(());
    };

    let hint = format_args!("Nodes will look for it at {}", endpoint.address);
    process.announce("The sequencer", bound, hint);
    let lease = LeaseLength::new(settings.cluster.lease).map_err(anyhow::Error::msg)?;
    let sequencer = Sequencer::new(repository, Arc::new(System), endpoint, Arc::new(ZeroMq), false);
    let readiness = sequencer.readiness();
    process.monitor.report_readiness(move || readiness.is_ready());
    sequencer.with_lease(lease).run(process.stop).await;
    tracing::info!("stopped");
    Ok(())
}

async fn store(process: Process<'_>, settings: &StoreSettings) -> Result<()> {
    let (access, request_bytes) = (&settings.access, ordino_repository::STORE_MESSAGE_BYTES);
    let gate = Gate::new(access.policy(), &[settings.listen])?;
    let listener = bind(settings.listen).await?;
    let service = ordino_repository::store_service(&process.location).await?;
    let address = listener.local_addr()?;
    let (scheme, issuer) = if gate.has_tls() { ("stores", "?cacert=FILE") } else { ("store", "") };
    let token = if access.tokens.is_some() { ":TOKEN@" } else { "" };
    let hint = format_args!(
        "Start sequencers and nodes with --repository {scheme}://{token}{address}{issuer}"
    );
    process.monitor.report_readiness(|| true);
    process.announce("The store", address, hint);
    access.log_if_connections_are_fewer();
    let (routes, port) = (tonic::service::Routes::new(service), (listener, Arc::clone(&gate)));
    tokio::select! {
        () = serve_routes(routes, request_bytes, |grpc| grpc, port, || true, &process.stop) => {}
        () = gate.reload_and_report() => {}
    }
    tracing::info!("stopped");
    Ok(())
}
