//! The `ordino` command. To use Ordino from Rust, see the `ordino-node` and `ordino-client` crates.

mod cli;
#[doc(hidden)]
pub mod fuzzing;
mod gate;
mod protocols;
mod session;
mod text;

use std::process::ExitCode;

use cli::output::{self, Format};
use cli::parse::{self, Task};
use cli::roles::Role;
#[doc(hidden)]
pub use protocols::ordino::in_process::{DirectStream, InProcess};

/// The allocator that a binary should use. A commit makes many small allocations and frees them on other threads,
/// and glibc's allocator is slow at that. The library does not set it, because Python loads the library too.
#[doc(hidden)]
pub use mimalloc::MiMalloc as Allocator;

/// Runs the command line of this process.
#[doc(hidden)]
pub fn main() -> ExitCode {
    let mut format = Format::Text;
    let Err(error) = parse::parse(&mut format).and_then(|task| run(task, format)) else {
        return ExitCode::SUCCESS;
    };
    if output::reader_has_left(&error) {
        return ExitCode::SUCCESS;
    }
    format.error(&error);
    ExitCode::FAILURE
}

fn run(task: Task, format: Format) -> anyhow::Result<()> {
    let mut runtime = match task {
        // The sequencer works serially, so a second thread would only add wake-ups to each commit.
        Task::Server(Role::Sequencer(_)) => tokio::runtime::Builder::new_current_thread(),
        // A command reads and prints on this thread, while worker threads keep its connections alive.
        _ => tokio::runtime::Builder::new_multi_thread(),
    };
    runtime.enable_all().build()?.block_on(async {
        match task {
            Task::Server(role) => role.run(&parse::unknown_variables(), format).await,
            Task::Command(command) => command.run(format).await,
            Task::Print(text) => Ok(output::print(&text)?),
        }
    })
}
