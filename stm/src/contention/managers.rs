//! The contention managers from the papers. The papers abort a committer that must give way. These
//! managers make it wait instead: boxes keep several versions, so the committer can often still commit
//! after its victims have.

use super::{Contender, ContentionManager, Decision};

fn commit_if(wins: bool) -> Decision {
    if wins { Decision::Commit } else { Decision::Wait }
}

fn size(contender: &Contender) -> u64 {
    contender.reads + contender.writes
}

fn sum(victims: &[Contender], of: impl Fn(&Contender) -> u64) -> u64 {
    victims.iter().map(of).fold(0, u64::saturating_add)
}

fn mean(victims: &[Contender], of: impl Fn(&Contender) -> u64) -> u64 {
    sum(victims, of).checked_div(victims.len() as u64).unwrap_or(0)
}

/// *iAggr*: the first to reach its commit wins.
#[derive(Clone, Copy, Debug)]
pub struct Aggressive;

impl ContentionManager for Aggressive {
    fn decide(&self, _: &Contender, _: &[Contender]) -> Decision {
        Decision::Commit
    }
}

/// *iPrio*: the committer wins if no victim has failed more often, or if it is clearly the largest.
#[derive(Clone, Copy, Debug)]
pub struct Priority;

impl ContentionManager for Priority {
    fn decide(&self, committer: &Contender, victims: &[Contender]) -> Decision {
        commit_if(
            victims.iter().all(|victim| committer.priority >= victim.priority)
                || victims.iter().all(|victim| committer.reads > victim.reads)
                || size(committer) > mean(victims, size) + sum(victims, |victim| victim.priority),
        )
    }
}

/// *iFair*: weighs the work at stake on each side by its priority. It always gives way to a victim
/// with 100 times the reads and 8 times the priority.
#[derive(Clone, Copy, Debug)]
pub struct Fair;

impl ContentionManager for Fair {
    fn decide(&self, committer: &Contender, victims: &[Contender]) -> Decision {
        let is_starving = |victim: &Contender| {
            victim.reads / 100 >= committer.reads.max(1)
                && victim.priority / 8 >= committer.priority
        };
        let at_stake = mean(victims, |victim| victim.reads.saturating_mul(victim.priority));
        let outweighs = size(committer).saturating_mul(committer.priority) > at_stake
            || victims.iter().all(|victim| size(committer) > victim.reads);
        commit_if(outweighs && !victims.iter().any(is_starving))
    }
}

/// Scherer and Scott's *Karma*: whoever has done the most work, failed runs included, wins. Each
/// wait counts as one more read.
#[derive(Clone, Copy, Debug)]
pub struct Karma;

impl ContentionManager for Karma {
    fn decide(&self, committer: &Contender, victims: &[Contender]) -> Decision {
        commit_if(victims.iter().all(|victim| committer.karma + committer.waits >= victim.karma))
    }
}
