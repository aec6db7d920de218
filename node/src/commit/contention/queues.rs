//! Transactions that had a conflict on the same key retry one at a time, in the order in which they lost.
//! If they retried concurrently, all but one would lose again.

use std::time::Duration;

use ordino_format::Fingerprint;
use tokio::sync::{Mutex, MutexGuard};
use tokio::time::timeout;

/// Keys share this many queues.
const QUEUES: usize = 1024;
/// The longest wait for a turn. The transaction ahead may be slow, or may be waiting for this transaction.
const LONGEST_WAIT: Duration = Duration::from_secs(1);

pub(crate) struct Queues(Box<[Mutex<()>]>);

impl Default for Queues {
    fn default() -> Self {
        Self((0..QUEUES).map(|_| Mutex::new(())).collect())
    }
}

impl Queues {
    /// Waits for a turn at `key`. `None` if that takes too long.
    pub(crate) async fn turn(&self, key: &[u8]) -> Option<MutexGuard<'_, ()>> {
        timeout(LONGEST_WAIT, self.0[Fingerprint::of(key).bucket(QUEUES)].lock()).await.ok()
    }
}
