//! The command line.

use clap::{Parser, Subcommand};

use crate::client::ClientCommand;
use crate::settings::{NodeSettings, SequencerSettings, ServeSettings};

/// Strictly serializable transactions over a store you already run.
#[derive(Parser)]
#[command(name = "ordino", version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
pub(crate) enum Command {
    /// Run a node and a sequencer in one process
    Serve(ServeSettings),
    /// Run a node. It finds the sequencer through the repository
    Node(NodeSettings),
    /// Run a sequencer. If another one leads, it stands by
    Sequencer(SequencerSettings),
    #[command(flatten)]
    Client(ClientCommand),
}

/// Exits the process on a usage error, and after `--help`.
pub(crate) fn parse() -> anyhow::Result<Command> {
    Ok(Cli::parse().command)
}
