//! The `ordino` command. To use Ordino from Rust, see the `ordino-node` crate.

mod cli;
mod client;
mod config_file;
mod escape;
mod grpc;
mod roles;
mod settings;

use std::io::{self, Write};
use std::process::ExitCode;

use cli::{Role, Task};

/// A commit makes many small allocations, and frees them on other threads, which is slow in glibc's.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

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

fn run(task: Task) -> anyhow::Result<()> {
    let mut runtime = match task {
        // It does one thing after another, so a second thread would only add wake-ups to each commit.
        Task::Server(Role::Sequencer(_)) => tokio::runtime::Builder::new_current_thread(),
        _ => tokio::runtime::Builder::new_multi_thread(),
    };
    runtime.enable_all().build()?.block_on(async {
        match task {
            Task::Server(Role::Serve(settings)) => roles::serve(settings).await,
            Task::Server(Role::Node(settings)) => roles::node(settings).await,
            Task::Server(Role::Sequencer(settings)) => roles::sequencer(settings).await,
            Task::Server(Role::Store(settings)) => roles::store(settings).await,
            Task::Client(command) => client::run(command).await,
            Task::Print(text) => Ok(io::stdout().write_all(text.as_bytes())?),
        }
    })
}
