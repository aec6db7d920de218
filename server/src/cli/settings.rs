//! The settings of the servers. Each is a flag, an `ORDINO_*` variable and a key of the config file.

use std::net::{SocketAddr, ToSocketAddrs};
use std::path::PathBuf;
use std::time::Duration;

use clap::{ArgAction, Args, ValueEnum};
use ordino_repository::{FileUse, Namespace};
use tracing_subscriber::filter::Targets;

use crate::cli::output::Format;
use crate::gate::policy::Policy;
use crate::gate::quota::{Cap, Caps};
use crate::text::units::{duration, size};

/// Where a node listens, and so where the client commands look for one.
pub(crate) const NODE_ADDRESS: &str = "127.0.0.1:7400";

/// What every server takes.
#[derive(Args)]
pub(crate) struct Common {
    /// A TOML file of these settings. Flags and variables override it
    #[arg(long, env = "ORDINO_CONFIG", value_name = "FILE")]
    config: Option<PathBuf>,

    /// The store: redis://, rediss://, redis+sentinel://, postgres://, rocksdb:PATH, file:PATH,
    /// store://, stores:// or memory:
    // Parsed later: `clap` would repeat a bad value, and this one may hold a password.
    #[arg(long, env = "ORDINO_REPOSITORY", value_name = "URL", hide_env_values = true)]
    pub(crate) repository: Option<String>,

    /// What to log: error, warn, info, debug or trace; or, by crate, ordino_node=debug,warn
    #[arg(long, env = "ORDINO_LOG", value_name = "FILTER", default_value = "info", value_parser = log_filter)]
    pub(crate) log: Targets,

    /// How to log. --json is the same as json
    #[arg(long, env = "ORDINO_LOG_FORMAT", value_name = "FORMAT", default_value = "text")]
    pub(crate) log_format: Format,

    /// Where to serve Prometheus metrics, at /metrics. Port 0 picks a free one [default: nowhere]
    #[arg(long, env = "ORDINO_METRICS_LISTEN", value_name = "ADDR", value_parser = address)]
    pub(crate) metrics_listen: Option<SocketAddr>,
}

/// What `restore` takes: it opens a store itself, as a server does.
#[derive(Args)]
pub(crate) struct Destination {
    /// A TOML file of settings, such as the servers'. Flags and variables override it
    #[arg(long, env = "ORDINO_CONFIG", value_name = "FILE")]
    config: Option<PathBuf>,

    /// The store to restore into
    #[arg(long, env = "ORDINO_REPOSITORY", value_name = "URL", hide_env_values = true)]
    pub(crate) repository: Option<String>,

    /// The part of it
    #[arg(long, env = "ORDINO_NAMESPACE", value_name = "NAME", default_value = "ordino")]
    pub(crate) namespace: Namespace,
}

/// What nodes and sequencers take.
#[derive(Args)]
pub(crate) struct Member {
    #[command(flatten)]
    pub(crate) common: Common,

    /// The part of the store that this cluster uses
    #[arg(long, env = "ORDINO_NAMESPACE", value_name = "NAME", default_value = "ordino")]
    pub(crate) namespace: Namespace,

    /// Who puts commits in order. Give every process of a cluster the same
    #[arg(long, env = "ORDINO_ORDERING", value_name = "HOW", default_value = "sequencer")]
    pub(crate) ordering: Ordering,

    /// How long to wait, at start, for a store that is not up yet
    #[arg(long, env = "ORDINO_STARTUP_WAIT", value_name = "DURATION", default_value = "5s", value_parser = duration)]
    pub(crate) startup_wait: Duration,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub(crate) enum Ordering {
    /// A sequencer
    Sequencer,
    /// Each node for itself, under a lock in the store. It needs no sequencer
    Lock,
}

/// What nodes and stores take: who may call, and how much all callers may hold.
#[derive(Args)]
pub(crate) struct Access {
    /// Ask every caller for one of the tokens in this file. `ordino token new` makes them
    #[arg(long, env = "ORDINO_TOKENS", value_name = "FILE")]
    pub(crate) tokens: Option<PathBuf>,

    /// Serve TLS, with this certificate and those of its issuers, in PEM
    #[arg(long, env = "ORDINO_TLS_CERT", value_name = "FILE")]
    pub(crate) tls_cert: Option<PathBuf>,

    /// Its private key, in PEM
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

    /// The memory for requests, answers and open transactions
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

    /// Where to serve the store. Port 0 picks a free one
    #[arg(long, env = "ORDINO_LISTEN", value_name = "ADDR", default_value = "127.0.0.1:7420", value_parser = address)]
    pub(crate) listen: SocketAddr,

    #[command(flatten)]
    pub(crate) access: Access,
}

#[derive(Args)]
pub(crate) struct NodeSettings {
    #[command(flatten)]
    pub(crate) member: Member,

    /// Where to serve gRPC. Port 0 picks a free one
    #[arg(long, env = "ORDINO_LISTEN", value_name = "ADDR", default_value = NODE_ADDRESS, value_parser = address)]
    pub(crate) listen: SocketAddr,

    /// The memory for cached keys and values
    #[arg(long, env = "ORDINO_CACHE_SIZE", value_name = "SIZE", default_value = "256MiB", value_parser = size)]
    pub(crate) cache_size: usize,

    /// How long overwritten values stay readable and commits resolvable, or "forever". It applies
    /// to the whole cluster. If it is not given, a cluster keeps what it has
    #[arg(long, env = "ORDINO_HISTORY", value_name = "DURATION", default_value = "10m", value_parser = retention)]
    pub(crate) history: Duration,

    /// Whether a flag, a variable or the file gives `history`.
    #[arg(skip)]
    pub(crate) is_history_given: bool,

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

    /// Leave read sets out of commit requests at first: smaller requests, sent again more often
    #[arg(long, env = "ORDINO_WITHHOLD_READS", value_name = "BOOL", default_value = "false")]
    #[arg(action = ArgAction::Set, num_args = 0..=1, default_missing_value = "true")]
    pub(crate) withhold_reads: bool,

    #[command(flatten)]
    pub(crate) access: Access,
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
    pub(crate) member: Member,

    /// Where to take requests. It publishes on the next port. Port 0 picks a free pair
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

    /// Where the sequencer takes requests, if the store is one that other nodes can share
    #[arg(long, env = "ORDINO_SEQUENCER_LISTEN", value_name = "ADDR", default_value = "127.0.0.1:0", value_parser = address)]
    pub(crate) sequencer_listen: SocketAddr,

    #[command(flatten)]
    pub(crate) advertise: Advertise,
}

fn address(text: &str) -> Result<SocketAddr, String> {
    let found = text
        .to_socket_addrs()
        .map_err(|error| format!("{error}; write HOST:PORT, as in {NODE_ADDRESS}"))?;
    // `localhost` may have both kinds, and clients look for IPv4 by default.
    found.min_by_key(SocketAddr::is_ipv6).ok_or_else(|| "that host has no address".into())
}

fn period(text: &str) -> Result<Duration, String> {
    Some(duration(text)?)
        .filter(|period| !period.is_zero())
        .ok_or_else(|| "it must be more than 0".into())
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
    // `Targets` takes any word for the name of a crate, so that a mistyped level would silence all.
    if text.split(',').any(|part| !part.contains('=') && part.parse::<LevelFilter>().is_err()) {
        return Err("write error, warn, info, debug or trace, or CRATE=LEVEL".into());
    }
    match text.parse::<LevelFilter>() {
        // One level is meant for Ordino, not for the libraries under it. `zeromq` warns of things that
        // we see to ourselves, such as deleting its sockets at exit.
        Ok(level) => Ok(Targets::new()
            .with_target("ordino", level)
            .with_target("zeromq", level.min(LevelFilter::ERROR))
            .with_default(level.min(LevelFilter::WARN))),
        Err(_) => text.parse().map_err(|error| format!("{error}")),
    }
}
