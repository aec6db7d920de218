//! Revisions, and how they are skipped.
//!
//! A commit's revision is its version plus an offset. The current revision is the revision of the last commit
//! that wrote [`LAST_CHANGE`]. So other commits leave gaps between revisions, and never change the current one.
//!
//! A skip raises the offset, and compacts everything before itself. Each key keeps the offset that it was written
//! with, so its revisions do not change.

use bytes::Bytes;
use ordino_format::etcd::{CopyState, LAST_CHANGE, Numbering, Summary};
use ordino_format::{decode, encode};
use ordino_node::internals::Lineage;
use ordino_node::{Begin, Node, Transaction};

use crate::error::{Error, Result};

/// The least that a skip adds to the current revision.
const LEAST_SKIP: i64 = 1_000_000_000;
/// A clock that claims more microseconds than this is wrong.
const LATEST_TIME: u64 = 1 << 60;

/// The revisions as of one version of the log.
#[derive(Clone, Copy)]
pub(crate) struct Revisions {
    pub(crate) version: u64,
    pub(crate) lineage: Lineage,
    pub(crate) current: i64,
    /// The oldest revision that a compaction or a skip has left.
    pub(crate) compacted: i64,
    pub(crate) numbering: Numbering,
    /// The version that stored the numbering, if any has.
    pub(crate) numbered_at: Option<u64>,
}

impl Revisions {
    /// The numbering joins the conflict set. The current revision does not, or all writes would conflict.
    pub(crate) async fn read(txn: &mut Transaction) -> Result<Self> {
        let (lineage, stored) = (txn.lineage(), txn.read_tagged(&Numbering::KEY).await?);
        let numbering = match &stored {
            Some(entry) => decode(&entry.value).ok_or_else(|| Error::undecodable(&entry.key))?,
            // As in etcd, an empty store is at revision 1.
            None => {
                Numbering { cluster: lineage.cluster, offset: 1, compacted: Some(-1), copy: None }
            }
        };
        let (last_change, numbered_at) = (last_change(txn).await?, stored.map(|it| it.version));
        let revision = |version| numbering.offset.saturating_add_unsigned(version);
        Ok(Self {
            version: txn.snapshot().version.0,
            lineage,
            current: revision(last_change),
            compacted: numbering.compacted.unwrap_or(revision(numbered_at.unwrap_or(0))),
            numbering,
            numbered_at,
        })
    }

    pub(crate) fn revision_at(&self, version: u64) -> i64 {
        self.numbering.offset.saturating_add_unsigned(version)
    }

    pub(crate) fn version_of(&self, revision: i64) -> u64 {
        revision.saturating_sub(self.numbering.offset).max(0).cast_unsigned()
    }

    /// The id of a copy from another etcd that has not finished.
    pub(crate) fn running_copy(&self) -> Option<u64> {
        self.numbering.copy.filter(|copy| !copy.has_finished).map(|copy| copy.id)
    }

    /// Whether the cluster was restored from a backup, and no skip has followed.
    pub(crate) fn are_from_a_backup(&self) -> bool {
        match self.numbered_at {
            Some(_) => self.numbering.cluster != self.lineage.cluster,
            None => self.lineage.is_restored,
        }
    }

    /// Fails if the node has found a rollback or a restore since these revisions were read.
    pub(crate) fn check_lineage(&self, now: Lineage) -> Result<()> {
        let is_same =
            (now.cluster, now.rollbacks) == (self.lineage.cluster, self.lineage.rollbacks);
        is_same.then_some(()).ok_or(Error::Renumbering)
    }

    /// Makes the transaction's commit take a revision.
    pub(crate) fn note_change(&self, txn: &mut Transaction, summary: &Summary) -> Result<()> {
        if self.numbered_at.is_none() {
            store(txn, self.numbering)?;
        }
        Ok(txn.write_layer(LAST_CHANGE, Some(summary.encode()), None)?)
    }

    pub(crate) fn compact(&self, txn: &mut Transaction, revision: i64) -> Result<()> {
        store(txn, Numbering { compacted: Some(revision), ..self.numbering })
    }

    /// Makes the commit skip far past the current revision, and past `beyond`. Returns the new offset.
    ///
    /// Nothing in the store says which revisions were lost with its latest writes. So a skip also goes to at least
    /// the time of day in microseconds. Two restores of one backup then give different revisions.
    pub(crate) fn skip(
        &self,
        (node, txn): (&Node, &mut Transaction),
        beyond: i64,
        copy: Option<CopyState>,
    ) -> Result<i64> {
        let now = node.host().now_ms().saturating_mul(1000).min(LATEST_TIME).cast_signed();
        let least = self.revision_at(self.version).max(beyond).saturating_add(LEAST_SKIP);
        let offset = least.max(now).saturating_sub_unsigned(self.version);
        store(txn, Numbering { cluster: self.lineage.cluster, offset, compacted: None, copy })?;
        txn.write_layer(LAST_CHANGE, Some(Bytes::new()), None)?;
        Ok(offset)
    }
}

fn store(txn: &mut Transaction, numbering: Numbering) -> Result<()> {
    Ok(txn.write_layer(Numbering::KEY, Some(encode(&numbering, Vec::new()).into()), None)?)
}

/// The version of the last commit that took a revision, or 0.
pub(crate) async fn last_change(txn: &mut Transaction) -> ordino_node::Result<u64> {
    Ok(txn.peek_tagged(&LAST_CHANGE).await?.map_or(0, |entry| entry.version))
}

/// Moves the current revision far ahead, and compacts all the earlier ones. Returns the new revision.
pub async fn skip_revisions(node: &Node) -> Result<i64> {
    let skip = async |txn: &mut Transaction| {
        let revisions = Revisions::read(txn).await?;
        revisions.skip((node, txn), 0, revisions.numbering.copy)
    };
    let (offset, point) = node.transact_to_point(Begin::default(), skip).await?;
    Ok(offset.saturating_add_unsigned(point.version.0))
}
