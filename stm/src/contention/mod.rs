//! Commit-time invalidation and its contention managers, after Gottschlich, Vachharajani and Siek.
//!
//! A transaction that runs with a [manager](crate::Options::manager) publishes a Bloom filter of its
//! conflict set. Before it commits, it looks in other transactions' filters for the boxes that it
//! writes. The transactions that match are its *victims*. The manager decides whether to doom the
//! victims or to wait for them. A doomed transaction can call
//! [`is_doomed`](crate::Transaction::is_doomed), and stop early.
//!
//! # Progress
//!
//! | Choice | A commit | A long writer among short ones |
//! |---|---|---|
//! | No manager, or [`Aggressive`] | Lock-free; never waits | May starve |
//! | [`Priority`], [`Fair`] | Lock-free, after at most [`MAX_WAITS`] waits a run | The short writers wait for it, once it has read more than they touch and has failed often enough |
//! | [`Karma`] | The same | The short writers wait for it, once its runs add up to more work than theirs |
//! | [`global_lock`](crate::Options::global_lock) | Blocks behind a committer that stalls | Depends on the manager |
//!
//! The waits add up to about 30 ms on an idle machine, so no manager saves a writer that needs longer.
//! Nor can a manager protect a box that is not in the filter yet. So a long writer should also have a
//! [`lazy_snapshot`](crate::Options::lazy_snapshot). Under snapshot isolation, it should first call
//! [`get_for_update`](crate::Transaction::get_for_update) on the boxes that it will write.
//!
//! Reads are wait-free with every choice, and [`read_only`](crate::read_only) takes no part at all. A
//! false positive of a filter costs a bounded wait and never an abort, because a transaction that is
//! told of a conflict checks for itself. Transactions with and without a manager may run together. A
//! transaction with no manager never waits for others, and others never wait for it.

mod board;
mod managers;

pub(crate) use board::{FailedRuns, NoticeGuard};
pub use managers::{Aggressive, Fair, Karma, Priority};

/// The most times that a committer waits. It then commits, whatever its manager says.
pub const MAX_WAITS: u32 = 256;

/// Settles a conflict between a transaction that is ready to commit and those it would doom.
pub trait ContentionManager: Sync {
    /// `victims` is not empty. After [`Decision::Wait`] the manager is asked again, with fresh figures.
    fn decide(&self, committer: &Contender, victims: &[Contender]) -> Decision;
}

/// What a [`ContentionManager`] tells a committer to do.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Decision {
    /// Go ahead, and doom the victims.
    Commit,
    /// Let the victims run for a moment. If they finish, the committer may still be valid.
    Wait,
}

/// A running transaction, as a [`ContentionManager`] sees it.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Contender {
    /// One more than the number of its runs that have failed.
    pub priority: u64,
    /// The reads of this run.
    pub reads: u64,
    /// The writes of this run.
    pub writes: u64,
    /// The reads and writes of all its runs.
    pub karma: u64,
    /// How often it has waited in this commit. Always 0 for a victim.
    pub waits: u64,
}
