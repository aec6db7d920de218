//! `file:`, a directory kept by `fjall`, a log-structured merge tree in pure Rust.

use std::ops::Range;
use std::path::Path;

use bytes::Bytes;
use fjall::{Database, Keyspace, KeyspaceCreateOptions, PersistMode, Readable, Snapshot};

use super::state::{Changes, Rows, State};
use super::{Engine, Purpose, check_directory, in_use};
use crate::Error;

pub(crate) struct Fjall {
    rows: Keyspace,
    database: Database,
}

impl Engine for Fjall {
    fn open(path: &Path, _: Purpose) -> Result<Self, Error> {
        check_directory(path, &["keyspaces"])?;
        let failed = |error| match error {
            fjall::Error::Locked => in_use(),
            error => Error::misconfigured(describe(error)),
        };
        let database = Database::builder(path).open().map_err(failed)?;
        let rows = database.keyspace("rows", KeyspaceCreateOptions::default).map_err(failed)?;
        Ok(Self { rows, database })
    }

    fn snapshot(&self) -> impl State {
        (self.database.snapshot(), &self.rows)
    }

    fn apply(&self, changes: Changes) -> Result<(), Error> {
        // The journal is synced before the batch becomes visible to snapshots.
        let mut batch = self.database.batch().durability(Some(PersistMode::SyncData));
        for (key, value) in changes {
            match value {
                Some(value) => batch.insert(&self.rows, key, &value[..]),
                None => batch.remove(&self.rows, key),
            }
        }
        batch.commit().map_err(|error| Error::uncertain(describe(error)))
    }
}

impl State for (Snapshot, &Keyspace) {
    fn get(&self, key: &[u8]) -> Result<Option<Bytes>, Error> {
        let value = self.0.get(self.1, key).map_err(|error| Error::unavailable(describe(error)))?;
        Ok(value.map(Bytes::from_owner))
    }

    fn scan(&self, range: Range<Vec<u8>>, reverse: bool) -> Rows<'_> {
        let rows = self.0.range(self.1, range).map(|row| match row.into_inner() {
            Ok((key, value)) => Ok((Bytes::from_owner(key), Bytes::from_owner(value))),
            Err(error) => Err(Error::unavailable(describe(error))),
        });
        if reverse { Box::new(rows.rev()) } else { Box::new(rows) }
    }
}

/// `fjall` displays its errors as debug output, which buries the one that users meet most.
fn describe(error: fjall::Error) -> String {
    match error {
        fjall::Error::Io(error) => error.to_string(),
        error => error.to_string(),
    }
}
