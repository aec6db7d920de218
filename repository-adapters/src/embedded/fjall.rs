//! `file:`, a directory kept by `fjall`, a log-structured merge tree in pure Rust.

use std::fs::{File, TryLockError};
use std::ops::Range;
use std::path::Path;
use std::time::Duration;

use bytes::Bytes;
use fjall::{
    AbstractTree, Database, Keyspace, KeyspaceCreateOptions, LsmError, PersistMode, Readable,
    Snapshot,
};
use parking_lot::Mutex;

use super::fjall_journal::FjallJournal;
use super::state::{Changes, Rows, State};
use super::{Engine, Purpose, check_directory, in_use, journal};
use crate::{Error, ErrorKind, FileUse};

pub(crate) struct Fjall {
    /// The state after the last batch. A snapshot that is taken during a commit can see part of the
    /// batch, if a flush ends just then. So only the writer takes snapshots, between its commits.
    committed: Mutex<Snapshot>,
    rows: Keyspace,
    database: Database,
}

impl Engine for Fjall {
    fn open(path: &Path, _: Purpose) -> Result<Self, Error> {
        check_directory(path, &["keyspaces"])?;
        check_journal(path)?;
        let failed = |error| match error {
            fjall::Error::Locked => in_use(),
            error => describe(error, ErrorKind::Misconfigured),
        };
        let builder = Database::builder(path).max_cached_files(Some(FileUse::Store.limit()));
        let database = builder.open().map_err(failed)?;
        let rows = database.keyspace("rows", KeyspaceCreateOptions::default).map_err(failed)?;
        Ok(Self { committed: Mutex::new(database.snapshot()), rows, database })
    }

    fn snapshot(&self) -> impl State {
        (self.committed.lock().clone(), &self.rows)
    }

    fn apply(&self, changes: Changes) -> Result<(), Error> {
        self.wait_for_flushes()?;
        // The journal is synced before the batch becomes visible to snapshots.
        let mut batch = self.database.batch().durability(Some(PersistMode::SyncData));
        for (key, value) in changes {
            match value {
                Some(value) => batch.insert(&self.rows, key, &value[..]),
                None => batch.remove(&self.rows, key),
            }
        }
        batch.commit().map_err(|error| Error::uncertain(describe(error, ErrorKind::Uncertain)))?;
        *self.committed.lock() = self.database.snapshot();
        Ok(())
    }
}

impl Fjall {
    /// A `fjall` commit blocks when 4 memtables or 30 runs are queued. It blocks for ever if the
    /// background thread that processes them has failed. So wait here, at lower thresholds, where a
    /// failure is noticed.
    fn wait_for_flushes(&self) -> Result<(), Error> {
        while self.rows.sealed_memtable_count() >= 2 || self.rows.tree.l0_run_count() >= 25 {
            let health = self.database.persist(PersistMode::Buffer);
            health.map_err(|error| describe(error, ErrorKind::Unavailable))?;
            std::thread::sleep(Duration::from_millis(5));
        }
        Ok(())
    }
}

/// Refuses a damaged journal, and cuts off a torn last write. `fjall` would refuse some torn writes.
fn check_journal(directory: &Path) -> Result<(), Error> {
    let lock = File::open(directory.join("lock")).ok();
    if let Some(Err(TryLockError::WouldBlock)) = lock.as_ref().map(File::try_lock) {
        // A process that is ending may still hold it.
        std::thread::sleep(Duration::from_millis(200));
        lock.as_ref().map(File::try_lock).transpose().map_err(|_| in_use())?;
    }
    let checked = journal::check::<FjallJournal>(directory).and_then(|torn| {
        torn.iter().try_for_each(|tail| {
            let file = File::options().write(true).open(&tail.path);
            let cut = file.and_then(|file| file.set_len(tail.good_bytes).and(file.sync_all()));
            cut.map_err(|error| Error::misconfigured(error).context(tail.path.display()))
        })
    });
    // Closing the file would not release the lock while a child process that is being started shares
    // the file.
    let _ = lock.as_ref().map(File::unlock);
    checked
}

impl State for (Snapshot, &Keyspace) {
    fn get(&self, key: &[u8]) -> Result<Option<Bytes>, Error> {
        let value = self.0.get(self.1, key).map_err(|it| describe(it, ErrorKind::Unavailable))?;
        Ok(value.map(Bytes::from_owner))
    }

    fn scan(&self, range: Range<Vec<u8>>, reverse: bool) -> Rows<'_> {
        let rows = self.0.range(self.1, range).map(|row| match row.into_inner() {
            Ok((key, value)) => Ok((Bytes::from_owner(key), Bytes::from_owner(value))),
            Err(error) => Err(describe(error, ErrorKind::Unavailable)),
        });
        if reverse { Box::new(rows.rev()) } else { Box::new(rows) }
    }
}

/// Converts `error` to an error of kind `usual`, unless a file is damaged. `fjall` displays its errors
/// as debug output, which makes the most common errors hard to read.
fn describe(error: fjall::Error, usual: ErrorKind) -> Error {
    match error {
        fjall::Error::Io(error) | fjall::Error::Storage(LsmError::Io(error)) => {
            Error::new(usual, error)
        }
        fjall::Error::Poisoned => Error::new(usual, "a write to the disk has failed"),
        fjall::Error::Storage(LsmError::InvalidVersion(_)) => Error::new(usual, error),
        fjall::Error::Storage(_)
        | fjall::Error::JournalRecovery(_)
        | fjall::Error::Decompress(_) => Error::corrupt(format_args!(
            "a file of the store is damaged ({error}); restore a backup"
        )),
        error => Error::new(usual, error),
    }
}
