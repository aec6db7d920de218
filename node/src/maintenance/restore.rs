//! Loading a backup into a repository that holds no data.
//!
//! # Invariants
//!
//! 1. From the first write to the last, the format row holds this restore's claim. No process joins a
//!    repository in that state, so half a restore is never served.
//! 2. Every write is guarded on the claim, and changes the claim. So a write applies once, however late or
//!    often it arrives. A store that goes back in time is noticed. A second restore replaces the claim and
//!    starts afresh, which stops the first restore.
//! 3. The last write founds a new cluster at the backup's version. Versions go on rising, and the stamps
//!    are new, so nothing from the old cluster can be mistaken for part of the new cluster.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use ordino_format::backup::{Entries, Entry};
use ordino_format::{
    Clock, Cluster, FormatVersion, Head, Index, NewCluster, RESTORING, Row, Version, Versioned,
};
use ordino_repository::{Condition, Key, Read, Repository, Space, Write, Written};
use ordino_sequencer::host::{Host, System};
use tokio::time::sleep;

use crate::error::{ErrorKind, Result};

/// How many times to try for the claim. An idle sequencer rewrites the head five times a second.
const TRIES: usize = 32;
/// How many times a write is resent while the repository is failing, and the pause before each resend.
const RESENDS: (u32, Duration) = (30, Duration::from_secs(1));
/// The rows, and their bytes, that are cleared away at a time.
const CLEARED: (u32, u32) = (1024, 4 << 20);

/// A restore under way.
pub struct Restore {
    repository: Arc<dyn Repository>,
    id: u64,
    writes: u64,
    version: Version,
}

impl Restore {
    /// Claims `repository` for restoring a backup of `version`. The repository may hold a cluster to which
    /// no key has ever been written, or an unfinished restore. If it holds anything else, the call fails
    /// and changes nothing.
    pub async fn start(repository: Arc<dyn Repository>, version: Version) -> Result<Self> {
        let mut restore = Self { repository, id: System.random(), writes: 0, version };
        for _ in 0..TRIES {
            if restore.try_to_claim().await? {
                return restore.clear().await.map(|()| restore);
            }
        }
        Err(ErrorKind::Unavailable.because("the target keeps changing; stop what is using it"))
    }

    async fn try_to_claim(&self) -> Result<bool> {
        let mut read = Head::search(Read::default().get(FormatVersion::key()));
        read.scans.extend([Space::Current, Space::History, Space::Log].map(|space| space.scan(1)));
        let view = self.repository.read(read).await?;

        let format = view.values.first().cloned().flatten();
        let is_unfinished = format.as_ref().is_some_and(|it| it.starts_with(RESTORING.as_bytes()));
        let is_empty = format.as_ref().is_none_or(|it| FormatVersion::from_row(it).is_ok())
            && view.pages.iter().skip(1).all(|page| page.rows.is_empty());
        if !is_empty && !is_unfinished {
            return Err(ErrorKind::Invalid.because(
                "the target holds data, and was left as it was; restore into an empty store, or another namespace",
            ));
        }
        let mut write = Write::default();
        write.guard(FormatVersion::key(), format.map_or(Condition::Absent, Condition::Equals));
        // Processes that are running on the store see it as emptied. They wait, and then rejoin.
        if let Some((head, row)) = Head::found_row(&view) {
            write.guard(head.clone(), Condition::Equals(row.clone())).delete(head);
        }
        write.delete(Cluster::row_key()).delete(Index::key()).delete(Clock::key());
        write.put(FormatVersion::key(), self.claim(0));
        Ok(self.repository.write(write).await? == Written::Applied)
    }

    /// Deletes what an earlier restore left.
    async fn clear(&mut self) -> Result<()> {
        let mut rest = Space::Current.scan(CLEARED.0);
        loop {
            let read = Read::default().scan(rest.clone()).budget(CLEARED.1);
            let rows = self.repository.read(read).await?.pages.pop().unwrap_or_default().rows;
            let Some((last, _)) = rows.last() else { return Ok(()) };
            rest = rest.from(last.clone());
            let mut write = Write::default();
            write.changes.extend(rows.into_iter().map(|(key, _)| (Space::Current.key(key), None)));
            self.write(write).await?;
        }
    }

    /// Adds keys. The new cluster's clock starts at 0, so the time that a key has left is its deadline.
    pub async fn load(&mut self, entries: Entries) -> Result<()> {
        let mut write = Write::default();
        for Entry { key, value, version, expiry } in entries {
            let row = Versioned { expiry, ..Versioned::new(version, Some(value)) };
            row.put(Versioned::current_key(&key), &mut write);
            expiry.iter().for_each(|expiry| expiry.put_index_row(&key, &mut write));
        }
        self.write(write).await
    }

    /// Opens the repository to nodes.
    pub async fn finish(self) -> Result<()> {
        let mut write = Cluster::first_rows(&System, NewCluster::default(), self.version);
        write.put(Cluster::restored_key(), Bytes::new());
        self.apply(write, Cluster::row_key()).await
    }

    fn claim(&self, writes: u64) -> Bytes {
        format!("{RESTORING}{:016x} {writes}", self.id).into()
    }

    async fn write(&mut self, mut write: Write) -> Result<()> {
        write.put(FormatVersion::key(), self.claim(self.writes + 1));
        self.apply(write, FormatVersion::key()).await?;
        self.writes += 1;
        Ok(())
    }

    /// `witness` names a row that `write` sets to a value that no other write uses. If the guard fails,
    /// that row shows whether an earlier copy of `write` was applied.
    async fn apply(&self, mut write: Write, witness: Key) -> Result<()> {
        write.guard(FormatVersion::key(), Condition::Equals(self.claim(self.writes)));
        let send = async || -> Result<bool> {
            if self.repository.write(write.clone()).await? == Written::Applied {
                return Ok(true);
            }
            let found = self.repository.read(Read::default().get(witness.clone())).await?;
            Ok(found.values.first() == write.changes.get(&witness))
        };
        let mut sent = send().await;
        for _ in 0..RESENDS.0 {
            if sent.as_ref().is_err_and(|error| error.kind() == ErrorKind::Unavailable) {
                sleep(RESENDS.1).await;
                sent = send().await;
            }
        }
        let why = "another restore has taken over the target, or the target has lost writes";
        sent?.then_some(()).ok_or_else(|| ErrorKind::Aborted.because(why))
    }
}
