//! Noticing a transaction that keeps losing, and reserving its keys for its next attempt.
//!
//! Its attempts are tied together by their retry key. A client may send none, so long transactions
//! with none are taken for the same one if they write the same key first, one after another.

use std::collections::BTreeMap;
use std::time::Duration;

use ordino_format::{CommitId, ConflictSet, Reservation, Version};
use parking_lot::Mutex;
use tokio::time::Instant;

use crate::commit::conflict_set::Conflicts;
use crate::replica::reservations::LONGEST_LEASE;

/// The conflicts after which a transaction reserves.
const LOSSES: u32 = 3;
/// If it has reserved this many different sets of keys in vain, there is no telling what it will
/// read next, and it reserves all.
const GUESSES: u32 = 4;
/// That takes a conflict set of this size. A short transaction never holds up all others.
const MANY_KEYS: usize = 16;
/// Once its attempts have held reservations for this long, it is past helping, and gets no more.
const HELD_IN_ALL: Duration = Duration::from_secs(10);
/// A larger conflict set reserves all keys too, which keeps the record small.
const KEYS: usize = 16_384;
/// A lease is this and three times the attempt that lost, for each time that it has reserved.
const SHORTEST_LEASE: Duration = Duration::from_millis(50);
/// An attempt that begins this long after the last has lost is of a new transaction.
const FORGET_AFTER: Duration = Duration::from_secs(5);
/// Transactions whose losses are counted at once.
const TRACKED: usize = 4096;

/// One attempt of a transaction.
#[derive(Clone, Copy)]
pub(crate) struct Attempt {
    pub(crate) id: CommitId,
    pub(crate) began: Instant,
    /// What it has in common with the others, if anything is known.
    pub(crate) holder: Option<u64>,
}

struct Losses {
    count: u32,
    since: Version,
    last: Instant,
    /// A digest of the keys that it reserved last, and how often those have changed.
    guesses: (u64, u32),
    /// The length of the attempts that had a reservation.
    held: Duration,
}

impl Losses {
    fn is_helped(&self) -> bool {
        self.count >= LOSSES && self.held < HELD_IN_ALL
    }
}

/// By holder.
#[derive(Default)]
pub(crate) struct Starvation(Mutex<BTreeMap<u64, Losses>>);

impl Starvation {
    /// Counts a conflict. Returns whether the transaction should reserve.
    pub(crate) fn lost(&self, attempt: Attempt) -> bool {
        let Some(holder) = attempt.holder else { return false };
        let (mut table, now) = (self.0.lock(), Instant::now());
        if table.len() >= TRACKED && !table.contains_key(&holder) {
            // Those that have given up, and if need be the older half.
            let oldest = table.values().map(|losses| losses.last).min().unwrap_or(now);
            table.retain(|_, losses| losses.last > oldest + (now - oldest) / 2);
        }
        let first = || Losses {
            count: 0,
            since: attempt.id.snapshot(),
            last: attempt.began,
            guesses: (0, 0),
            held: Duration::ZERO,
        };
        let losses = table.entry(holder).or_insert_with(first);
        if attempt.began < losses.last {
            // It ran beside the one that lost last, so it is not that one's retry.
            return false;
        }
        if attempt.began - losses.last > FORGET_AFTER {
            *losses = first();
        }
        if losses.is_helped() {
            losses.held += now - attempt.began;
        }
        (losses.count, losses.last) = (losses.count.saturating_add(1), now);
        losses.is_helped()
    }

    /// The reservation to announce, once [`lost`](Self::lost) has called for one.
    pub(crate) fn reservation(
        &self,
        attempt: Attempt,
        conflicts: &Conflicts,
    ) -> Option<Reservation> {
        let (holder, digest) = (attempt.holder?, conflicts.digest());
        let (count, since, guesses) = {
            let mut table = self.0.lock();
            let losses = table.get_mut(&holder)?;
            losses.guesses = (digest, losses.guesses.1 + u32::from(losses.guesses.0 != digest));
            (losses.count, losses.since, losses.guesses.1)
        };
        let keys =
            match (guesses > GUESSES && conflicts.size() >= MANY_KEYS) || conflicts.size() > KEYS {
                true => ConflictSet::Withheld,
                false => conflicts.listed(),
            };
        let times = count.saturating_sub(LOSSES).saturating_add(1);
        let lease = (SHORTEST_LEASE + 3 * attempt.began.elapsed()).saturating_mul(times);
        let lease_ms = lease.min(LONGEST_LEASE).as_millis() as u32;
        Some(Reservation { id: attempt.id, holder, since, lease_ms, keys })
    }

    pub(crate) fn committed(&self, attempt: Attempt) {
        attempt.holder.and_then(|holder| self.0.lock().remove(&holder));
    }

    /// Forgets a transaction that has ended without a commit. Returns a reservation of nothing, to
    /// replace the one that it has announced.
    pub(crate) fn abandon(&self, holder: u64, id: CommitId) -> Option<Reservation> {
        let Losses { since, .. } = self.0.lock().remove(&holder)?;
        let keys = ConflictSet::Listed { fingerprints: Vec::new(), ranges: Vec::new() };
        Some(Reservation { id, holder, since, lease_ms: 0, keys })
    }

    /// Whether `holder` has announced a reservation.
    pub(crate) fn has_reserved(&self, holder: u64) -> bool {
        self.0.lock().get(&holder).is_some_and(Losses::is_helped)
    }
}
