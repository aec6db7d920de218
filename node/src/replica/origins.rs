//! The commits of this node that are waiting for their verdicts.
//!
//! This module routes a verdict to the task that sent the request. That task registers its commit UUID here
//! and keeps the [`Ticket`]. Whichever task decides a record looks up the record's UUID, and calls
//! [`PendingCommit::notify`].

use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use dashmap::DashMap;
use ordino_format::{CommitId, Point};
use tokio::sync::Notify;

#[derive(Default)]
pub(crate) struct Origins(DashMap<CommitId, Arc<PendingCommit>, foldhash::fast::RandomState>);

/// The state that the task that sent a request shares with the task that decides it.
pub(crate) struct PendingCommit {
    /// The written keys, in order, with their values. They save the origin's cache from loading the values from
    /// the store.
    values: Vec<(Bytes, Bytes)>,
    committed: OnceLock<Point>,
    heard: Notify,
}

impl PendingCommit {
    pub(crate) fn value(&self, key: &[u8]) -> Option<&Bytes> {
        let place = self.values.binary_search_by(|(written, _)| written[..].cmp(key)).ok()?;
        Some(&self.values[place].1)
    }

    /// Tells the origin that the log has a record of its transaction. A commit must be in the commit queue
    /// by now, because the origin may acknowledge it at once.
    pub(crate) fn notify(&self, commit: Option<Point>) {
        if let Some(point) = commit {
            let _ = self.committed.set(point);
        }
        self.heard.notify_one();
    }
}

impl Origins {
    pub(crate) fn register(&self, id: CommitId, values: Vec<(Bytes, Bytes)>) -> Ticket<'_> {
        let origin =
            Arc::new(PendingCommit { values, committed: OnceLock::new(), heard: Notify::new() });
        self.0.insert(id, Arc::clone(&origin));
        Ticket { origins: self, id, origin }
    }

    pub(crate) fn find(&self, id: CommitId) -> Option<Arc<PendingCommit>> {
        self.0.get(&id).map(|origin| Arc::clone(origin.value()))
    }

    pub(crate) fn wake_all(&self) {
        let mut origins: Vec<_> =
            self.0.iter().map(|entry| (*entry.key(), Arc::clone(entry.value()))).collect();
        // In a fixed order, so that a simulation replays.
        origins.sort_unstable_by_key(|(id, _)| *id);
        origins.iter().for_each(|(_, origin)| origin.notify(None));
    }
}

/// A commit's place in [`Origins`], for as long as it runs.
pub(crate) struct Ticket<'a> {
    origins: &'a Origins,
    id: CommitId,
    origin: Arc<PendingCommit>,
}

impl Ticket<'_> {
    pub(crate) fn committed(&self) -> Option<Point> {
        self.origin.committed.get().copied()
    }

    /// Completes when the log has had a record of this transaction since the last call, or when the replica
    /// fails.
    pub(crate) async fn heard(&self) {
        self.origin.heard.notified().await;
    }
}

impl Drop for Ticket<'_> {
    fn drop(&mut self) {
        self.origins.0.remove(&self.id);
    }
}
