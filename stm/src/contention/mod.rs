//! Commit-time invalidation and its contention managers, after Gottschlich, Vachharajani and Siek.
//!
//! A transaction that runs with a [manager](crate::Options::manager) publishes a Bloom filter of
//! the boxes whose being written would abort it. Before it commits, it looks in the others' filters
//! for the boxes that it writes, and the manager decides whether to doom those transactions or to
//! wait for them. The doomed can ask [`is_doomed`](crate::Transaction::is_doomed), and stop early.
//!
//! # Progress
//!
//! | Choice | A commit | A long writer among short ones |
//! |---|---|---|
//! | No manager, or [`Aggressive`] | Lock-free; never waits | May starve |
//! | [`Priority`], [`Fair`] | Lock-free, after at most [`MAX_WAITS`] waits a run | Is given way to, once it has read more than they touch and has failed often enough |
//! | [`Karma`] | The same | Is given way to, once its runs add up to more work than theirs |
//! | [`global_lock`](crate::Options::global_lock) | Blocks behind a committer that stalls | As its manager has it |
//!
//! The waits add up to some 30 ms on an idle machine, so no manager saves a writer that needs longer.
//! Nor can one protect a box that is not in the filter yet. So a long writer should also have a
//! [`lazy_snapshot`](crate::Options::lazy_snapshot), and under snapshot isolation
//! should start with [`get_for_update`](crate::Transaction::get_for_update) of what it will write.
//!
//! Reads are wait-free with every choice, and [`read_only`](crate::read_only) takes no part at all.
//! A false positive of a filter costs a bounded wait and never an abort, because a transaction that
//! is told of a conflict checks for itself. Transactions with no manager may run beside those with
//! one: they give way to nobody, and nobody to them.

mod board;
mod managers;

pub(crate) use board::{Past, Posted};
pub use managers::{Aggressive, Fair, Karma, Priority};

/// How often a committer waits before it commits, whatever its manager says.
pub const MAX_WAITS: u32 = 256;

/// Settles a conflict between a transaction that is ready to commit and those it would doom.
pub trait ContentionManager: Sync {
    /// `victims` is not empty. After [`Decision::Wait`] it is asked again, with fresh figures.
    fn decide(&self, committer: &Contender, victims: &[Contender]) -> Decision;
}

/// What a [`ContentionManager`] tells a committer to do.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Decision {
    /// Go ahead, and doom the victims.
    Commit,
    /// Let them run for a moment. If they finish, the committer may well still be valid.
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
