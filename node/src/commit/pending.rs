//! The commits of this node that are waiting for their verdicts.

use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use dashmap::DashMap;
use tokio::sync::Notify;

use crate::{CommitId, Point};

#[derive(Default)]
pub(crate) struct Pending(DashMap<CommitId, Arc<Origin>, foldhash::fast::RandomState>);

/// What whoever decides a record needs from the task that sent it.
pub(crate) struct Origin {
    /// In the order of the request's writes: the origin's cache need not load them back.
    pub(crate) values: Vec<Option<Bytes>>,
    committed: OnceLock<Point>,
    heard: Notify,
}

impl Origin {
    /// Tells the origin of a record of its transaction. A commit must be in the commit queue by
    /// now, because the origin may acknowledge it at once.
    pub(crate) fn hear(&self, commit: Option<Point>) {
        if let Some(point) = commit {
            let _ = self.committed.set(point);
        }
        self.heard.notify_one();
    }
}

impl Pending {
    pub(super) fn register(&self, id: CommitId, values: Vec<Option<Bytes>>) -> Ticket<'_> {
        let origin = Arc::new(Origin { values, committed: OnceLock::new(), heard: Notify::new() });
        self.0.insert(id, Arc::clone(&origin));
        Ticket { pending: self, id, origin }
    }

    pub(crate) fn origin(&self, id: CommitId) -> Option<Arc<Origin>> {
        self.0.get(&id).map(|origin| Arc::clone(origin.value()))
    }

    pub(crate) fn wake_all(&self) {
        let mut origins: Vec<_> =
            self.0.iter().map(|entry| (*entry.key(), Arc::clone(entry.value()))).collect();
        // In a fixed order, so that a simulation replays.
        origins.sort_unstable_by_key(|(id, _)| *id);
        origins.iter().for_each(|(_, origin)| origin.hear(None));
    }
}

/// A commit's place in [`Pending`], for as long as it runs.
pub(super) struct Ticket<'a> {
    pending: &'a Pending,
    id: CommitId,
    origin: Arc<Origin>,
}

impl Ticket<'_> {
    pub(super) fn committed(&self) -> Option<Point> {
        self.origin.committed.get().copied()
    }

    /// Completes when the log has had a record of this transaction since the last call.
    pub(super) async fn heard(&self) {
        self.origin.heard.notified().await;
    }
}

impl Drop for Ticket<'_> {
    fn drop(&mut self) {
        self.pending.0.remove(&self.id);
    }
}
