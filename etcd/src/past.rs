//! Finding a retained version at which etcd's keys were as they were at some revision.
//!
//! The node keeps history by age. If etcd's keys stay unchanged while other commits go on, even the current revision
//! falls behind the horizon. A client that has just been given that revision must still be able to use it. Every
//! version from the revision up to the next change has the same keys, so any of those versions will do.

use ordino_node::{Begin, ErrorKind, Node, Transaction, Version};

use crate::error::{Error, Result};
use crate::revisions::{Revisions, last_change};

/// Opens a snapshot of `revision`, which must not be above the current revision.
pub(crate) async fn open(node: &Node, revisions: &Revisions, revision: i64) -> Result<Transaction> {
    let is_current = revision == revisions.current;
    let mut version = if is_current { revisions.version } else { revisions.version_of(revision) };
    loop {
        match at(node, version).await {
            Ok(txn) => return revisions.check_lineage(txn.lineage()).map(|()| txn),
            Err(error) => {
                let horizon = horizon_in(error)?;
                version = last_version_like(node, revisions, revision, horizon).await?;
            }
        }
    }
}

/// A binary search, from the horizon on, for the last version before the change that follows `revision`.
async fn last_version_like(
    node: &Node,
    revisions: &Revisions,
    revision: i64,
    horizon: u64,
) -> Result<u64> {
    let (mut unchanged, mut changed) = (None, revisions.version_of(revisions.current));
    let mut probe = horizon;
    loop {
        let found = async { last_change(&mut at(node, probe).await?).await }.await;
        match (found.map(|version| revisions.revision_at(version)), unchanged) {
            (Ok(last), _) if last <= revision => unchanged = Some(probe),
            (Ok(last), None) => return Err(Error::Compacted(last)),
            (Ok(last), Some(_)) => changed = revisions.version_of(last),
            (Err(error), _) => (probe, unchanged) = (horizon_in(error)?, None),
        }
        match unchanged {
            Some(low) if changed <= low + 1 => return Ok(low),
            Some(low) => probe = low.midpoint(changed),
            None => {}
        }
    }
}

async fn at(node: &Node, version: u64) -> ordino_node::Result<Transaction> {
    node.begin_with(Begin::default().at_version(Version(version))).await
}

/// The oldest retained version, if `error` says that an older one was asked for.
fn horizon_in(error: ordino_node::Error) -> Result<u64> {
    match error.oldest_version() {
        Some(horizon) => Ok(horizon.0),
        // The version is past the end of the log, so the store has gone back in time.
        None if error.kind() == ErrorKind::OutOfRange => Err(Error::Renumbering),
        None => Err(error.into()),
    }
}
