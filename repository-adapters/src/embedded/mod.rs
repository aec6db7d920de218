//! Stores that live in this process. They share all but the engine: see [`Engine`].

mod fjall;
mod memory;
#[cfg(feature = "rocksdb")]
mod rocksdb;
mod state;

use std::path::Path;
use std::sync::Arc;
use std::thread::{self, JoinHandle};

use async_trait::async_trait;
use parking_lot::RwLock;
use tokio::sync::{mpsc, oneshot};
use tokio::task::spawn_blocking;

pub(crate) use self::fjall::Fjall;
pub(crate) use self::memory::Memory;
#[cfg(feature = "rocksdb")]
pub(crate) use self::rocksdb::RocksDb;
use self::state::{Changes, State};
use crate::{Error, Read, Repository, View, Write, Written};

/// Writes that may wait for the writer thread before callers have to.
const QUEUED_WRITES: usize = 256;
/// A group takes no further write once it has this many bytes.
const GROUP_BYTES: usize = 4 << 20;

/// What a store is opened for.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Purpose {
    Serving,
    /// Keys come in order and are not read back, so buffers and caches would gain nothing.
    Loading,
}

/// An ordered key-value library with snapshots and synced batches. Its calls may block.
pub(crate) trait Engine: Sized + Send + Sync + 'static {
    fn open(path: &Path, purpose: Purpose) -> Result<Self, Error>;

    /// The state after the last batch that is durable.
    fn snapshot(&self) -> impl State;

    fn apply(&self, changes: Changes) -> Result<(), Error>;
}

type Job = (Write, oneshot::Sender<Result<Written, Error>>);

/// Runs an engine off the async threads. One thread does all writes, which makes guards atomic and
/// lets the writes that arrive during a sync share the next.
pub(crate) struct Embedded<E> {
    /// The writer thread takes it out at its end: a read that was given up on may still be running.
    engine: Arc<RwLock<Option<E>>>,
    // Dropped before `_writer`, which waits for the thread to see the channel close.
    jobs: mpsc::Sender<Job>,
    _writer: JoinOnDrop,
}

impl<E: Engine> Embedded<E> {
    pub(crate) async fn open(path: &Path, purpose: Purpose) -> Result<Self, Error> {
        let path = path.to_owned();
        let engine = spawn_blocking(move || E::open(&path, purpose))
            .await
            .map_err(Error::misconfigured)??;
        let engine = Arc::new(RwLock::new(Some(engine)));
        let (jobs, queue) = mpsc::channel(QUEUED_WRITES);
        let writer = thread::Builder::new().name("ordino-writer".into()).spawn({
            let engine = Arc::clone(&engine);
            move || {
                engine.read().as_ref().inspect(|engine| write_groups(*engine, queue));
                engine.write().take();
            }
        });
        Ok(Self { engine, jobs, _writer: JoinOnDrop(Some(writer.map_err(Error::unavailable)?)) })
    }
}

#[async_trait]
impl<E: Engine> Repository for Embedded<E> {
    async fn read(&self, read: Read) -> Result<View, Error> {
        let engine = Arc::clone(&self.engine);
        let view = spawn_blocking(move || match &*engine.read() {
            Some(engine) => state::answer(&engine.snapshot(), &read),
            None => Err(Error::unavailable("the store is closed")),
        });
        view.await.map_err(Error::unavailable)?
    }

    async fn write(&self, write: Write) -> Result<Written, Error> {
        const STOPPED: &str = "the store's writer thread has stopped";
        let (reply, written) = oneshot::channel();
        self.jobs.send((write, reply)).await.map_err(|_| Error::unavailable(STOPPED))?;
        written.await.map_err(|_| Error::uncertain(STOPPED))?
    }
}

fn write_groups(engine: &impl Engine, mut queue: mpsc::Receiver<Job>) {
    while let Some(first) = queue.blocking_recv() {
        let (mut changes, mut replies, mut bytes) = (Changes::new(), Vec::new(), 0);
        let (snapshot, mut next) = (engine.snapshot(), Some(first));
        while let Some((write, reply)) = next {
            bytes += write.bytes();
            replies.push((reply, state::stage(&snapshot, &mut changes, write)));
            next = if bytes < GROUP_BYTES { queue.try_recv().ok() } else { None };
        }
        // Refusals wait too: one may rest on a change of this group.
        let synced = if changes.is_empty() { Ok(()) } else { engine.apply(changes) };
        for (reply, staged) in replies {
            let _ = reply.send(synced.clone().and(staged));
        }
    }
}

/// Makes sure that the store's files are free again once it is dropped.
struct JoinOnDrop(Option<JoinHandle<()>>);

impl Drop for JoinOnDrop {
    fn drop(&mut self) {
        let _ = self.0.take().map(JoinHandle::join);
    }
}

/// The error for a directory that another process holds.
fn in_use() -> Error {
    Error::misconfigured(
        "another process has it open; to share it, serve it with `ordino store` and use store://HOST:PORT",
    )
}

/// Keeps an engine from scattering its files among someone else's: it always has one of `markers`.
fn check_directory(path: &Path, markers: &[&str]) -> Result<(), Error> {
    match path.read_dir() {
        Ok(entries) => {
            // A freshly formatted volume has this one.
            let mut others = entries.flatten().filter(|entry| entry.file_name() != "lost+found");
            if others.next().is_none() || markers.iter().any(|it| path.join(it).exists()) {
                return Ok(());
            }
            Err(Error::misconfigured("the directory holds other files, and no store of this kind"))
        }
        Err(error) if error.kind() == std::io::ErrorKind::NotFound => Ok(()),
        Err(error) => Err(Error::misconfigured(error)),
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
    use std::time::Duration;

    use super::*;

    static IS_READING: AtomicBool = AtomicBool::new(false);
    static IS_CLOSED: AtomicBool = AtomicBool::new(false);

    struct Slow;

    impl Engine for Slow {
        fn open(_: &Path, _: Purpose) -> Result<Self, Error> {
            Ok(Self)
        }

        fn snapshot(&self) -> impl State {
            IS_READING.store(true, SeqCst);
            thread::sleep(Duration::from_millis(200));
            std::collections::BTreeMap::new()
        }

        fn apply(&self, _: Changes) -> Result<(), Error> {
            Ok(())
        }
    }

    impl Drop for Slow {
        fn drop(&mut self) {
            IS_CLOSED.store(true, SeqCst);
        }
    }

    #[tokio::test]
    async fn a_read_that_was_given_up_on_does_not_keep_the_files_open() {
        let store = Embedded::<Slow>::open(Path::new(""), Purpose::Serving).await.unwrap();
        while !IS_READING.load(SeqCst) {
            let _ =
                tokio::time::timeout(Duration::from_millis(20), store.read(Read::default())).await;
        }
        drop(store);
        assert!(IS_CLOSED.load(SeqCst));
    }
}
