//! The records that are waiting to be sent, bounded by number and by size.

use std::sync::Arc;

use bytes::Bytes;
use ordino_format::limits::RECORD_BYTES;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};

/// The most records in the queue. When it is full, pushers wait.
const RECORDS: usize = 1024;
/// The most bytes in the queue. A record can stay queued after its commit has ended, so no other limit
/// covers these bytes.
const BYTES: usize = RECORD_BYTES + (16 << 20);

type Queued = (Bytes, OwnedSemaphorePermit);

pub(super) struct Pusher {
    records: mpsc::Sender<Queued>,
    room: Arc<Semaphore>,
}

/// The end that the records come out of.
pub struct Queue(mpsc::Receiver<Queued>);

pub(super) fn new() -> (Pusher, Queue) {
    let (records, waiting) = mpsc::channel(RECORDS);
    (Pusher { records, room: Arc::new(Semaphore::new(BYTES)) }, Queue(waiting))
}

fn size(record: &Bytes) -> u32 {
    record.len().min(BYTES) as u32
}

impl Pusher {
    pub(super) async fn push(&self, record: Bytes) {
        if let Ok(room) = Arc::clone(&self.room).acquire_many_owned(size(&record)).await {
            let _ = self.records.send((record, room)).await;
        }
    }

    pub(super) fn try_push(&self, record: Bytes) {
        if let Ok(room) = Arc::clone(&self.room).try_acquire_many_owned(size(&record)) {
            let _ = self.records.try_send((record, room));
        }
    }
}

impl Queue {
    pub(super) async fn recv(&mut self) -> Option<Bytes> {
        self.0.recv().await.map(|(record, _)| record)
    }

    pub(super) fn try_recv(&mut self) -> Option<Bytes> {
        self.0.try_recv().ok().map(|(record, _)| record)
    }
}

#[cfg(test)]
mod tests {
    use futures::FutureExt;

    use super::*;

    #[tokio::test]
    async fn a_large_record_waits_for_the_one_before() {
        let ((pusher, mut queue), largest) = (new(), Bytes::from(vec![0; RECORD_BYTES]));
        pusher.push(largest.clone()).await;
        assert!(pusher.push(largest.clone()).now_or_never().is_none());
        pusher.try_push(largest.clone());
        assert!(queue.try_recv().is_some() && queue.try_recv().is_none());
        assert!(pusher.push(largest).now_or_never().is_some());
    }
}
