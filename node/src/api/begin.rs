//! Choosing a transaction's snapshot.

use std::sync::Arc;

use ordino_format::Point;
use tokio::time::Instant;

use crate::api::node::Node;
use crate::error::Result;
use crate::replica::Replica;
use crate::replica::follower::Follower;
use crate::replica::window::Fit;
use crate::store::StoreReader;
use crate::store::locate::{past_the_end, point_at, stamp_mismatch};
use crate::transaction::Transaction;
use crate::transaction::early_id::EarlyId;
use crate::transaction::options::{Begin, Freshness};
use crate::transaction::reader::Reader;

impl Node {
    /// Begins a strictly serializable transaction.
    pub async fn begin(&self) -> Result<Transaction> {
        self.begin_with(Begin::default()).await
    }

    /// An id for a transaction that has not begun yet.
    #[doc(hidden)]
    pub fn early_id(&self) -> EarlyId {
        EarlyId::new(&self.0.follower)
    }

    /// Begins a transaction.
    pub async fn begin_with(&self, begin: Begin) -> Result<Transaction> {
        let follower = &self.0.follower;
        let mut replica = follower.replica.load_full();
        // While the link is down, the replica may be far behind.
        let is_optimistic =
            begin.is_optimistic() && !follower.context.alone && self.0.committer.link.is_up();
        let fresh_enough = match begin.freshness {
            Freshness::Strict => follower.context.alone || is_optimistic,
            Freshness::Local => true,
            Freshness::Exactly(version, stamp) => {
                let reader = follower
                    .context
                    .with_timeout("opening a past version", Reader::at(follower, version, stamp));
                return Ok(Transaction::new(
                    Box::pin(reader).await?,
                    Some(&self.0.committer),
                    begin,
                ));
            }
            Freshness::AtLeast(version, None) => replica.end().version >= version,
            Freshness::AtLeast(version, Some(stamp)) => {
                replica.fit(Point { version, stamp }) == Fit::Same
            }
        };
        if !fresh_enough || !replica.is_in_service() || follower.context.closed.is_cancelled() {
            let started = Instant::now();
            let caught_up = follower
                .context
                .with_timeout("reading the log", catch_up(follower, begin.freshness));
            replica = Box::pin(caught_up).await?;
            follower.context.meters.steps.begin.record(started.elapsed());
        }
        // The wait comes after the read of the log's head, so that the read does not lengthen the turn.
        let turn = match begin.retry_key.filter(|_| !begin.read_only) {
            Some(retry_key) => self.0.committer.wait_for_turn(retry_key).await,
            None => None,
        };
        let mut txn = Transaction::new(
            Reader::new(Arc::clone(follower), replica),
            Some(&self.0.committer),
            begin,
        );
        txn.turn = turn;
        if is_optimistic {
            txn.doubt_snapshot();
        }
        Ok(txn)
    }
}

async fn catch_up(follower: &Follower, freshness: Freshness) -> Result<Arc<Replica>> {
    let replica = follower.sync().await?.replica;
    let Freshness::AtLeast(version, stamp) = freshness else { return Ok(replica) };
    if version > replica.end().version {
        return Err(past_the_end(version, &replica));
    }
    if let Some(stamp) = stamp
        && point_at(StoreReader::new(follower, &replica), version).await?.stamp != stamp
    {
        return Err(stamp_mismatch(version));
    }
    Ok(replica)
}
