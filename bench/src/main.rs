//! `ordino-bench`: runs a workload on Ordino and on its peers, or measures how a cluster of real
//! processes holds up.

mod cli;
mod measure;
mod operations;
mod report;
mod stm;
mod systems;
mod workloads;

use std::process::ExitCode;

use clap::Parser;

fn main() -> ExitCode {
    // The benchmark starts itself as the servers, so that it needs no other binary.
    if std::env::args_os()
        .nth(1)
        .is_some_and(|first| first == "sequencer" || first == "node" || first == "store")
    {
        return ordino::main();
    }
    let Err(error) = run(cli::Cli::parse()) else { return ExitCode::SUCCESS };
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
