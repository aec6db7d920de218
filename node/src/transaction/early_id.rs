//! Ids that are given out before their transactions begin. A client that knows the id in advance can send a whole
//! transaction in one message, and can still resolve it if the answer is lost.
//!
//! A commit looks for a cancel of its id only after its snapshot. So a transaction that takes an early id first looks
//! for one between the making of the id and its snapshot.

use ordino_format::{CommitId, Point};

use crate::error::{ErrorKind, Result};
use crate::replica::follower::Follower;
use crate::transaction::Transaction;

/// An id that one later transaction may take.
#[derive(Debug)]
pub struct EarlyId {
    id: CommitId,
    made_at: Point,
}

impl EarlyId {
    pub(crate) fn new(follower: &Follower) -> Self {
        let made_at = follower.replica.load().end();
        Self { id: CommitId::new(made_at.version, follower.context.host.random()), made_at }
    }

    /// The id, for `Node::resolve`.
    pub fn id(&self) -> CommitId {
        self.id
    }
}

impl Transaction {
    /// Replaces the transaction's id. The transaction must have begun with no retry key.
    #[doc(hidden)]
    pub fn take_id(&mut self, EarlyId { id, made_at }: EarlyId) -> Result<()> {
        if made_at.version > self.snapshot().version || !self.reader.replica.is_unused(id, made_at)
        {
            return Err(
                ErrorKind::Aborted.because("the transaction's id is too old, or has been resolved")
            );
        }
        self.id = id;
        Ok(())
    }
}
