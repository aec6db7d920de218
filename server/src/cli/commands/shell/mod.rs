//! `shell`: commands from a person at a terminal, or from a script.

mod session;
mod statement;
pub(crate) mod words;

use std::fs::DirBuilder;
use std::io::{self, IsTerminal};
use std::os::unix::fs::DirBuilderExt;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use ordino_client::Client;
use rustyline::error::ReadlineError;
use rustyline::{Behavior, Config, DefaultEditor};
use tokio::task::spawn_blocking;
use tokio::time::timeout;

use self::session::{Session, State};
use self::statement::Statement;
use crate::cli::commands::writes::Write;
use crate::cli::output::Format;
use crate::text::jsonl::LINE_BYTES;
use crate::text::lines::Lines;

/// How often the node is told that an open transaction is only waiting for its next command.
const KEEP_ALIVE: Duration = Duration::from_secs(1);
/// How many lines of command history are kept between runs.
const REMEMBERED: usize = 1000;

pub(super) async fn run(client: Client, format: Format) -> Result<()> {
    let mut session = Session::new(client, format);
    let ended = match io::stdin().is_terminal() {
        true => converse(&mut session, format).await,
        false => script(&mut session).await,
    };
    ended.and(session.release_locks().await)
}

/// The key and the value of `line`, if it is a `put`.
pub(crate) fn put_of(line: &str) -> Option<[bytes::Bytes; 2]> {
    match statement::parse(line) {
        Ok(Some(Statement::Write(Write::Put { key, value, .. }))) => {
            Some([key, value.typed().ok()??])
        }
        _ => None,
    }
}

/// Runs a script. Stops at the first error, because later lines assume that earlier lines succeeded.
async fn script(session: &mut Session) -> Result<()> {
    let mut lines = Lines::new(io::stdin(), LINE_BYTES);
    loop {
        let line;
        (line, lines) = wait(session, move || (lines.next(), lines)).await?;
        let Some(line) = line else { break };
        let ran = async { run_line(session, &line?).await };
        if !ran.await.with_context(|| format!("line {}", lines.number()))? {
            break;
        }
    }
    match session.state {
        State::Idle => Ok(()),
        _ => bail!("the script ended with no `commit`, so its last transaction was rolled back"),
    }
}

async fn converse(session: &mut Session, format: Format) -> Result<()> {
    let config = Config::builder().max_history_size(REMEMBERED)?.history_ignore_space(true);
    // So that prompts go to the terminal even if the output is redirected.
    let mut editor = DefaultEditor::with_config(config.behavior(Behavior::PreferTerm).build())?;
    // Errors are ignored, because the shell works without a history file.
    let history = history_file().inspect(|path| _ = editor.load_history(path));
    loop {
        let prompt = match session.state {
            State::Idle => "ordino> ",
            State::Open(_) => "ordino*> ",
            State::Failed => "ordino!> ",
        };
        let typed;
        (typed, editor) = wait(session, move || (editor.readline(prompt), editor)).await?;
        let typed = match typed {
            Err(ReadlineError::Interrupted) => continue,
            Err(ReadlineError::Eof) => return leave(session).await,
            typed => typed?,
        };
        editor.add_history_entry(&typed)?;
        history.as_ref().inspect(|path| _ = editor.append_history(path));
        // Pasted input can have several lines. The lines after an error are dropped, as in a script.
        for line in typed.lines() {
            match run_line(session, line).await {
                Ok(true) => {}
                Ok(false) => return leave(session).await,
                Err(error) => {
                    format.error(&error);
                    break;
                }
            }
        }
    }
}

async fn leave(session: &mut Session) -> Result<()> {
    match session.state {
        State::Idle => Ok(()),
        _ => session.run(Statement::Rollback).await,
    }
}

/// Returns whether to go on.
async fn run_line(session: &mut Session, line: &str) -> Result<bool> {
    match statement::parse(line)? {
        Some(Statement::Exit) => Ok(false),
        Some(statement) => session.run(statement).await.map(|()| true),
        None => Ok(true),
    }
}

/// Waits for input, and keeps any open transaction alive meanwhile. A person may take a long time.
async fn wait<T: Send + 'static>(
    session: &mut Session,
    read: impl FnOnce() -> T + Send + 'static,
) -> Result<T> {
    let mut read = spawn_blocking(read);
    loop {
        match timeout(KEEP_ALIVE, &mut read).await {
            Ok(input) => return Ok(input?),
            Err(_) => session.keep_alive().await,
        }
    }
}

fn history_file() -> Option<PathBuf> {
    let variable = |name| std::env::var_os(name).filter(|it| !it.is_empty()).map(PathBuf::from);
    let state =
        variable("XDG_STATE_HOME").or_else(|| Some(variable("HOME")?.join(".local/state")))?;
    DirBuilder::new().recursive(true).mode(0o700).create(state.join("ordino")).ok()?;
    Some(state.join("ordino/history"))
}
