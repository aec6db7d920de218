//! Noticing a transaction that keeps losing, and reserving its keys for its next attempt.
//!
//! A transaction's attempts are recognised by their retry key. A client need not send a retry key. Long
//! transactions without a retry key count as attempts of one transaction if they run one after another and
//! write the same key first.

use std::collections::BTreeMap;
use std::time::Duration;

use ordino_format::{CommitId, ConflictSet, Fingerprint, Reservation, Version};
use parking_lot::Mutex;
use tokio::time::Instant;

use crate::commit::conflict_set::Conflicts;
use crate::replica::reservations::LONGEST_LEASE;

/// A transaction makes a reservation after this many conflicts.
const LOSSES_BEFORE_RESERVING: u32 = 3;
/// Once a transaction has reserved this many different sets of keys and still lost, its reads are
/// unpredictable. It then reserves all keys.
const MAX_KEY_SET_CHANGES: u32 = 4;
/// [`MAX_KEY_SET_CHANGES`] applies only to conflict sets of at least this size, so that a short transaction
/// never holds up all others.
const MANY_KEYS: usize = 16;
/// Once a transaction's attempts have held reservations for this long in total, it gets no more.
const MAX_TOTAL_RESERVED: Duration = Duration::from_secs(10);
/// A transaction whose conflict set is larger than this reserves all keys, which keeps the record small.
const KEYS: usize = 16_384;
/// A reservation lasts this long plus three times the duration of the attempt that lost. That sum is
/// multiplied by the number of times that the transaction has reserved.
const SHORTEST_LEASE: Duration = Duration::from_millis(50);
/// An attempt that begins this long after the previous attempt lost counts as a new transaction.
const FORGET_AFTER: Duration = Duration::from_secs(5);
/// The most transactions whose losses are tracked at a time.
const TRACKED: usize = 4096;

/// One attempt of a transaction.
#[derive(Clone, Copy)]
pub(crate) struct Attempt {
    pub(crate) id: CommitId,
    pub(crate) began: Instant,
    /// The id that all attempts of the transaction share, if known.
    pub(crate) holder: Option<u64>,
}

struct Losses {
    count: u32,
    since: Version,
    last: Instant,
    /// The key of the last conflict, and whether the next attempt should queue for that key.
    key: Fingerprint,
    should_queue: bool,
    /// A digest of the keys that the transaction reserved last, and how often the digest has changed.
    guesses: (u64, u32),
    /// The total duration of the attempts that had a reservation.
    held: Duration,
}

impl Losses {
    fn may_reserve(&self) -> bool {
        self.count >= LOSSES_BEFORE_RESERVING && self.held < MAX_TOTAL_RESERVED
    }
}

/// The losses of each transaction, by holder.
#[derive(Default)]
pub(crate) struct Starvation(Mutex<BTreeMap<u64, Losses>>);

impl Starvation {
    /// Counts a conflict over the untagged `key`. `has_written` says whether the attempt wrote that key too.
    /// Returns whether the transaction should reserve.
    pub(crate) fn lost(&self, attempt: Attempt, key: &[u8], has_written: bool) -> bool {
        let Some(holder) = attempt.holder else { return false };
        let key = Fingerprint::of(key);
        let (mut table, now) = (self.0.lock(), Instant::now());
        if table.len() >= TRACKED && !table.contains_key(&holder) {
            // Forget the transactions whose last loss is in the older half of the tracked time span. These
            // are the likeliest to have given up.
            let oldest = table.values().map(|losses| losses.last).min().unwrap_or(now);
            table.retain(|_, losses| losses.last > oldest + (now - oldest) / 2);
        }
        let first = || Losses {
            count: 0,
            since: attempt.id.snapshot(),
            last: attempt.began,
            key,
            should_queue: false,
            guesses: (0, 0),
            held: Duration::ZERO,
        };
        let losses = table.entry(holder).or_insert_with(first);
        if attempt.began < losses.last {
            // This attempt overlapped the attempt that lost last, so it is not a retry of that attempt.
            return false;
        }
        if attempt.began - losses.last > FORGET_AFTER {
            *losses = first();
        }
        if losses.may_reserve() {
            losses.held += now - attempt.began;
        }
        // Transactions that only read the key can retry side by side, unless the key keeps changing.
        losses.should_queue = has_written || (losses.count > 0 && losses.key == key);
        (losses.count, losses.last, losses.key) = (losses.count.saturating_add(1), now, key);
        losses.may_reserve()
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
        let keys = match (guesses > MAX_KEY_SET_CHANGES && conflicts.size() >= MANY_KEYS)
            || conflicts.size() > KEYS
        {
            true => ConflictSet::Withheld,
            false => conflicts.listed(),
        };
        let times = count.saturating_sub(LOSSES_BEFORE_RESERVING).saturating_add(1);
        let lease = (SHORTEST_LEASE + 3 * attempt.began.elapsed()).saturating_mul(times);
        let lease_ms = lease.min(LONGEST_LEASE).as_millis() as u32;
        Some(Reservation { id: attempt.id, holder, since, lease_ms, keys })
    }

    /// The key for which the next attempt of `holder` should queue, and the snapshot of its first attempt.
    pub(crate) fn contended_key(&self, holder: u64) -> Option<(Fingerprint, Version)> {
        let table = self.0.lock();
        let losses =
            table.get(&holder).filter(|it| it.should_queue && it.last.elapsed() <= FORGET_AFTER)?;
        Some((losses.key, losses.since))
    }

    /// Notes that `holder` has waited in a queue until now, so that the wait does not count as a pause.
    pub(crate) fn note_wait(&self, holder: u64) {
        self.0.lock().entry(holder).and_modify(|losses| losses.last = Instant::now());
    }

    pub(crate) fn committed(&self, attempt: Attempt) {
        attempt.holder.and_then(|holder| self.0.lock().remove(&holder));
    }

    /// Forgets a transaction that has ended without a commit. Returns an empty reservation, to replace the
    /// reservation that the transaction announced.
    pub(crate) fn abandon(&self, holder: u64, id: CommitId) -> Option<Reservation> {
        let Losses { since, .. } = self.0.lock().remove(&holder)?;
        let keys = ConflictSet::Listed { fingerprints: Vec::new(), ranges: Vec::new() };
        Some(Reservation { id, holder, since, lease_ms: 0, keys })
    }

    /// Whether `holder` has lost often enough to reserve its keys, and may still do so.
    pub(crate) fn is_reserving(&self, holder: u64) -> bool {
        self.0.lock().get(&holder).is_some_and(Losses::may_reserve)
    }
}
