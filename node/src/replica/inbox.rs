//! The published batches that wait for their verdicts.
//!
//! The link queues each batch, wakes one waiting commit, and then decides the queue itself. A batch leaves the
//! queue only once it is decided. So if the link's thread is paused at any point outside the replica's lock, the
//! waiting commit finishes the work. Deciding a batch twice is harmless, because a replica skips the records
//! that it already has.

use std::collections::VecDeque;
use std::sync::Arc;

use ordino_format::Batch;
use parking_lot::Mutex;
use tokio::sync::Notify;

#[derive(Default)]
pub(crate) struct Inbox {
    batches: Mutex<VecDeque<Arc<Batch>>>,
    arrived: Notify,
}

impl Inbox {
    pub(crate) fn push(&self, batch: Batch) {
        self.batches.lock().push_back(Arc::new(batch));
        self.arrived.notify_one();
    }

    /// Completes, for one of the tasks that wait here, when a batch has been queued.
    pub(crate) async fn arrived(&self) {
        self.arrived.notified().await;
    }

    /// Calls `decide` on each queued batch, oldest first, until the queue is empty.
    pub(crate) fn drain(&self, mut decide: impl FnMut(&Batch)) {
        while let Some(batch) = self.oldest() {
            decide(&batch);
            self.batches.lock().pop_front_if(|oldest| Arc::ptr_eq(oldest, &batch));
        }
    }

    fn oldest(&self) -> Option<Arc<Batch>> {
        self.batches.lock().front().cloned()
    }
}
