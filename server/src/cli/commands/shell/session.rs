//! What each of the shell's commands does.

use std::collections::BTreeMap;
use std::mem;

use anyhow::{Context, Result, bail, ensure};
use bytes::Bytes;
use ordino_client::{Appended, Begin, Client, Fence, Isolation, Lock, Transaction, common};
use serde_json::json;

use super::statement::Statement;
use super::words::{ABSENT, quote};
use crate::cli::commands::coordination::say_locked;
use crate::cli::commands::keys::{self, Style};
use crate::cli::commands::options::At;
use crate::cli::commands::writes::committed;
use crate::cli::output::{self, Format};
use crate::text::jsonl;

pub(super) struct Session {
    client: Client,
    style: Style,
    pub(super) state: State,
    /// The appends of the open transaction.
    appended: Vec<Appended>,
    locks: BTreeMap<Bytes, Lock>,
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
        let style = Style { word: quote, ..Style::plain(format) };
        Self { client, style, state: State::Idle, appended: Vec::new(), locks: BTreeMap::new() }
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

    async fn dispatch(&mut self, mut statement: Statement) -> Result<()> {
        let (client, style, format) = (&self.client, self.style, self.style.format);
        if let Statement::Write(write) = &mut statement
            && let Some(content) = write.content()
        {
            ensure!(
                !content.reads_standard_input(),
                "standard input has the shell's commands; name a file"
            );
            content.load(format)?;
        }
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
                State::Open(txn) => {
                    committed(client.commit_and_resolve(*txn).await?, &self.appended, style)
                }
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
                (*state, self.appended) = (State::Failed, Vec::new());
                let mut txn = client.begin_with(at.apply(begin, client).await?).await?;
                let point = txn.snapshot().await?;
                *state = State::Open(Box::new(txn));
                Ok(format.say(
                    || format!("began at version {}", point.version),
                    || output::point(point),
                )?)
            }
            (Statement::Get { key, versions, raw }, state) => {
                let entry = match state {
                    State::Open(txn) => txn.get_entry(&key).await?,
                    _ => keys::read(client, &At::default(), &key).await?,
                };
                match entry {
                    Some(entry) => Style { versions, raw, ..style }.print_value(&entry),
                    None => Ok(format.say(|| ABSENT.into(), || jsonl::entry(&key, None))?),
                }
            }
            (Statement::Scan { range, columns }, State::Open(txn)) => {
                let (mut rest, style) = (range.scan(), style.with(columns));
                while let Some(page) =
                    common::Transaction::next_entries(&mut **txn, &mut rest, !style.keys_only)
                        .await?
                {
                    style.print_page(&page)?;
                }
                Ok(())
            }
            (Statement::Scan { range, columns }, _) => {
                keys::scan(client, &At::default(), &range, style.with(columns)).await
            }
            (Statement::Count(range), State::Open(txn)) => {
                keys::say_count(txn.count(range.scan()).await?, format)
            }
            (Statement::Count(range), _) => {
                keys::count(client, &At::default(), &range, format).await
            }
            (Statement::Write(write), State::Open(txn)) => {
                self.appended.extend(write.add_to(txn, format).await?);
                Ok(())
            }
            (Statement::Write(write), _) => write.run(client, style).await,
            (Statement::Require { name, fence }, State::Open(txn)) => {
                let own = || self.locks.get(&name).map(|lock| lock.fence().version);
                let fence = fence
                    .or_else(own)
                    .context("this shell does not hold that lock; give a fencing version")?;
                Ok(txn.require(&Fence::new(name, fence))?)
            }
            (Statement::Require { .. }, _) => bail!("no transaction is open"),
            (Statement::Claim(claim), _) => match claim.run(client, style).await? {
                true => Ok(()),
                false => Ok(format.say(|| ABSENT.into(), || json!({ "job": null }))?),
            },
            (Statement::Lease(action), _) => action.run(client, format).await,
            (Statement::Lock(wanted), _) => {
                ensure!(
                    !self.locks.contains_key(&wanted.name),
                    "this shell holds that lock already"
                );
                let lock = wanted.take(client).await?;
                say_locked(self.locks.entry(wanted.name).or_insert(lock), format)
            }
            (Statement::Unlock { name }, _) => {
                self.locks
                    .remove(&name)
                    .context("this shell does not hold that lock")?
                    .release()
                    .await?;
                Ok(format.say(|| "unlocked".into(), || json!({ "unlocked": true }))?)
            }
        }
    }

    pub(super) async fn release_locks(self) -> Result<()> {
        for lock in self.locks.into_values() {
            lock.release().await?;
        }
        Ok(())
    }
}
