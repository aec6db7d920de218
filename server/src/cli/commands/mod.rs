//! The commands that are not servers.

mod backup;
mod content;
mod coordination;
mod doctor;
#[cfg(feature = "etcd")]
mod etcd;
mod files;
mod import;
mod keys;
mod options;
mod restore;
pub(crate) mod shell;
mod status;
mod token;
mod upgrade;
mod watch;
mod writes;

use std::ffi::OsString;
use std::path::PathBuf;

use anyhow::{Result, ensure};
use bytes::Bytes;
use clap::Subcommand;
use clap::error::ErrorKind;

use self::options::{At, Range, Target};
use self::writes::Write;
use crate::cli::output::Format;
use crate::cli::settings::Destination;
use crate::text::escape::unescape;

#[derive(Subcommand)]
pub(crate) enum Command {
    /// Print the value of a key. Fails if there is none
    Get {
        /// The key. In keys and values, \\, \n, \r, \t and \xNN are escapes
        #[arg(value_parser = unescape, allow_negative_numbers = true)]
        key: Bytes,
        /// Also print the version that last wrote the key
        #[arg(long)]
        versions: bool,
        /// Print exactly the value's bytes, with no escapes and no newline
        #[arg(long, conflicts_with_all = ["versions", "json"])]
        raw: bool,
        #[command(flatten)]
        at: At,
        #[command(flatten)]
        target: Target,
    },
    #[command(flatten)]
    Write(Write<Target>),
    /// Print keys and their values, in order, with a tab between
    Scan {
        #[command(flatten)]
        range: Range,
        #[command(flatten)]
        columns: keys::Columns,
        #[command(flatten)]
        at: At,
        #[command(flatten)]
        target: Target,
    },
    /// Print the number of keys in a range
    Count {
        #[command(flatten)]
        range: Range,
        #[command(flatten)]
        at: At,
        #[command(flatten)]
        target: Target,
    },
    /// Claim a job of a queue, for 30s by default, and print its id and value. Fails if no job is free
    Claim {
        #[command(flatten)]
        claim: coordination::Claim,
        #[command(flatten)]
        target: Target,
    },
    /// Start, renew or end a lease, on which keys can be put
    #[command(subcommand)]
    Lease(coordination::LeaseAction<Target>),
    /// Wait for a lock, and hold it while a command runs, or until Ctrl-C
    Lock {
        #[command(flatten)]
        wanted: coordination::Wanted,
        /// The command. It gets the fencing version in ORDINO_FENCE, and is killed if the lock is lost
        #[arg(last = true)]
        command: Vec<OsString>,
        #[command(flatten)]
        target: Target,
    },
    /// Print the values that a key has had, newest first
    History {
        #[command(flatten)]
        of: keys::HistoryOf,
        #[command(flatten)]
        target: Target,
    },
    /// Run transactions, typed in or from a pipe
    Shell(Target),
    /// Print commits as they happen
    Watch {
        #[command(flatten)]
        what: watch::What,
        #[command(flatten)]
        target: Target,
    },
    /// Print the nodes and their lag, the leader, contended keys, old transactions and warnings
    Status(Target),
    /// Succeed if a node can commit, or an `ordino store` is up
    Health(Target),
    /// Save one snapshot of a running cluster to a file
    Backup {
        /// The file, or - for standard output
        file: PathBuf,
        /// Replace the file if it exists
        #[arg(long)]
        force: bool,
        /// Make no backup, but check that the file is a whole backup. This needs no cluster and no store
        #[arg(long, conflicts_with = "force")]
        verify: bool,
        #[command(flatten)]
        target: Target,
    },
    /// Load a backup into an empty store, of any kind
    Restore {
        /// The file, or - for standard input
        file: PathBuf,
        #[command(flatten)]
        destination: Destination,
    },
    /// Check a store's durability, rights, standby and speed, and say what to change
    Doctor(Destination),
    /// Raise a running cluster's storage format. Older releases cannot use the store afterwards
    Upgrade(Target),
    /// Set keys from an export, from CSV or JSON rows, or from Postgres or Redis. It checks every entry first
    Import {
        #[command(flatten)]
        target: Target,
        #[command(flatten)]
        import: import::Import,
    },
    /// Print keys and values as JSON Lines, from one snapshot
    Export {
        #[command(flatten)]
        range: Range,
        #[command(flatten)]
        at: At,
        #[command(flatten)]
        target: Target,
    },
    /// Copy a running etcd into the cluster, or skip the revisions of etcd's API
    #[cfg(feature = "etcd")]
    #[command(subcommand)]
    Etcd(etcd::Action),
    /// Make and list tokens for the --tokens file of a node or a store
    #[command(subcommand)]
    Token(token::Action),
}

impl Command {
    pub(crate) async fn run(self, format: Format) -> Result<()> {
        let style = keys::Style::plain(format);
        match self {
            Self::Get { key, versions, raw, at, target } => {
                keys::get(
                    &target.connect().await?,
                    &at,
                    &key,
                    keys::Style { versions, raw, ..style },
                )
                .await
            }
            Self::Write(mut write) => {
                if let Some(content) = write.content() {
                    // A value with a bad escape is a usage error, as a key with one is.
                    if let Err(why) = content.typed() {
                        clap::Error::raw(ErrorKind::ValueValidation, format!("{why}\n")).exit();
                    }
                    content.load(format)?;
                }
                write.run(&write.target().connect().await?, style).await
            }
            Self::Scan { range, columns, at, target } => {
                keys::scan(&target.connect().await?, &at, &range, style.with(columns)).await
            }
            Self::Count { range, at, target } => {
                keys::count(&target.connect().await?, &at, &range, format).await
            }
            Self::Claim { claim, target } => {
                ensure!(claim.run(&target.connect().await?, style).await?, "no job is free");
                Ok(())
            }
            Self::Lease(action) => action.run(&action.target().connect().await?, format).await,
            Self::Lock { wanted, command, target } => {
                coordination::hold(&target.connect().await?, &wanted, &command, format).await
            }
            Self::Export { range, at, target } => {
                keys::scan(&target.connect().await?, &at, &range, keys::Style::plain(Format::Json))
                    .await
            }
            Self::History { of, target } => {
                keys::history(&target.connect().await?, &of, style).await
            }
            Self::Shell(target) => shell::run(target.connect().await?, format).await,
            Self::Watch { what, target } => {
                watch::run(&target.connect().await?, what, format).await
            }
            Self::Status(target) => status::run(&target.connect().await?, format).await,
            Self::Health(target) => status::health(&target, format).await,
            Self::Doctor(store) => doctor::run(&store, format).await,
            Self::Backup { file, verify: true, .. } => restore::verify(&file, format),
            Self::Backup { file, force, target, .. } => {
                backup::run(&target.connect().await?, &file, force, format).await
            }
            Self::Upgrade(target) => upgrade::run(&target.connect().await?, format).await,
            #[cfg(feature = "etcd")]
            Self::Etcd(action) => action.run(format).await,
            Self::Token(action) => action.run(format),
            Self::Restore { file, destination } => restore::run(&file, &destination, format).await,
            Self::Import { import, target } => import.run(&target, format).await,
        }
    }
}
