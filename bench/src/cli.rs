//! The command line, and the workload that each name selects.

use std::time::Duration;

use anyhow::{Result, ensure};
use clap::{Parser, ValueEnum, value_parser};
use ordino_node::{Options, Ordering};
use ordino_tests::Store;

use crate::distance::start_relay;
use crate::operations::{self, Figures};
use crate::report::Report;
use crate::workloads::enterprise::Enterprise;
use crate::workloads::transfer::Transfer;
use crate::{stm, workloads};

/// Measures Ordino. `docs/performance.md` describes how each workload is measured.
#[derive(Parser)]
#[command(
    name = "ordino-bench",
    after_help = "`ordino-bench suite` runs them all, and writes the tables."
)]
pub struct Cli {
    #[arg(default_value = "enterprise")]
    pub workload: Workload,
    /// Use a store that is already running. The run uses only its own keys, and deletes them afterwards
    #[arg(long, value_name = "URL", conflicts_with = "store")]
    repository: Option<String>,
    /// The store to start
    #[arg(long, default_value = "redis")]
    store: StoreKind,
    /// How long to measure [default: 3 for each system; 600 for a soak]
    #[arg(long, value_name = "N", value_parser = seconds)]
    pub seconds: Option<Duration>,
    /// Print one JSON object per line
    #[arg(long)]
    pub json: bool,
    /// Measure only Ordino
    #[arg(long)]
    no_peers: bool,

    /// The number of nodes
    #[arg(long, help_heading = "Over a store", default_value = "2", value_parser = value_parser!(u16).range(1..=64))]
    nodes: u16,
    /// The cache size of each embedded node [default: 256, as for any node]
    #[arg(long, help_heading = "Over a store", value_name = "MIB")]
    cache_mib: Option<u16>,
    /// Add this many milliseconds to each round trip to the store, for Ordino and for its peer
    #[arg(long, help_heading = "Over a store", value_name = "N", conflicts_with = "repository", value_parser = value_parser!(u8).range(1..))]
    distance_ms: Option<u8>,
    /// Order commits by the lock, with no sequencer
    #[arg(long, help_heading = "Over a store")]
    lock: bool,
    /// How long old versions are kept, in seconds [default: 600, as for any node]
    #[arg(long, help_heading = "Over a store", value_name = "N", value_parser = seconds)]
    history: Option<Duration>,
    /// For `enterprise`: the percentage of transactions that write
    #[arg(long, help_heading = "Over a store", default_value = "1", value_parser = value_parser!(u32).range(0..=100))]
    writers: u32,
    /// For `enterprise`: every worker uses all the keys
    #[arg(long, help_heading = "Over a store")]
    shared: bool,
    /// For transfers, `read`, `ycsb` and `expiry`: the number of keys
    #[arg(long, help_heading = "Over a store", value_parser = value_parser!(u32).range(1..=10_000_000))]
    keys: Option<u32>,
    /// For transfers and `etcd`: the number of clients
    #[arg(long, help_heading = "Over a store", value_parser = value_parser!(u16).range(1..=5000))]
    clients: Option<u16>,
    /// For transfers: the number of accounts in each transfer
    #[arg(long, help_heading = "Over a store", value_parser = value_parser!(u16).range(1..=1000))]
    size: Option<u16>,

    /// For `ycsb`: how many times to run each workload
    #[arg(long, help_heading = "Over a store", default_value = "1", value_parser = value_parser!(u8).range(1..))]
    runs: u8,

    /// The number of threads
    #[arg(long, help_heading = "The STM alone", default_value = "2", value_parser = value_parser!(u16).range(2..=100))]
    threads: u16,
    /// Also measure the STM with each of its options
    #[arg(long, help_heading = "The STM alone")]
    variants: bool,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum Workload {
    /// Transactions of 1,000 random reads; a few transactions also write 10 keys
    Enterprise,
    /// 64 clients move money between 100,000 accounts
    Transfer,
    /// Like `transfer`, but through the Rust client and `ordino node`; etcd is measured too
    TransferGrpc,
    /// One client makes transfers
    Latency,
    /// 64 clients increment 4 counters
    HotKey,
    /// The same, through the Rust client and `ordino node`
    HotKeyGrpc,
    /// 64 clients add to one counter, through the Rust client and `ordino node`
    Counter,
    /// 64 such clients push, claim and acknowledge jobs
    Queue,
    /// The same on Ordino alone, for ten periods in a row. Pass --seconds 60 for ten minutes
    QueueLong,
    /// Small commits before and while 1,000,000 keys expire together
    Expiry,
    /// The Python client, embedded and remote, beside `redis-py` or `psycopg`
    Python,
    /// etcd's API, on one `ordino serve` and on etcd: gets, lists, puts, swaps and watches
    Etcd,
    /// One cached read, compared with a `HashMap`
    Read,
    /// YCSB A, B, C, E and F, with a cache that holds all of the data, and then a tenth of it
    Ycsb,
    /// The repository calls that a transfer makes
    Anatomy,
    /// How many times a transfer's request is sent, with and without its read set and a benign list
    Resends,

    /// STM: 1,000 reads in a million boxes, without and with 10 writes
    Array,
    /// STM: transfers, and one transaction in ten that reads every account
    Bank,
    /// STM: transfers, and one thread that reads every account and writes the total
    LongWriter,
    /// STM: a set as a linked list
    List,
    /// STM: a set as a skip list
    SkipList,
    /// STM: a set as a red-black tree
    Tree,
    /// STM: one thread updates a list, and the others read it
    Readers,
    /// STM: Lee's circuit routing
    Lee,

    /// How soon commits resume after the leading sequencer is killed or stopped
    Failover,
    /// Whether memory and storage level off under steady overwrites
    Soak,
    /// Like `soak`, but with one node stopped throughout
    SoakStopped,
    /// A node's memory with 2 GiB of data and a cache of 128 MiB
    Capacity,
    /// How soon a new node starts to serve
    Join,
    /// What keys, reads, commits and nodes cost the store
    Sizing,
}

#[derive(Clone, Copy, ValueEnum)]
enum StoreKind {
    Redis,
    Postgres,
    File,
    /// Needs a build with `--features ordino/rocksdb`
    Rocksdb,
    /// Two shards. Needs a build with `--features mongodb`
    #[cfg(feature = "mongodb")]
    Mongodb,
}

fn seconds(text: &str) -> Result<Duration, &'static str> {
    let seconds = text.parse().ok().filter(|seconds| (0.05..=86_400.0).contains(seconds));
    seconds.map(Duration::from_secs_f64).ok_or("write a number from 0.05 to 86400")
}

impl Cli {
    fn start_store(&self) -> Store {
        match self.store {
            StoreKind::Redis => Store::redis(),
            StoreKind::Postgres => Store::postgres(),
            StoreKind::File => Store::file(),
            StoreKind::Rocksdb => Store::rocksdb(),
            #[cfg(feature = "mongodb")]
            StoreKind::Mongodb => Store::mongodb(),
        }
    }

    /// Runs the workload if it measures something other than a rate. Otherwise returns `None`.
    pub async fn figures(&self) -> Result<Option<Figures>> {
        let store = || {
            ensure!(self.repository.is_none(), "this workload starts its own store; use --store");
            Ok(self.start_store())
        };
        let long = self.seconds.unwrap_or(Duration::from_secs(600));
        Ok(Some(match self.workload {
            Workload::Failover => operations::failover(store()?).await?,
            Workload::Soak => operations::soak(store()?, long, false).await?,
            Workload::SoakStopped => operations::soak(store()?, long, true).await?,
            Workload::Capacity => operations::capacity(store()?).await?,
            Workload::Join => operations::join(store()?).await?,
            Workload::Sizing => {
                crate::sizing::run(store()?, self.seconds.unwrap_or(Duration::from_secs(3))).await?
            }
            _ => return Ok(None),
        }))
    }

    /// Runs a workload that measures a rate.
    pub async fn reports(&self) -> Result<Vec<Report>> {
        let duration = self.seconds.unwrap_or(Duration::from_secs(3));
        let on_threads = match self.workload {
            Workload::Array => stm::array::run,
            Workload::Bank => stm::bank::long_readers,
            Workload::LongWriter => stm::bank::long_writer,
            Workload::List => stm::sets::list,
            Workload::SkipList => stm::sets::skip_list,
            Workload::Tree => stm::sets::tree,
            Workload::Readers => stm::sets::readers,
            Workload::Lee => stm::lee::run,
            Workload::Read => {
                return workloads::read::run(self.keys.unwrap_or(100_000), duration).await;
            }
            _ => return self.over_a_store(duration).await,
        };
        on_threads(stm::Run {
            duration,
            threads: self.threads.into(),
            variants: self.variants,
            peers: !self.no_peers,
        })
    }

    async fn over_a_store(&self, duration: Duration) -> Result<Vec<Report>> {
        let server = self.repository.is_none().then(|| self.start_store());
        let url = match (&server, self.distance_ms) {
            (Some(server), Some(ms)) => {
                server.url_through(start_relay(server.port(), Duration::from_millis(ms.into()))?)
            }
            (Some(server), None) => server.url(),
            (None, _) => self.repository.clone().unwrap_or_default(),
        };
        ensure!(
            !url.parse::<ordino_repository::Location>()?.is_embedded(),
            "the nodes and the sequencer cannot share that store; use --store"
        );
        let mut options = Options::default();
        options.history = self.history.unwrap_or(options.history);
        options.cache_bytes =
            self.cache_mib.map_or(options.cache_bytes, |mib| usize::from(mib) << 20);
        options.ordering = if self.lock { Ordering::Lock } else { Ordering::Sequencer };
        let (server, nodes, peers) = (server.as_ref(), self.nodes.into(), !self.no_peers);
        let run = &workloads::Run { url, server, duration, nodes, options, peers };

        match self.workload {
            Workload::Transfer => self.shaped(Transfer::TRANSFER)?.run(run).await,
            Workload::TransferGrpc => {
                let transfer =
                    self.shaped(Transfer { name: "transfer-grpc", ..Transfer::TRANSFER })?;
                let mut reports = transfer.over_grpc(run).await?;
                if peers {
                    reports.push(transfer.on_etcd(run).await?);
                }
                Ok(reports)
            }
            Workload::HotKeyGrpc => {
                self.shaped(Transfer { name: "hot-key-grpc", ..Transfer::HOT_KEY })?
                    .over_grpc(run)
                    .await
            }
            Workload::Counter => workloads::counter::run(run).await,
            Workload::Python => workloads::python::run(run).await,
            Workload::Etcd => workloads::etcd::run(run, self.clients.map_or(64, usize::from)).await,
            Workload::Queue => workloads::queue::run(run).await,
            Workload::QueueLong => workloads::queue::run_long(run).await,
            Workload::Expiry => workloads::expiry::run(run, self.keys.unwrap_or(1_000_000)).await,
            Workload::Anatomy => {
                workloads::anatomy::run(
                    run,
                    self.shaped(Transfer { name: "anatomy", ..Transfer::TRANSFER })?,
                )
                .await
            }
            Workload::Ycsb => {
                workloads::ycsb::run(run, self.keys.unwrap_or(1_000_000), self.runs.into()).await
            }
            Workload::Latency => self.shaped(Transfer::LATENCY)?.run(run).await,
            Workload::HotKey => self.shaped(Transfer::HOT_KEY)?.run(run).await,
            Workload::Resends => {
                let few =
                    Transfer { name: "resends", keys: 10_000, clients: 8, ..Transfer::TRANSFER };
                self.shaped(few)?.resends(run).await
            }
            _ => Enterprise { writers: self.writers, shared: self.shared }.run(run).await,
        }
    }

    fn shaped(&self, usual: Transfer) -> Result<Transfer> {
        let (keys, size) =
            (self.keys.unwrap_or(usual.keys), self.size.map_or(usual.size, usize::from));
        ensure!(size <= keys as usize, "--size is more than --keys");
        Ok(Transfer {
            keys,
            size,
            clients: self.clients.map_or(usual.clients, usize::from),
            ..usual
        })
    }
}
