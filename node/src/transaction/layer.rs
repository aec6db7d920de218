//! The calls for a layer, which is another data model that keeps its keys under tags of its own. etcd's API is a
//! layer. Not a public API.
//!
//! A layer's reads ignore the transaction's own writes.

use std::sync::Arc;

use bytes::Bytes;
use ordino_api::Entry;
use ordino_format::{KeyRange, Lifetime};

use crate::commit::conflict_set::Conflicts;
use crate::error::Result;
use crate::keys::{check_write, just_after};
use crate::replica::Lineage;
use crate::replica::cache::entry::untag;
use crate::transaction::reader::Reader;
use crate::transaction::{Doubt, Transaction};

#[doc(hidden)]
impl Transaction {
    /// The lineage of the transaction's snapshot.
    pub fn lineage(&self) -> Lineage {
        self.reader.replica.lineage
    }

    /// Reads a tagged key at the snapshot. The key joins the conflict set.
    pub async fn read_tagged(&mut self, key: &Bytes) -> Result<Option<Entry>> {
        let found = self.peek_tagged(key).await?;
        self.depend_on_tagged(key);
        Ok(found)
    }

    /// Reads a tagged key at the snapshot. Nothing checks this read, even if the snapshot is stale.
    pub async fn peek_tagged(&mut self, key: &Bytes) -> Result<Option<Entry>> {
        self.check()?;
        self.reader.gets += 1;
        let (version, value) = match self.reader.cached(untag(key)) {
            Some(found) => found,
            None if self.is_in_a_cached_gap(key) => return Ok(None),
            None => Box::pin(self.reader.load(key.clone())).await?,
        };
        Ok(value.map(|value| Entry::new(key.clone(), value.into(), version.0)))
    }

    /// Whether a range that the cache holds completely shows that `key` is absent.
    fn is_in_a_cached_gap(&self, key: &Bytes) -> bool {
        let Reader { replica, snapshot: Some(snapshot), .. } = &self.reader else { return false };
        let range = KeyRange { start: key.clone(), end: just_after(key) };
        let page = replica.cache.scan(snapshot, (&range, false), (1, usize::MAX), false);
        page.is_some_and(|page| page.entries.is_empty())
    }

    /// Writes a layer's tagged key, on `lease` if that is given. `None` is a delete.
    pub fn write_layer(
        &mut self,
        key: Bytes,
        value: Option<Bytes>,
        lease: Option<u64>,
    ) -> Result<()> {
        self.check_new_write("etcd's calls")?;
        check_write(untag(&key).1, value.as_deref())?;
        self.write_tagged(key, value, lease.map_or(Lifetime::Unlimited, Lifetime::Lease))
    }

    /// Gives an optimistic transaction a strict snapshot, and forgets what it has read. Returns false, and does
    /// nothing, if the snapshot is strict already or the transaction has written.
    pub async fn restart_strictly(&mut self) -> Result<bool> {
        if !self.may_be_stale() || !self.writes.is_empty() {
            return Ok(false);
        }
        let (follower, replica) =
            (Arc::clone(&self.reader.follower), Arc::clone(&self.reader.replica));
        Box::pin(follower.context.with_timeout("reading the log", follower.sync())).await?;
        replica.check()?;
        self.reader = Reader::new(follower, replica);
        self.reads.iter_mut().for_each(|reads| *reads = Conflicts::default());
        (self.doubt, self.checked) = (Doubt::None, Some(self.reader.point.version));
        Ok(true)
    }
}
