//! The `ordino` command. To use Ordino from Rust, see the `ordino-node` crate.

mod cli;
mod client;
mod escape;
mod grpc;
mod roles;
mod settings;

use std::io::{self, Write};
use std::process::ExitCode;

use cli::Command;

/// Runs the command line of this process.
#[doc(hidden)]
pub fn main() -> ExitCode {
    let Err(error) = cli::parse().and_then(run) else { return ExitCode::SUCCESS };
    // Whoever was reading the output has seen enough.
    if error.downcast_ref::<io::Error>().is_some_and(|io| io.kind() == io::ErrorKind::BrokenPipe) {
        return ExitCode::SUCCESS;
    }
    let _ = writeln!(io::stderr(), "error: {}", format!("{error:#}").replace('\n', " "));
    ExitCode::FAILURE
}

fn run(command: Command) -> anyhow::Result<()> {
    tokio::runtime::Runtime::new()?.block_on(async {
        match command {
            Command::Serve(settings) => roles::serve(settings).await,
            Command::Node(settings) => roles::node(settings).await,
            Command::Sequencer(settings) => roles::sequencer(settings).await,
            Command::Client(command) => client::run(command).await,
        }
    })
}
