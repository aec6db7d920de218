//! `ordino-bench`: runs a workload on Ordino and on its store used directly, in one run.

mod cluster;
mod enterprise;
mod measure;

use std::process::ExitCode;
use std::time::Duration;

use anyhow::Result;
use clap::{Parser, ValueEnum};
use ordino_tests::Redis;

/// Runs a workload on Ordino, and on its store used directly.
#[derive(Parser)]
#[command(name = "ordino-bench")]
struct Cli {
    #[arg(default_value = "enterprise")]
    workload: Workload,
    /// The store. The run keeps to keys of its own, and deletes them [default: starts a Redis]
    #[arg(long, value_name = "URL")]
    repository: Option<String>,
    /// How long to measure each system
    #[arg(long, value_name = "N", default_value_t = 3, value_parser = clap::value_parser!(u64).range(1..=3600))]
    seconds: u64,
    /// Print one JSON object a line
    #[arg(long)]
    json: bool,
}

#[derive(Clone, Copy, ValueEnum)]
enum Workload {
    /// Transactions of 1,000 random reads; 1% also write 10 keys
    Enterprise,
}

fn main() -> ExitCode {
    // The benchmark starts itself as the sequencer, so that it needs no other binary.
    if std::env::args_os().nth(1).is_some_and(|first| first == "sequencer") {
        return ordino::main();
    }
    let Err(error) = run(Cli::parse()) else { return ExitCode::SUCCESS };
    eprintln!("error: {error:#}");
    ExitCode::FAILURE
}

#[tokio::main]
async fn run(cli: Cli) -> Result<()> {
    let own_store = cli.repository.is_none().then(Redis::start);
    let url = own_store.as_ref().map(Redis::url).or(cli.repository).unwrap_or_default();
    let duration = Duration::from_secs(cli.seconds);
    let reports = match cli.workload {
        Workload::Enterprise => enterprise::run(&url, duration).await?,
    };
    measure::print(&reports, cli.json)
}
