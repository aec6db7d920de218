//! Keeping the claimers of one queue from picking the same job.

use std::collections::VecDeque;
use std::sync::{Arc, Weak};
use std::time::Duration;

use bytes::Bytes;
use ordino_format::Version;
use ordino_sequencer::host::Host;
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::Instant;

/// How long after a conflict the claimers pick at random.
const CONTENDED_FOR: Duration = Duration::from_millis(100);
/// They then choose among this many of the oldest jobs...
const CHOICES: usize = 4;
/// ...and this many more for each claim that their node has under way.
const CHOICES_PER_CLAIM: usize = 16;
/// How long a list of free jobs is used. A job that has come back is not on an older list.
const LIST_LASTS: Duration = Duration::from_millis(100);

type Table = Mutex<foldhash::HashMap<Bytes, Weak<Claimers>>>;

/// The queues that have claimers on this node.
pub(crate) struct AllClaimers {
    table: Arc<Table>,
    host: Arc<dyn Host>,
}

impl AllClaimers {
    pub(crate) fn new(host: Arc<dyn Host>) -> Self {
        Self { table: Arc::default(), host }
    }

    /// The claimers of the queue whose keys start with `prefix`.
    pub(crate) fn of(&self, prefix: &Bytes) -> Arc<Claimers> {
        let mut table = self.table.lock();
        table.get(prefix).and_then(Weak::upgrade).unwrap_or_else(|| {
            let (turn, put_back, state) = Default::default();
            let (home, host) = ((Arc::clone(&self.table), prefix.clone()), Arc::clone(&self.host));
            let new = Arc::new(Claimers { turn, put_back, state, home, host });
            table.insert(prefix.clone(), Arc::downgrade(&new));
            new
        })
    }
}

/// The claimers of one queue.
pub(crate) struct Claimers {
    /// Held by the one claimer that is waiting for a job. The others wait for this, in the order of their calls.
    pub(crate) turn: tokio::sync::Mutex<()>,
    /// Notified when a job is no longer picked, whether or not its claim was committed.
    pub(crate) put_back: Notify,
    state: Mutex<State>,
    home: (Arc<Table>, Bytes),
    host: Arc<dyn Host>,
}

#[derive(Default)]
struct State {
    /// The jobs that were free at the last scan and have not been picked since, oldest first.
    free: VecDeque<Bytes>,
    /// When that scan was made, and whether it reached the end of the queue.
    listed: Option<(Instant, bool)>,
    picked: foldhash::HashSet<Bytes>,
    /// The jobs that this node has claimed, with the versions of the claims. An older snapshot shows them as free.
    claimed: foldhash::HashMap<Bytes, Version>,
    last_conflict: Option<Instant>,
}

impl State {
    /// How many of the oldest jobs to choose from.
    fn choices(&self) -> usize {
        let is_contended = self.last_conflict.is_some_and(|at| at.elapsed() < CONTENDED_FOR);
        if is_contended { CHOICES + CHOICES_PER_CLAIM * self.picked.len() } else { 1 }
    }
}

impl Claimers {
    pub(crate) fn note_conflict(&self) {
        self.state.lock().last_conflict = Some(Instant::now());
    }

    /// How many free jobs a scan should look for. A busy queue gets a long list, which serves many claims.
    pub(crate) fn wanted(&self) -> usize {
        let state = self.state.lock();
        4 * (CHOICES_PER_CLAIM * state.picked.len()).max(state.choices()) + state.claimed.len()
    }

    /// Replaces the list with the jobs that are `free` at `snapshot`, and picks one of them.
    pub(crate) fn list_and_pick(
        self: &Arc<Self>,
        mut free: Vec<Bytes>,
        snapshot: Version,
        is_all: bool,
    ) -> Option<Picked> {
        let mut state = self.state.lock();
        state.claimed.retain(|_, version| *version > snapshot);
        free.retain(|job| !state.picked.contains(job) && !state.claimed.contains_key(job));
        (state.free, state.listed) = (free.into(), Some((Instant::now(), is_all)));
        self.take_one(&mut state)
    }

    /// Picks a job that was free a moment ago, unless the list has become too old or too short.
    pub(crate) fn pick(self: &Arc<Self>) -> Option<Picked> {
        let mut state = self.state.lock();
        let (listed_at, is_all) = state.listed?;
        let is_usable =
            listed_at.elapsed() < LIST_LASTS && (is_all || state.free.len() >= state.choices());
        is_usable.then(|| self.take_one(&mut state))?
    }

    fn take_one(self: &Arc<Self>, state: &mut State) -> Option<Picked> {
        let place =
            (self.host.random() as usize).checked_rem(state.choices().min(state.free.len()))?;
        let key = state.free.remove(place)?;
        state.picked.insert(key.clone());
        Some(Picked { claimers: Arc::clone(self), key })
    }
}

impl Drop for Claimers {
    fn drop(&mut self) {
        let (mut table, prefix) = (self.home.0.lock(), &self.home.1);
        if table.get(prefix).is_some_and(|entry| entry.strong_count() == 0) {
            table.remove(prefix);
        }
    }
}

/// A job that no other claimer on this node picks, until this is dropped.
pub(crate) struct Picked {
    claimers: Arc<Claimers>,
    /// The job's tagged key.
    pub(crate) key: Bytes,
}

impl Picked {
    pub(crate) fn note_claim(&self, version: Version) {
        self.claimers.state.lock().claimed.insert(self.key.clone(), version);
    }
}

impl Drop for Picked {
    fn drop(&mut self) {
        self.claimers.state.lock().picked.remove(&self.key);
        self.claimers.put_back.notify_waiters();
    }
}
