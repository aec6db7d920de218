//! The shell's commands, as typed.

use anyhow::{Result, anyhow};
use bytes::Bytes;
use clap::error::ErrorKind;
use clap::{Args, Parser, Subcommand};

use super::words;
use crate::cli::commands::coordination::{Claim, LeaseAction, Wanted};
use crate::cli::commands::keys::{Columns, HistoryOf};
use crate::cli::commands::options::{At, Range};
use crate::cli::commands::writes::Write;
use crate::text::escape::unescape;

/// Outside a transaction, each command runs as its own transaction.
#[derive(Parser)]
#[command(
    multicall = true,
    disable_help_flag = true,
    help_template = "{about}\n\n{subcommands}{after-help}"
)]
#[command(
    after_help = r#"Quote a word that has spaces, unless it is a value in JSON. \\, \n, \r, \t and \xNN are escapes. For more: help scan"#
)]
struct Line {
    #[command(subcommand)]
    statement: Statement,
}

/// The shell is connected already, so its commands take no address.
#[derive(Args)]
pub(super) struct NoTarget {}

#[derive(Subcommand)]
pub(super) enum Statement {
    /// Begin a transaction
    Begin {
        /// Refuse writes
        #[arg(long)]
        read_only: bool,
        /// Use snapshot isolation, which allows write skew
        #[arg(long)]
        snapshot: bool,
        #[command(flatten)]
        at: At,
    },
    /// Print the value of a key
    Get {
        #[arg(value_parser = unescape, allow_negative_numbers = true)]
        key: Bytes,
        /// Also print the version that last wrote the key
        #[arg(long)]
        versions: bool,
        /// Print exactly the value's bytes
        #[arg(long, conflicts_with = "versions")]
        raw: bool,
    },
    #[command(flatten)]
    Write(Write<NoTarget>),
    /// Print keys and their values, in order
    Scan {
        #[command(flatten)]
        range: Range,
        #[command(flatten)]
        columns: Columns,
    },
    /// Print the number of keys in a range
    Count(Range),
    /// Claim a job of a queue, and print its id and value. This is not part of the transaction
    Claim(Claim),
    /// Start, renew or end a lease. This is not part of the transaction
    #[command(subcommand)]
    Lease(LeaseAction<NoTarget>),
    /// Wait for a lock, and hold it until `unlock` or the end of the shell
    Lock(Wanted),
    /// Release a lock
    Unlock {
        #[arg(value_parser = unescape)]
        name: Bytes,
    },
    /// Let the transaction commit only if a lock is still held
    Require {
        #[arg(value_parser = unescape)]
        name: Bytes,
        /// The fencing version [default: that of this shell's lock]
        fence: Option<u64>,
    },
    /// Print the committed values that a key has had, newest first
    History(HistoryOf),
    /// Apply the transaction's writes
    Commit,
    /// Discard the transaction's writes
    Rollback,
    /// Leave the shell. Ctrl-D does the same
    #[command(alias = "quit")]
    Exit,
    /// The help text that `help` asked for.
    #[command(skip)]
    Explain(String),
}

/// `None` for a line that is blank, or a comment.
pub(super) fn parse(line: &str) -> Result<Option<Statement>> {
    let mut words = words::split(line).map_err(|why| anyhow!(why))?;
    let Some(verb) = words.first_mut() else { return Ok(None) };
    // Ignore case and a trailing semicolon, as SQL does. Then allow only letters, because `clap` treats the
    // first word as a path and would keep only its last part.
    *verb = verb.trim_end_matches(';').to_ascii_lowercase();
    let unknown = anyhow!("there is no command {verb:?}; `help` lists them");
    if verb.is_empty() || !verb.chars().all(|c| c.is_ascii_alphabetic()) {
        return Err(unknown);
    }
    match Line::try_parse_from(&words) {
        Ok(line) => Ok(Some(line.statement)),
        Err(help) if help.kind() == ErrorKind::DisplayHelp => {
            Ok(Some(Statement::Explain(help.to_string())))
        }
        Err(error) if error.kind() == ErrorKind::InvalidSubcommand => Err(unknown),
        Err(error) => {
            let text = error.to_string();
            let problem =
                text.trim_start_matches("error: ").split("\n\n").next().unwrap_or_default();
            let problem = problem.split_whitespace().collect::<Vec<_>>().join(" ");
            Err(anyhow!("{problem}; quote a word that has spaces, or see `help {}`", words[0]))
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn a_line_that_could_be_misread_is_refused() {
        for line in [
            "put a",
            "put a b c",
            "put a -b",
            "x/put a b",
            "put.exe a b",
            r"get \q",
            "scan --limit 0",
        ] {
            assert!(parse(line).is_err(), "{line}");
        }
        assert!(matches!(parse("COMMIT;"), Ok(Some(Statement::Commit))));
        assert!(
            matches!(parse("help scan"), Ok(Some(Statement::Explain(text))) if text.contains("--limit"))
        );
    }

    proptest! {
        #[test]
        fn what_is_printed_can_be_typed_back(key: Vec<u8>, value in r#"[-#"' \\a1x\n\u{a0}\u{2028}]{0,6}|\(none\)"#) {
            let line = format!("put {}\t{}", words::quote(&key), words::quote(value.as_bytes()));
            let Ok(Some(Statement::Write(Write::Put { key: typed_key, value: typed, .. }))) = parse(&line) else { panic!("{line}") };
            let typed = typed.typed().unwrap().unwrap();
            prop_assert_eq!((&typed_key[..], &typed[..]), (&key[..], value.as_bytes()));
        }
    }
}
