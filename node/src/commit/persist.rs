//! Making write sets durable. Write sets that arrive during one call of the repository share the next call.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use ordino_repository::{Repository, Space, Write};
use ordino_sequencer::host::let_others_join;
use tokio::sync::{Mutex, mpsc, oneshot};
use tokio::time::timeout;

use crate::error::{Error, Result};

/// The capacity of the queue of write sets. When the queue is full, commits wait for room.
const QUEUED: usize = 4096;
/// A call takes no further write set once it has this many bytes.
const GROUP_BYTES: usize = 2 << 20;
/// After a failed write, how often the node tries a test write if it has no commit to persist.
const PROBE: Duration = Duration::from_secs(1);

type Job = (Write, oneshot::Sender<Result<()>>);

pub(crate) struct Persister {
    jobs: mpsc::Sender<Job>,
    /// Held by the task that runs [`run`](Self::run), and taken again if that task starts again.
    queue: Mutex<mpsc::Receiver<Job>>,
    failing: AtomicBool,
}

impl Persister {
    pub(crate) fn new() -> Self {
        let (jobs, queue) = mpsc::channel(QUEUED);
        Self { jobs, queue: Mutex::new(queue), failing: AtomicBool::new(false) }
    }

    /// Whether the last write worked.
    pub(crate) fn is_healthy(&self) -> bool {
        !self.failing.load(Ordering::Relaxed)
    }

    /// Takes note that another task's write has failed. The persister then probes the store until it can write.
    pub(super) fn note_failure(&self) {
        self.failing.store(true, Ordering::Relaxed);
    }

    pub(super) async fn persist(&self, write_set: Write) -> Result<()> {
        let (reply, persisted) = oneshot::channel();
        let _ = self.jobs.send((write_set, reply)).await;
        persisted.await.map_err(|_| Error::task_stopped())?
    }

    pub(crate) async fn run(&self, repository: &dyn Repository) {
        let mut queue = self.queue.lock().await;
        loop {
            let (mut group, mut replies, mut bytes) = (Write::default(), Vec::new(), 0);
            let mut next = timeout(PROBE, queue.recv()).await.ok().flatten();
            let_others_join().await;
            while let Some((write_set, reply)) = next {
                if !reply.is_closed() {
                    bytes += write_set.bytes();
                    group.changes.extend(write_set.changes);
                    replies.push(reply);
                }
                next = if bytes < GROUP_BYTES { queue.try_recv().ok() } else { None };
            }
            if group.changes.is_empty() {
                if self.is_healthy() {
                    continue;
                }
                // An unhealthy node is sent no work, so it must find out for itself that it can write again.
                group.delete(Space::WriteSets.key("probe"));
            }
            let written = repository.write(group).await.map(drop).map_err(Error::from);
            self.failing.store(written.is_err(), Ordering::Relaxed);
            for reply in replies {
                let _ = reply.send(written.clone());
            }
        }
    }
}
