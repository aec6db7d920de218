//! `ordino-bench`: runs a workload on Ordino and on its store used directly, or measures how a
//! cluster of real processes holds up.

mod cluster;
mod enterprise;
mod measure;
mod operations;

use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Result, ensure};
use clap::{Parser, ValueEnum};
use ordino_tests::Store;

/// Measures Ordino. `docs/performance.md` has the method of each workload.
#[derive(Parser)]
#[command(name = "ordino-bench")]
struct Cli {
    #[arg(default_value = "enterprise")]
    workload: Workload,
    /// For `enterprise`: a Redis that is running. The run keeps to keys of its own, and deletes them
    #[arg(long, value_name = "URL", conflicts_with = "store")]
    repository: Option<String>,
    /// The store to start
    #[arg(long, default_value = "redis")]
    store: StoreKind,
    /// How long to measure [default: 3 for each system; 600 for a soak]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u64).range(1..=86_400))]
    seconds: Option<u64>,
    /// Print one JSON object a line
    #[arg(long)]
    json: bool,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Workload {
    /// Transactions of 1,000 random reads; 1% also write 10 keys
    Enterprise,
    /// How soon commits resume after the leading sequencer is killed or stopped
    Failover,
    /// Whether memory and storage level off under steady overwrites
    Soak,
    /// The same, with one node stopped throughout
    SoakStopped,
    /// A node's memory with 2 GiB of data and a cache of 128 MiB
    Capacity,
    /// How soon a new node serves
    Join,
}

#[derive(Clone, Copy, ValueEnum)]
enum StoreKind {
    Redis,
    Postgres,
    File,
    /// Needs a build with `--features ordino/rocksdb`
    Rocksdb,
}

impl StoreKind {
    fn start(self) -> Store {
        match self {
            Self::Redis => Store::redis(),
            Self::Postgres => Store::postgres(),
            Self::File => Store::file(),
            Self::Rocksdb => Store::rocksdb(),
        }
    }
}

fn main() -> ExitCode {
    // The benchmark starts itself as the servers, so that it needs no other binary.
    if std::env::args_os()
        .nth(1)
        .is_some_and(|first| first == "sequencer" || first == "node" || first == "store")
    {
        return ordino::main();
    }
    let Err(error) = run(Cli::parse()) else { return ExitCode::SUCCESS };
    eprintln!("error: {error:#}");
    ExitCode::FAILURE
}

#[tokio::main]
async fn run(cli: Cli) -> Result<()> {
    let seconds = |default| Duration::from_secs(cli.seconds.unwrap_or(default));
    ensure!(
        cli.repository.is_none() || cli.workload == Workload::Enterprise,
        "this workload starts its own store; use --store"
    );
    let figures = match cli.workload {
        Workload::Enterprise => {
            let own_store = cli.repository.is_none().then(|| cli.store.start());
            let url = own_store.as_ref().map(Store::url).or(cli.repository).unwrap_or_default();
            return measure::print(&enterprise::run(&url, seconds(3)).await?, cli.json);
        }
        Workload::Failover => operations::failover(cli.store.start()).await?,
        Workload::Soak => operations::soak(cli.store.start(), seconds(600), false).await?,
        Workload::SoakStopped => operations::soak(cli.store.start(), seconds(600), true).await?,
        Workload::Capacity => operations::capacity(cli.store.start()).await?,
        Workload::Join => operations::join(cli.store.start()).await?,
    };
    for (what, value) in figures {
        match cli.json {
            true => println!("{}", serde_json::json!({ "figure": what, "value": value })),
            false => println!("{what:60}{value:12.2}"),
        }
    }
    Ok(())
}
