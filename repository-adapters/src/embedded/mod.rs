//! Stores that live in this process. They differ only in their engine: see [`Engine`].

#[cfg(feature = "file")]
mod fjall;
#[cfg(feature = "file")]
mod fjall_journal;
mod journal;
mod memory;
#[cfg(feature = "rocksdb")]
mod rocksdb;
#[cfg(feature = "rocksdb")]
mod rocksdb_journal;
mod state;
mod writer;

use std::path::Path;
use std::sync::Arc;
use std::thread::{self, JoinHandle};

use async_trait::async_trait;
use parking_lot::RwLock;
use tokio::sync::{mpsc, oneshot};
use tokio::task::spawn_blocking;

#[cfg(feature = "file")]
pub(crate) use self::fjall::Fjall;
pub(crate) use self::memory::Memory;
#[cfg(feature = "rocksdb")]
pub(crate) use self::rocksdb::RocksDb;
use self::state::{Changes, State};
use self::writer::{Job, Slot, Writer};
use crate::{Error, Finding, Read, Repository, View, Write, Written};

/// How many writes may queue for the writer thread. Further callers wait for room in the queue.
const QUEUED_WRITES: usize = 256;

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

    /// After an error, the engine is closed and opened again before the next batch.
    fn apply(&self, changes: Changes) -> Result<(), Error>;
}

/// Runs an engine off the async threads.
pub(crate) struct Embedded<E> {
    engine: Slot<E>,
    // Dropped before `_writer`, which waits for the thread to see the channel close.
    jobs: mpsc::Sender<Job>,
    _writer: JoinOnDrop,
}

impl<E: Engine> Embedded<E> {
    pub(crate) async fn open(path: &Path, purpose: Purpose) -> Result<Self, Error> {
        let opening = path.to_owned();
        let engine = spawn_blocking(move || E::open(&opening, purpose))
            .await
            .map_err(Error::misconfigured)??;
        let engine = Arc::new(RwLock::new(Ok(engine)));
        let (jobs, queue) = mpsc::channel(QUEUED_WRITES);
        let path = std::path::absolute(path).unwrap_or(path.to_owned());
        let writer = Writer { engine: Arc::clone(&engine), jobs: queue, path, purpose };
        let writer = thread::Builder::new().name("ordino-writer".into()).spawn(|| writer.run());
        Ok(Self { engine, jobs, _writer: JoinOnDrop(Some(writer.map_err(Error::unavailable)?)) })
    }
}

#[async_trait]
impl<E: Engine> Repository for Embedded<E> {
    async fn read(&self, read: Read) -> Result<View, Error> {
        let engine = Arc::clone(&self.engine);
        let view = spawn_blocking(move || match &*engine.read() {
            Ok(engine) => state::answer(&engine.snapshot(), &read),
            Err(closed) => Err(closed.clone()),
        });
        view.await.map_err(Error::unavailable)?
    }

    async fn write(&self, write: Write) -> Result<Written, Error> {
        const STOPPED: &str = "the store's writer has failed";
        let (reply, written) = oneshot::channel();
        self.jobs.send((write, reply)).await.map_err(|_| Error::unavailable(STOPPED))?;
        written.await.map_err(|_| Error::uncertain(STOPPED))?
    }

    async fn check_settings(&self) -> Result<Vec<Finding>, Error> {
        Ok(vec![
            Finding::good(Finding::DURABILITY, "every write is synced before it is visible"),
            Finding::note(Finding::STANDBY, "the data is on one disk, so take regular backups"),
        ])
    }
}

/// Joins the writer thread, so that the store's files are closed by the time the store is dropped.
struct JoinOnDrop(Option<JoinHandle<()>>);

impl Drop for JoinOnDrop {
    fn drop(&mut self) {
        let _ = self.0.take().map(JoinHandle::join);
    }
}

/// The error for a directory that is locked.
fn in_use() -> Error {
    Error::misconfigured(
        "it is already open, in this or another process; to share it, serve it with `ordino store` and use store://HOST:PORT",
    )
}

/// Refuses a directory that holds unrelated files. An engine's own directory always has one of
/// `markers`.
fn check_directory(path: &Path, markers: &[&str]) -> Result<(), Error> {
    match path.read_dir() {
        Ok(entries) => {
            // A freshly formatted volume has `lost+found`.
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
