//! Choosing a transaction's snapshot.

use std::sync::Arc;

use tokio::time::Instant;

use crate::log::{self, Fit};
use crate::replica::Replica;
use crate::shared::Shared;
use crate::stored::Stored;
use crate::transaction::Reader;
use crate::{Node, Point, Result, Stamp, Transaction, Version};

/// How to begin a transaction. The default is strict and serializable, and may write.
///
/// A strict snapshot holds every commit acknowledged anywhere before the begin. That costs one read
/// of the repository, shared with the begins made at the same time.
#[derive(Clone, Copy, Debug, Default)]
pub struct Begin {
    pub(crate) read_only: bool,
    pub(crate) isolation: Isolation,
    pub(crate) retry_key: Option<u64>,
    freshness: Freshness,
}

/// Which commits by others abort a transaction that writes. One that only reads is never aborted.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Isolation {
    /// Those that wrote what it read or scanned.
    #[default]
    Serializable,
    /// Those that wrote what it writes, or what it read for update. This allows write skew.
    Snapshot,
}

#[derive(Clone, Copy, Debug, Default)]
enum Freshness {
    #[default]
    Strict,
    Local,
    AtLeast(Version, Option<Stamp>),
    Exactly(Version, Option<Stamp>),
}

impl Begin {
    /// Refuses writes, and so keeps no read set.
    pub fn read_only(self) -> Self {
        Self { read_only: true, ..self }
    }

    /// Sets the isolation level.
    pub fn isolation(self, isolation: Isolation) -> Self {
        Self { isolation, ..self }
    }

    /// Marks it as one of the attempts at a transaction: pass the same random number with each. One
    /// that keeps losing then has its keys reserved. [`Node::transact`] does this by itself.
    pub fn retry_key(self, key: u64) -> Self {
        Self { retry_key: Some(key), ..self }
    }

    /// Takes this node's newest version, with no I/O. It is consistent, but may lag other nodes.
    pub fn local(self) -> Self {
        Self { freshness: Freshness::Local, ..self }
    }

    /// Takes this version or a newer one, with no I/O if the node has reached it.
    pub fn min_version(self, version: Version) -> Self {
        Self { freshness: Freshness::AtLeast(version, None), ..self }
    }

    /// Like [`min_version`](Self::min_version), and fails if the repository has lost that point,
    /// or no longer retains enough to tell. Pass a commit's to read your own writes on any node.
    pub fn after(self, point: Point) -> Self {
        Self { freshness: Freshness::AtLeast(point.version, Some(point.stamp)), ..self }
    }

    /// Reads the past: takes exactly this version, and refuses writes. The version must still be
    /// retained ([`Options::history`](crate::Options::history)). Reads of it are not cached.
    pub fn at_version(self, version: Version) -> Self {
        Self { freshness: Freshness::Exactly(version, None), ..self.read_only() }
    }

    /// Like [`at_version`](Self::at_version), and fails if the repository has lost that point.
    pub fn at(self, point: Point) -> Self {
        Self { freshness: Freshness::Exactly(point.version, Some(point.stamp)), ..self.read_only() }
    }
}

impl Node {
    /// Begins a strictly serializable transaction.
    pub async fn begin(&self) -> Result<Transaction> {
        self.begin_with(Begin::default()).await
    }

    /// Begins a transaction.
    pub async fn begin_with(&self, begin: Begin) -> Result<Transaction> {
        let shared = &self.shared;
        let mut replica = shared.replica.load_full();
        let fresh_enough = match begin.freshness {
            Freshness::Strict => shared.alone,
            Freshness::Local => true,
            Freshness::Exactly(version, stamp) => {
                let reader =
                    shared.in_time("going back in time", Reader::at(shared, version, stamp));
                return Ok(Transaction::new(Box::pin(reader).await?, begin));
            }
            Freshness::AtLeast(version, None) => replica.end().version >= version,
            Freshness::AtLeast(version, Some(stamp)) => {
                replica.fit(Point { version, stamp }) == Fit::Same
            }
        };
        if !fresh_enough || replica.has_failed() || shared.closed.is_cancelled() {
            let started = Instant::now();
            let caught_up = shared.in_time("reading the log", catch_up(shared, begin.freshness));
            replica = Box::pin(caught_up).await?;
            shared.meters.steps.begin.record(started.elapsed());
        }
        Ok(Transaction::new(Reader::new(Arc::clone(shared), replica), begin))
    }
}

async fn catch_up(shared: &Shared, freshness: Freshness) -> Result<Arc<Replica>> {
    let replica = shared.sync().await?.replica;
    let Freshness::AtLeast(version, stamp) = freshness else { return Ok(replica) };
    if version > replica.end().version {
        return Err(log::past_the_end(version, &replica));
    }
    if let Some(stamp) = stamp
        && log::point_at(Stored::new(shared, &replica), version).await?.stamp != stamp
    {
        return Err(log::another_history(version));
    }
    Ok(replica)
}
