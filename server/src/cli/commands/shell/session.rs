//! What each of the shell's commands does.

use std::mem;

use anyhow::{Result, bail};
use bytes::Bytes;
use ordino_client::{Begin, Client, Isolation, Transaction};
use serde_json::json;

use super::statement::Statement;
use super::words::{ABSENT, quote};
use crate::cli::commands::keys::{self, Style};
use crate::cli::commands::options::At;
use crate::cli::jsonl;
use crate::cli::output::{self, Format};

pub(super) struct Session {
    client: Client,
    style: Style,
    pub(super) state: State,
}

pub(super) enum State {
    Idle,
    Open(Box<Transaction>),
    /// The transaction has ended in an error. Later commands are refused until `commit` or `rollback`.
    /// Otherwise each command that was meant for the transaction would commit by itself.
    Failed,
}

impl Session {
    pub(super) fn new(client: Client, format: Format) -> Self {
        Self { client, style: Style { format, word: quote }, state: State::Idle }
    }

    /// Stops the node from expiring the open transaction. If the transaction has failed, its next call
    /// reports the error.
    pub(super) async fn keep_alive(&mut self) {
        if let State::Open(txn) = &mut self.state {
            let _ = txn.keep_alive().await;
        }
    }

    pub(super) async fn run(&mut self, statement: Statement) -> Result<()> {
        let result = self.dispatch(statement).await;
        if result.is_err()
            && let State::Open(txn) = &mut self.state
            && txn.keep_alive().await.is_err()
        {
            self.state = State::Failed;
        }
        result
    }

    async fn dispatch(&mut self, statement: Statement) -> Result<()> {
        let (client, style, format) = (&self.client, self.style, self.style.format);
        match (statement, &mut self.state) {
            (Statement::Explain(help), _) => {
                Ok(format.say(|| help.trim_end().into(), || json!({ "help": help }))?)
            }
            (Statement::Exit, _) => Ok(()),
            (Statement::History(of), _) => keys::history(client, &of, style).await,
            (Statement::Commit | Statement::Rollback, State::Idle) => {
                bail!("no transaction is open")
            }
            (Statement::Commit, state) => match mem::replace(state, State::Idle) {
                State::Open(txn) => keys::committed(client.commit_and_resolve(*txn).await?, format),
                _ => bail!("the transaction had failed, and nothing was applied"),
            },
            (Statement::Rollback, state) => {
                *state = State::Idle;
                Ok(format.say(|| "rolled back".into(), || json!({ "rolled_back": true }))?)
            }
            (_, State::Failed) => bail!("the transaction has failed; end it with `rollback`"),
            (Statement::Begin { .. }, State::Open(_)) => bail!("a transaction is open already"),
            (Statement::Begin { read_only, snapshot, at }, state) => {
                let isolation =
                    if snapshot { Isolation::Snapshot } else { Isolation::Serializable };
                let begin = Begin::default().isolation(isolation);
                let begin = if read_only { begin.read_only() } else { begin };
                *state = State::Failed;
                let mut txn = client.begin_with(at.apply(begin, client).await?).await?;
                let point = txn.snapshot().await?;
                *state = State::Open(Box::new(txn));
                Ok(format.say(
                    || format!("began at version {}", point.version),
                    || output::point(point),
                )?)
            }
            (Statement::Get { key }, state) => {
                let value = match state {
                    State::Open(txn) => txn.get(&key).await?,
                    _ => keys::read(client, &At::default(), &key).await?,
                };
                let text = || value.as_deref().map_or(ABSENT.into(), quote);
                Ok(format.say(text, || jsonl::entry(&key, value.as_deref()))?)
            }
            (Statement::Scan(range), State::Open(txn)) => {
                let mut rest = range.scan();
                while let Some(page) = txn.scan_page(&mut rest).await? {
                    style.print_page(&page)?;
                }
                Ok(())
            }
            (Statement::Scan(range), _) => keys::scan(client, &At::default(), &range, style).await,
            (Statement::Put { key, value }, _) => self.write(&key, Some(&value)).await,
            (Statement::Delete { key }, _) => self.write(&key, None).await,
        }
    }

    async fn write(&mut self, key: &Bytes, value: Option<&Bytes>) -> Result<()> {
        match &mut self.state {
            State::Open(txn) => keys::change(txn, key, value),
            _ => keys::write(&self.client, key, value, self.style.format).await,
        }
    }
}
