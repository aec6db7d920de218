//! The command line: its settings, the servers that it starts, and the commands that call a node.

pub(crate) mod commands;
mod config_file;
pub(crate) mod output;
pub(crate) mod parse;
mod process;
pub(crate) mod roles;
mod settings;
