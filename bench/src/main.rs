//! `ordino-bench` runs a workload on Ordino and on its peers, or measures the recovery and resource use of a
//! cluster of real processes.

mod cli;
mod distance;
mod measure;
mod operations;
mod report;
mod sizing;
mod stm;
mod suite;
mod systems;
mod workloads;

use std::process::ExitCode;

use clap::Parser;

#[global_allocator]
static ALLOCATOR: ordino::Allocator = ordino::Allocator;

fn main() -> ExitCode {
    let done = match std::env::args_os().nth(1).as_ref().and_then(|first| first.to_str()) {
        // The benchmark runs its own binary as the servers, so that it needs no other binary.
        Some("sequencer" | "serve" | "node" | "store") => return ordino::main(),
        Some("suite") => suite::Suite::parse_from(std::env::args_os().skip(1)).run(),
        _ => run(cli::Cli::parse()),
    };
    let Err(error) = done else { return ExitCode::SUCCESS };
    eprintln!("error: {error:#}");
    ExitCode::FAILURE
}

#[tokio::main]
async fn run(cli: cli::Cli) -> anyhow::Result<()> {
    match cli.figures().await? {
        Some(figures) => operations::print(&figures, cli.json),
        None => report::print(&cli.reports().await?, cli.json)?,
    }
    Ok(())
}
