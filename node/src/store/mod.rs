//! Reading *current*, *history* and write sets, and checking that the data comes from the log that the
//! replica follows.

pub(crate) mod expiry;
pub(crate) mod history;
pub(crate) mod locate;

use bytes::Bytes;
use ordino_format::{CommitId, Index, Piece, Row, Version, Versioned};
use ordino_repository::{Page, Read, View};

use crate::error::{Error, Result};
use crate::replica::follower::Follower;
use crate::replica::window::Fit;
use crate::replica::{Fault, Replica};

/// Reads the repository on behalf of one replica.
#[derive(Clone, Copy)]
pub(crate) struct StoreReader<'a> {
    pub(crate) follower: &'a Follower,
    pub(crate) replica: &'a Replica,
}

impl<'a> StoreReader<'a> {
    pub(crate) fn new(follower: &'a Follower, replica: &'a Replica) -> Self {
        Self { follower, replica }
    }

    /// Performs `read`, and reads the index row from the same view of the store.
    ///
    /// The result comes from the log that the replica follows. Its checkpoint is no older than the checkpoint
    /// that the replica knew when the call began. So the result includes every commit whose keys the cache
    /// had unpinned.
    pub(crate) async fn read(self, mut read: Read) -> Result<(Index, View)> {
        read.gets.insert(0, Index::key());
        loop {
            let known = self.replica.checkpoint();
            let mut view = self.follower.context.repository.read(read.clone()).await?;
            if view.values.first() == Some(&None) {
                // A missing index row means damage, unless the whole store has been emptied.
                self.sync().await?;
            }
            let index = Index::required(&Index::key(), view.values.first())?;
            view.values.remove(0);

            let mut fit = self.replica.fit(index.frontier());
            if fit == Fit::Ahead {
                self.sync().await?;
                fit = self.replica.fit(index.frontier());
            }
            if index.checkpoint.version < known || matches!(fit, Fit::Different | Fit::Ahead) {
                self.replica.fail(Fault::WentBack);
                self.follower.nudge();
            }
            self.replica.check()?;
            // `Behind` means that the read took so long that the replica can no longer check the stamp. The
            // loop then reads again.
            if fit == Fit::Same {
                return Ok((index, view));
            }
        }
    }

    /// Catches up with the log. Fails if the replica has failed by then.
    pub(crate) async fn sync(self) -> Result<()> {
        let synced = self.follower.sync().await;
        self.replica.check().and(synced.map(drop))
    }

    /// Waits until the indexer has folded the log up to `version`. The replica must have reached that
    /// version.
    pub(crate) async fn indexed(self, version: Version) -> Result<()> {
        loop {
            let progress = self.replica.progress();
            self.replica.check()?;
            if self.replica.checkpoint() >= version {
                return Ok(());
            }
            progress.await;
        }
    }

    /// The value of `key` at the checkpoint, and the version since which it has had that value.
    pub(crate) async fn current(self, key: &Bytes) -> Result<Versioned> {
        let row = Versioned::current_key(key);
        let (index, view) = self.read(Read::default().get(row.clone())).await?;
        Ok(Versioned::optional(&row, view.values.first())?.unwrap_or(absent(&index)))
    }

    /// Like [`current`](Self::current), for as many of the first `keys` as fit in about 1 MiB.
    pub(crate) async fn first_current(self, keys: &[&Bytes]) -> Result<Vec<Versioned>> {
        let mut read = Read::default().budget(1 << 20);
        read.gets.extend(keys.iter().map(|key| Versioned::current_key(key)));
        let (index, view) = self.read(read.clone()).await?;
        let found = |(key, row)| Ok(Versioned::optional(key, Some(row))?.unwrap_or(absent(&index)));
        read.gets.iter().zip(&view.values).map(found).collect()
    }

    /// Reads one piece of a write set. `None` means that the write set has been folded by now. It never means
    /// that the keys are absent.
    pub(crate) async fn piece(self, id: CommitId, number: u32) -> Result<Option<Piece>> {
        let key = Piece::key(id, number);
        let view = self.follower.context.repository.read(Read::default().get(key.clone())).await?;
        Ok(Piece::optional(&key, view.values.first())?)
    }
}

/// The result for a key with no row. The key may have had a tombstone that was collected, so it is known to
/// be absent only from the horizon on.
fn absent(index: &Index) -> Versioned {
    Versioned::new(index.horizon, None)
}

/// For a read whose scans each ask for one row, returns the pages of the scans that fit in the read's budget.
/// There is at least one such page.
pub(crate) fn pages_within_budget(view: &View) -> impl Iterator<Item = &Page> {
    view.pages.iter().take_while(|page| !(page.more && page.rows.is_empty()))
}

pub(crate) fn check_retained(index: &Index, version: Version) -> Result<()> {
    if version >= index.horizon {
        return Ok(());
    }
    Err(Error::too_old(format_args!("version {version}"), index.horizon))
}
