//! Agreeing on how long the cluster keeps the past.
//!
//! The *period*, which is the length of the history, is a row of the store. Keeping more loses nothing, so
//! a node that wants a longer period sets it at once. A node that starts with a shorter period only
//! *proposes* it. Every node reads the row each second, and withdraws a proposal that is shorter than the
//! period that the node wants. The proposer applies a proposal once it has read it unchanged several times.
//!
//! # A timeline
//!
//! A and B keep everything. C starts with one second and proposes it, and A withdraws the proposal.
//! Later A restarts with one second, and B withdraws that proposal. Then B restarts with one second
//! too. Nobody objects to its proposal, and it applies.

use std::sync::Arc;
use std::time::Duration;

use ordino_format::{Head, Retention, Row};
use ordino_repository::{Condition, Read, Write, Written};
use ordino_sequencer::host::FailureLog;
use tokio::time::sleep;

use crate::context::Context;
use crate::error::Result;
use crate::options::DEFAULT_HISTORY;
use crate::replica::follower::Follower;

const LOOK_INTERVAL: Duration = Duration::from_secs(1);
/// How many times the proposer must read its proposal unchanged. Reads are counted instead of seconds,
/// because no node can object while the store is down.
const LOOKS_FOR_OBJECTIONS: u32 = 8;

/// A period as the `history` setting writes it.
pub fn describe_period(period: Duration) -> String {
    if period == Duration::MAX {
        "forever".into()
    } else {
        humantime::format_duration(period).to_string()
    }
}

/// The task that keeps the row as this node wants it.
pub(crate) async fn keep_retention(follower: Arc<Follower>, voter: Arc<tokio::sync::Mutex<Voter>>) {
    let (mut voter, mut failures) =
        (voter.lock().await, FailureLog::new("read or set the cluster's history"));
    loop {
        // The follower reports a store that is down.
        if follower.is_healthy() {
            failures.note(look_at_retention(&follower.context, &mut voter).await);
        }
        sleep(LOOK_INTERVAL).await;
    }
}

pub(crate) async fn look_at_retention(context: &Context, voter: &mut Voter) -> Result<()> {
    let key = Retention::key();
    let mut view = context.repository.read(Head::search(Read::default().get(key.clone()))).await?;
    let stored = Retention::optional(&key, view.values.first())?;
    voter.log_period(stored.as_ref());
    let has_past = Head::find(&view)?.is_some_and(|head| head.end.version.0 > 0);
    let Some(next) = voter.decide(stored.as_ref(), has_past) else { return Ok(()) };
    let mut write = Write::default();
    write.guard(
        key.clone(),
        view.values.swap_remove(0).map_or(Condition::Absent, Condition::Equals),
    );
    next.put(key, &mut write);
    if context.repository.write(write).await? == Written::Applied {
        voter.log_period(Some(&next));
        voter.wrote(&next);
    }
    Ok(())
}

/// One node's part in the agreement. It does no I/O.
pub(crate) struct Voter {
    /// The period that this node wants. With `None`, the node accepts the cluster's period, and objects to
    /// any shorter period.
    wanted: Option<Duration>,
    /// No other node can object.
    is_alone: bool,
    stage: Stage,
    /// The counter of the row that this node last read or wrote.
    counter: Option<u64>,
    logged: Option<Duration>,
}

#[derive(Clone, Copy, PartialEq)]
enum Stage {
    /// The node has just started, and proposes its period if that is shorter.
    Starting,
    /// The node has made a proposal, and has seen the row with this `counter` `looks` times.
    Proposing {
        counter: u64,
        looks: u32,
    },
    Settled,
}

impl Voter {
    pub(crate) fn new(wanted: Option<Duration>, is_alone: bool) -> Self {
        Self { wanted, is_alone, stage: Stage::Starting, counter: None, logged: None }
    }

    /// The row that should replace `stored`, if any.
    fn decide(&mut self, stored: Option<&Retention>, has_past: bool) -> Option<Retention> {
        let counter = stored.map(|row| row.counter);
        if std::mem::replace(&mut self.counter, counter) > counter {
            // The store has gone back in time, perhaps to before the period was shortened.
            self.stage = Stage::Starting;
        }
        let Some(&Retention { period, proposal, counter }) = stored else {
            // Earlier releases stored no period. The other nodes of such a cluster must get time to object
            // too.
            let least = if has_past && !self.is_alone { DEFAULT_HISTORY } else { Duration::ZERO };
            let period = self.wanted.unwrap_or(DEFAULT_HISTORY).max(least);
            return Some(Retention { period, proposal: None, counter: 0 });
        };
        let next = |period, proposal| {
            Some(Retention { period, proposal, counter: counter.wrapping_add(1) })
        };
        let wanted =
            self.wanted.unwrap_or(if self.is_alone { period.max(DEFAULT_HISTORY) } else { period });
        if wanted >= period || self.is_alone {
            self.stage = Stage::Settled;
            return next(wanted, None).filter(|_| wanted != period || proposal.is_some());
        }
        match (self.stage, proposal) {
            (Stage::Starting, _) => next(period, Some(wanted)),
            (_, Some(proposed)) if proposed < wanted => next(period, Some(wanted)),
            (Stage::Proposing { counter: seen, looks }, Some(proposed)) => {
                let looks = if seen == counter { looks + 1 } else { 0 };
                self.stage = Stage::Proposing { counter, looks };
                next(proposed, None).filter(|_| looks >= LOOKS_FOR_OBJECTIONS)
            }
            (Stage::Proposing { .. }, None) => {
                tracing::warn!(
                    "this node has history = {}, but the cluster keeps {} because another running node \
                     wants that; to shorten it, restart every node with the shorter history",
                    describe_period(wanted),
                    describe_period(period),
                );
                self.stage = Stage::Settled;
                None
            }
            (Stage::Settled, _) => None,
        }
    }

    fn wrote(&mut self, row: &Retention) {
        self.counter = Some(row.counter);
        self.stage = match row.proposal {
            Some(_) if self.stage != Stage::Settled => {
                Stage::Proposing { counter: row.counter, looks: 0 }
            }
            None if self.stage == Stage::Starting => Stage::Starting,
            _ => Stage::Settled,
        };
    }

    fn log_period(&mut self, row: Option<&Retention>) {
        let Some(Retention { period, .. }) = row else { return };
        if let Some(old) = self.logged.replace(*period).filter(|old| old != period) {
            let (old, new) = (describe_period(old), describe_period(*period));
            tracing::info!("the cluster's history has changed from {old} to {new}");
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn voter(seconds: Option<u64>) -> Voter {
        Voter::new(seconds.map(Duration::from_secs), false)
    }

    /// Lets each voter look 20 times, and returns the period in seconds.
    fn settle(row: &mut Option<Retention>, voters: &mut [Voter]) -> u64 {
        for turn in 0..20 * voters.len() {
            let voter = &mut voters[turn % voters.len()];
            if let Some(next) = voter.decide(row.as_ref(), false) {
                voter.wrote(row.insert(next));
            }
        }
        row.as_ref().unwrap().period.as_secs()
    }

    #[test]
    fn a_shorter_period_needs_every_running_node() {
        let (mut row, mut voters) = (None, vec![voter(Some(900)), voter(None), voter(Some(1))]);
        assert_eq!(settle(&mut row, &mut voters), 900);
        voters[0] = voter(Some(20));
        assert_eq!(settle(&mut row, &mut voters), 900, "a node with the default objects");
        voters.remove(1);
        assert_eq!(settle(&mut row, &mut voters), 900, "a node that stops changes nothing");
        voters[1] = voter(Some(10));
        assert_eq!(settle(&mut row, &mut voters), 20, "the longest of the running nodes' wins");
        voters.push(voter(None));
        assert_eq!(settle(&mut row, &mut voters), 20);
        voters.push(voter(Some(30)));
        assert_eq!(settle(&mut row, &mut voters), 30);
    }
}
