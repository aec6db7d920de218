//! Transactions that had a conflict on the same key retry one at a time, the oldest transaction first. If they
//! retried concurrently, all but one would lose again.
//!
//! The wait is part of the begin, so it serves remote clients too. Each node has its own queues, so at most one
//! retry from each node competes for a key. A transaction that loses again keeps its turn for its next attempt.
//! Otherwise every transaction in the queue would lose in turn to another node, and all would make reservations.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use ordino_format::{CommitId, Fingerprint, Version};
use ordino_sequencer::host::Host;
use parking_lot::Mutex;
use tokio::sync::oneshot;
use tokio::time::{Instant, sleep, timeout};

/// A turn that lasts longer than this is passed on. Its transaction may be idle, or may be waiting for a
/// transaction in the queue.
const LONGEST_TURN: Duration = Duration::from_secs(1);
/// How long a turn is kept between two attempts of its transaction.
const KEPT_FOR: Duration = Duration::from_millis(50);

/// A place in a queue: the snapshot of the transaction's first attempt, and a number that breaks ties.
type Place = (Version, u64);

#[derive(Default)]
pub(crate) struct Queues {
    table: Arc<Mutex<Table>>,
    /// The turns that are kept for a next attempt, by retry key, each with the attempt that lost.
    kept: Arc<Mutex<foldhash::HashMap<u64, (CommitId, Turn)>>>,
}

#[derive(Default)]
struct Table {
    arrivals: u64,
    /// A key has a queue only while some transaction has its turn.
    queues: foldhash::HashMap<Fingerprint, Queue>,
}

struct Queue {
    /// Whose turn it is, and since when.
    turn: (Place, Instant),
    waiting: BTreeMap<Place, oneshot::Sender<()>>,
}

impl Table {
    /// Ends the current turn at `key` if `should_end` says so, and starts the next turn.
    fn pass_on(&mut self, key: Fingerprint, should_end: impl FnOnce(&mut Queue) -> bool) {
        let Some(queue) = self.queues.get_mut(&key) else { return };
        if !should_end(queue) {
            return;
        }
        match queue.waiting.pop_first() {
            Some((place, start)) => {
                queue.turn = (place, Instant::now());
                let _ = start.send(());
            }
            None => drop(self.queues.remove(&key)),
        }
    }
}

impl Queues {
    /// Keeps the turn of the attempt `lost` for the next attempt that has this retry key.
    pub(crate) fn keep(&self, retry_key: u64, lost: CommitId, turn: Turn, host: &dyn Host) {
        let kept = Arc::clone(&self.kept);
        kept.lock().insert(retry_key, (lost, turn));
        host.spawn(Box::pin(async move {
            sleep(KEPT_FOR).await;
            let mut kept = kept.lock();
            if kept.get(&retry_key).is_some_and(|(id, _)| *id == lost) {
                kept.remove(&retry_key);
            }
        }));
    }

    /// Takes the turn that was kept for this retry key, if it is a turn at `key`.
    pub(crate) fn take_kept(&self, retry_key: u64, key: Fingerprint) -> Option<Turn> {
        self.kept.lock().remove(&retry_key).map(|(_, turn)| turn).filter(|turn| turn.key == key)
    }

    /// Waits for a turn at `key`. `since` is the snapshot of the transaction's first attempt.
    pub(crate) async fn wait(&self, key: Fingerprint, since: Version) -> Turn {
        let (start, mut started) = oneshot::channel();
        let turn = {
            let mut table = self.table.lock();
            table.arrivals += 1;
            let place = (since, table.arrivals);
            if let Some(queue) = table.queues.get_mut(&key) {
                queue.waiting.insert(place, start);
            } else {
                table
                    .queues
                    .insert(key, Queue { turn: (place, Instant::now()), waiting: BTreeMap::new() });
                let _ = start.send(());
            }
            Turn { table: Arc::clone(&self.table), key, place }
        };
        while timeout(LONGEST_TURN, &mut started).await.is_err() {
            self.table.lock().pass_on(key, |queue| queue.turn.1.elapsed() >= LONGEST_TURN);
        }
        turn
    }
}

/// A transaction's place in a queue, and then its turn. Dropping it leaves the queue.
pub(crate) struct Turn {
    table: Arc<Mutex<Table>>,
    key: Fingerprint,
    place: Place,
}

impl Drop for Turn {
    fn drop(&mut self) {
        self.table.lock().pass_on(self.key, |queue| {
            queue.waiting.remove(&self.place);
            queue.turn.0 == self.place
        });
    }
}
