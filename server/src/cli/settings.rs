//! The settings of the servers. Each is a flag, an `ORDINO_*` variable and a key of the config file.

use std::net::{SocketAddr, ToSocketAddrs};
use std::path::PathBuf;
use std::time::Duration;

use anyhow::Context;
use clap::{ArgAction, Args, ValueEnum};
use ordino_repository::{FileUse, Location, Namespace};
use ordino_sequencer::LeaseLength;
use tracing_subscriber::filter::Targets;

use crate::cli::output::Format;
use crate::gate::policy::Policy;
use crate::gate::quota::{Cap, Caps};
use crate::text::units::{duration, size};

/// Where a node listens, and so where the client commands look for one.
pub(crate) const NODE_ADDRESS: &str = "127.0.0.1:7400";

/// The settings of every server.
#[derive(Args)]
pub(crate) struct Common {
    /// A TOML file of these settings. Flags and variables override it
    #[arg(long, env = "ORDINO_CONFIG", value_name = "FILE")]
    config: Option<PathBuf>,

    /// The store: redis://, rediss://, redis+sentinel://, redis+cluster://, postgres://, mongodb://,
    /// rocksdb:PATH, file:PATH, store://, stores:// or memory:
    // This is parsed later, because `clap` prints an invalid value and the URL may hold a password.
    #[arg(long, env = "ORDINO_REPOSITORY", value_name = "URL", hide_env_values = true)]
    pub(crate) repository: Option<String>,

    /// What to log: error, warn, info, debug or trace; or, by crate, ordino_node=debug,warn
    #[arg(long, env = "ORDINO_LOG", value_name = "FILTER", default_value = "info", value_parser = log_filter)]
    pub(crate) log: Targets,

    /// The format of the log. --json also selects json
    #[arg(long, env = "ORDINO_LOG_FORMAT", value_name = "FORMAT", default_value = "text")]
    pub(crate) log_format: Format,

    /// Where to serve /metrics, /healthz, /readyz and a node's status page. Port 0 picks a free port [default: nowhere]
    #[arg(long, env = "ORDINO_METRICS_LISTEN", value_name = "ADDR", value_parser = address)]
    pub(crate) metrics_listen: Option<SocketAddr>,
}

/// The settings of `restore` and `doctor`, which open a store directly, as a server does.
#[derive(Args)]
pub(crate) struct Destination {
    /// A TOML file of settings, such as a server's config file. Flags and variables override it
    #[arg(long, env = "ORDINO_CONFIG", value_name = "FILE")]
    config: Option<PathBuf>,

    /// The store, as for a server
    #[arg(long, env = "ORDINO_REPOSITORY", value_name = "URL", hide_env_values = true)]
    repository: Option<String>,

    /// The cluster's namespace in the store
    #[arg(long, env = "ORDINO_NAMESPACE", value_name = "NAME", default_value = "ordino")]
    pub(crate) namespace: Namespace,
}

impl Destination {
    pub(crate) fn location(&self) -> anyhow::Result<Location> {
        Ok(self.repository.as_deref().context("no repository; pass --repository URL")?.parse()?)
    }
}

/// The settings that nodes and sequencers share.
#[derive(Args)]
pub(crate) struct ClusterSettings {
    #[command(flatten)]
    pub(crate) common: Common,

    /// The namespace that keeps this cluster's data apart from other data in the store
    #[arg(long, env = "ORDINO_NAMESPACE", value_name = "NAME", default_value = "ordino")]
    pub(crate) namespace: Namespace,

    /// How commits are put in order. Use the same value for every process of a cluster
    #[arg(long, env = "ORDINO_ORDERING", value_name = "HOW", default_value = "sequencer")]
    pub(crate) ordering: Ordering,

    /// How long a sequencer, or a node that holds the lock, may hang before another takes over
    #[arg(long, env = "ORDINO_LEASE", value_name = "DURATION", default_value = "1200ms", value_parser = lease)]
    pub(crate) lease: Duration,

    /// How long to wait, at start, for a store that is not up yet
    #[arg(long, env = "ORDINO_STARTUP_WAIT", value_name = "DURATION", default_value = "5s", value_parser = duration)]
    pub(crate) startup_wait: Duration,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub(crate) enum Ordering {
    /// A sequencer orders the commits of all nodes
    Sequencer,
    /// Each node orders its own commits, under a lock in the store. No sequencer is needed
    Lock,
}

/// The settings that nodes and `ordino store` share: who may call, and the caps on all callers together.
#[derive(Args)]
pub(crate) struct Access {
    /// Ask every caller for one of the tokens in this file. `ordino token new` makes them
    #[arg(long, env = "ORDINO_TOKENS", value_name = "FILE")]
    pub(crate) tokens: Option<PathBuf>,

    /// Serve TLS with the certificate chain in this PEM file
    #[arg(long, env = "ORDINO_TLS_CERT", value_name = "FILE")]
    pub(crate) tls_cert: Option<PathBuf>,

    /// The private key for --tls-cert, in PEM
    #[arg(long, env = "ORDINO_TLS_KEY", value_name = "FILE")]
    pub(crate) tls_key: Option<PathBuf>,

    /// Ask every caller for a certificate from one of these issuers, in PEM
    #[arg(long, env = "ORDINO_TLS_CLIENT_CA", value_name = "FILE")]
    pub(crate) tls_client_ca: Option<PathBuf>,

    /// Listen beyond loopback even with no tokens and no client certificates
    #[arg(
        long,
        env = "ORDINO_ALLOW_UNAUTHENTICATED",
        value_name = "BOOL",
        default_value = "false"
    )]
    #[arg(action = ArgAction::Set, num_args = 0..=1, default_missing_value = "true")]
    pub(crate) allow_unauthenticated: bool,

    /// How many connections may be in use at once
    #[arg(long, env = "ORDINO_MAX_CONNECTIONS", value_name = "COUNT", default_value = "10000")]
    #[arg(value_parser = clap::value_parser!(u32).range(1..=100_000_000))]
    max_connections: u32,

    /// The memory limit for requests, answers and open transactions
    #[arg(long, env = "ORDINO_MAX_BUFFERED", value_name = "SIZE", default_value = "1GiB", value_parser = size)]
    max_buffered: usize,
}

impl Access {
    fn connections(&self) -> usize {
        FileUse::left_for_clients().min(self.max_connections as usize)
    }

    pub(crate) fn log_if_connections_are_fewer(&self) {
        if let fewer = self.connections()
            && fewer < self.max_connections as usize
        {
            tracing::info!("the limit on open files allows {fewer} connections; see `ulimit -n`");
        }
    }

    pub(crate) fn policy(&self) -> Policy {
        Policy {
            tokens: self.tokens.clone(),
            tls_cert: self.tls_cert.clone(),
            tls_key: self.tls_key.clone(),
            tls_client_ca: self.tls_client_ca.clone(),
            allow_unauthenticated: self.allow_unauthenticated,
            caps: Caps::NONE
                .with(Cap::Connections, self.connections())
                .with(Cap::Bytes, self.max_buffered),
        }
    }
}

#[derive(Args)]
#[command(mut_arg("repository", |arg| arg.help("The store: rocksdb:PATH, file:PATH or memory:")))]
pub(crate) struct StoreSettings {
    #[command(flatten)]
    pub(crate) common: Common,

    /// Where to serve the store. Port 0 picks a free port
    #[arg(long, env = "ORDINO_LISTEN", value_name = "ADDR", default_value = "127.0.0.1:7420", value_parser = address)]
    pub(crate) listen: SocketAddr,

    #[command(flatten)]
    pub(crate) access: Access,
}

#[derive(Args)]
pub(crate) struct NodeSettings {
    #[command(flatten)]
    pub(crate) cluster: ClusterSettings,

    /// Where to serve gRPC. Port 0 picks a free port
    #[arg(long, env = "ORDINO_LISTEN", value_name = "ADDR", default_value = NODE_ADDRESS, value_parser = address)]
    pub(crate) listen: SocketAddr,

    /// The memory for cached keys and values
    #[arg(long, env = "ORDINO_CACHE_SIZE", value_name = "SIZE", default_value = "256MiB", value_parser = size)]
    pub(crate) cache_size: usize,

    /// How long overwritten values stay readable and commits can be resolved, or "forever". It applies to the
    /// whole cluster. If it is not given, an existing cluster keeps its current setting
    #[arg(long, env = "ORDINO_HISTORY", value_name = "DURATION", default_value = "10m", value_parser = retention)]
    pub(crate) history: Duration,

    /// Whether a flag, a variable or the file gives `history`.
    #[arg(skip)]
    pub(crate) is_history_given: bool,

    /// How long the answer to a request is kept, if its caller chose an idempotency key. A key also lasts for
    /// `history`
    #[arg(long, env = "ORDINO_IDEMPOTENCY_RETENTION", value_name = "DURATION", default_value = "1day", value_parser = duration)]
    pub(crate) idempotency_retention: Duration,

    /// How long a call may wait for the store and the sequencer
    #[arg(long, env = "ORDINO_TIMEOUT", value_name = "DURATION", default_value = "10s", value_parser = period)]
    pub(crate) timeout: Duration,

    /// How long a transaction may go without a call before it is rolled back
    #[arg(long, env = "ORDINO_IDLE_TIMEOUT", value_name = "DURATION", default_value = "30s", value_parser = period)]
    pub(crate) idle_timeout: Duration,

    /// How many transactions may be open or committing at once
    #[arg(long, env = "ORDINO_MAX_TRANSACTIONS", value_name = "COUNT", default_value = "10000")]
    #[arg(value_parser = clap::value_parser!(u32).range(1..=100_000_000))]
    pub(crate) max_transactions: u32,

    /// How many watches may be open at once
    #[arg(long, env = "ORDINO_MAX_WATCHERS", value_name = "COUNT", default_value = "1000")]
    #[arg(value_parser = clap::value_parser!(u32).range(0..=100_000_000))]
    pub(crate) max_watchers: u32,

    /// Leave conflict sets out of commit requests at first. Requests are smaller, but are resent more often
    #[arg(long, env = "ORDINO_WITHHOLD_READS", value_name = "BOOL", default_value = "false")]
    #[arg(action = ArgAction::Set, num_args = 0..=1, default_missing_value = "true")]
    pub(crate) withhold_reads: bool,

    #[cfg(feature = "etcd")]
    #[command(flatten)]
    pub(crate) etcd: EtcdSettings,

    #[command(flatten)]
    pub(crate) access: Access,
}

#[cfg(feature = "etcd")]
#[derive(Args)]
pub(crate) struct EtcdSettings {
    /// Where to serve etcd's v3 API, such as 127.0.0.1:2379. Port 0 picks a free port [default: nowhere]
    #[arg(long, env = "ORDINO_ETCD_LISTEN", value_name = "ADDR", value_parser = address)]
    pub(crate) etcd_listen: Option<SocketAddr>,

    /// The URL at which etcd's clients reach this node, for the list of members [default: the address it
    /// listens on, unless that is 0.0.0.0]
    #[arg(long, env = "ORDINO_ETCD_ADVERTISE", value_name = "URL", value_parser = url)]
    pub(crate) etcd_advertise: Option<String>,
}

#[cfg(feature = "etcd")]
fn url(text: &str) -> Result<String, String> {
    let is_whole = |url: hyper::Uri| {
        matches!(url.scheme_str(), Some("http" | "https"))
            && url.port().is_some()
            && url.path() == "/"
    };
    match text.parse().is_ok_and(is_whole) {
        true => Ok(text.trim_end_matches('/').into()),
        false => Err("write http://HOST:PORT or https://HOST:PORT".into()),
    }
}

#[derive(Args)]
pub(crate) struct Advertise {
    /// The HOST or HOST:PORT at which nodes reach the sequencer [default: the address it listens on,
    /// or this machine's name if that is 0.0.0.0]
    #[arg(long, env = "ORDINO_ADVERTISE", value_name = "HOST")]
    pub(crate) advertise: Option<String>,
}

#[derive(Args)]
pub(crate) struct SequencerSettings {
    #[command(flatten)]
    pub(crate) cluster: ClusterSettings,

    /// Where to accept commit requests. The sequencer publishes on the next port. Port 0 picks a free pair
    #[arg(long, env = "ORDINO_LISTEN", value_name = "ADDR", default_value = "127.0.0.1:7410", value_parser = address)]
    pub(crate) listen: SocketAddr,

    #[command(flatten)]
    pub(crate) advertise: Advertise,
}

#[derive(Args)]
#[command(mut_arg("repository", |arg| arg.default_value("file:./ordino-data")))]
pub(crate) struct ServeSettings {
    #[command(flatten)]
    pub(crate) node: NodeSettings,

    /// Where the sequencer accepts commit requests, if other nodes can share the store
    #[arg(long, env = "ORDINO_SEQUENCER_LISTEN", value_name = "ADDR", default_value = "127.0.0.1:0", value_parser = address)]
    pub(crate) sequencer_listen: SocketAddr,

    #[command(flatten)]
    pub(crate) advertise: Advertise,
}

fn address(text: &str) -> Result<SocketAddr, String> {
    let found = text
        .to_socket_addrs()
        .map_err(|error| format!("{error}; write HOST:PORT, as in {NODE_ADDRESS}"))?;
    // `localhost` may resolve to both IPv4 and IPv6. Prefer IPv4, which clients use by default.
    found.min_by_key(SocketAddr::is_ipv6).ok_or_else(|| "that host has no address".into())
}

fn period(text: &str) -> Result<Duration, String> {
    Some(duration(text)?)
        .filter(|period| !period.is_zero())
        .ok_or_else(|| "it must be more than 0".into())
}

fn lease(text: &str) -> Result<Duration, String> {
    let length = duration(text)?;
    LeaseLength::new(length)?;
    Ok(length)
}

fn retention(text: &str) -> Result<Duration, String> {
    if text == "forever" {
        Ok(Duration::MAX)
    } else {
        period(text).map_err(|why| why + ", or forever")
    }
}

fn log_filter(text: &str) -> Result<Targets, String> {
    use tracing::level_filters::LevelFilter;
    // `Targets` treats any unknown word as a crate's name, so a mistyped level would silence the log.
    if text.split(',').any(|part| !part.contains('=') && part.parse::<LevelFilter>().is_err()) {
        return Err("write error, warn, info, debug or trace, or CRATE=LEVEL".into());
    }
    match text.parse::<LevelFilter>() {
        // A bare level applies to Ordino, not to its libraries. `zeromq` is limited to errors, because it
        // warns about things that Ordino handles itself, such as deleting its sockets at exit.
        Ok(level) => Ok(Targets::new()
            .with_target("ordino", level)
            .with_target("zeromq", level.min(LevelFilter::ERROR))
            .with_default(level.min(LevelFilter::WARN))),
        Err(_) => text.parse().map_err(|error| format!("{error}")),
    }
}
