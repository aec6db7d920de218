//! Runs the layer's transactions on the node, and keeps revisions from repeating.
//!
//! etcd's clients send no stamp, so they cannot notice that the store has lost writes. Once this node has noticed
//! a rollback or a restore, it serves nothing until it has skipped the revisions.

use std::sync::atomic::{AtomicI64, AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use ordino_node::{Begin, Node, Point, Scan, Transaction};
use tokio::sync::Notify;
use tokio::time::{Instant, sleep, timeout};
use xxhash_rust::xxh3::xxh3_64;

use crate::error::{Error, Result};
use crate::keys;
use crate::proto::ResponseHeader;
use crate::revisions::Revisions;

/// How often the node is asked whether it has found a rollback.
const ROLLBACK_POLL: Duration = Duration::from_millis(200);
/// The pause before a call looks again whether the revisions have been skipped.
const SKIP_POLL: Duration = Duration::from_millis(10);
/// About what a key takes in the cache, besides its bytes and its value's.
const CACHED_KEY_BYTES: usize = 400;
/// The pause after a failure of background work.
pub(crate) const RETRY_PAUSE: Duration = Duration::from_millis(200);

/// The id under which a node with this name is a member of the cluster. It is never 0.
pub fn member_id(name: &str) -> u64 {
    xxh3_64(name.as_bytes()) | 1
}

pub(crate) struct Store {
    pub(crate) node: Node,
    member_id: u64,
    /// How many of the rollbacks that the node has found have been followed by a skip.
    skipped_rollbacks: AtomicU64,
    skip_is_needed: Notify,
    /// The highest current revision that this node has read. A skip goes past it, whatever the clock says.
    highest_revision: AtomicI64,
}

impl Store {
    pub(crate) fn new(node: Node) -> Self {
        let member_id = member_id(node.options().name.as_deref().unwrap_or_default());
        let (skipped_rollbacks, skip_is_needed, highest_revision) = Default::default();
        Self { node, member_id, skipped_rollbacks, skip_is_needed, highest_revision }
    }

    pub(crate) fn header(&self, revision: i64) -> Option<ResponseHeader> {
        let cluster_id = (u128::from_be_bytes(self.node.cluster_id()) >> 64) as u64;
        Some(ResponseHeader { cluster_id, member_id: self.member_id, revision, raft_term: 1 })
    }

    pub(crate) async fn known_revision(&self) -> Result<i64> {
        Ok(self.read_revisions(Begin::default().local()).await?.current)
    }

    /// The header for a commit that took no revision. It cannot fail, because the caller must hear of the commit.
    pub(crate) async fn header_after(&self, before: &Revisions) -> Option<ResponseHeader> {
        self.header(self.known_revision().await.unwrap_or(before.current))
    }

    /// The revisions as of a strict snapshot.
    pub(crate) async fn newest_revisions(&self) -> Result<Revisions> {
        self.read_revisions(Begin::default()).await
    }

    async fn read_revisions(&self, begin: Begin) -> Result<Revisions> {
        let read = async |txn: &mut Transaction| self.revisions(txn).await;
        Ok(self.transact(begin.read_only(), read).await?.0)
    }

    /// Every transaction of a client starts with this.
    pub(crate) async fn revisions(&self, txn: &mut Transaction) -> Result<Revisions> {
        let revisions = Revisions::read(txn).await?;
        if revisions.current > self.highest_revision.load(SeqCst) {
            self.highest_revision.fetch_max(revisions.current, SeqCst);
        }
        match revisions.running_copy() {
            Some(_) => Err(Error::Copying),
            None if self.must_skip(&revisions) => Err(Error::Renumbering),
            None => Ok(revisions),
        }
    }

    fn must_skip(&self, revisions: &Revisions) -> bool {
        revisions.are_from_a_backup()
            || revisions.lineage.rollbacks > self.skipped_rollbacks.load(SeqCst)
    }

    /// Runs `body` until it commits, at most once. It waits for a skip if one is needed.
    pub(crate) async fn transact<T>(
        &self,
        begin: Begin,
        body: impl AsyncFnOnce(&mut Transaction) -> Result<T> + Clone,
    ) -> Result<(T, Point)> {
        let mut started = None;
        loop {
            match self.node.transact_to_point(begin, body.clone()).await {
                Err(Error::Renumbering)
                    if started.get_or_insert_with(Instant::now).elapsed()
                        < self.node.options().timeout =>
                {
                    self.skip_is_needed.notify_one();
                    sleep(SKIP_POLL).await;
                }
                result => return result,
            }
        }
    }

    /// Skips the revisions after each rollback or restore. Calls leave that to this task, because a call stands
    /// still if its client stops reading. Never returns.
    pub(crate) async fn skip_when_needed(&self) {
        loop {
            let is_asked = timeout(ROLLBACK_POLL, self.skip_is_needed.notified()).await.is_ok();
            let has_rolled_back =
                self.node.lineage().rollbacks > self.skipped_rollbacks.load(SeqCst);
            if (is_asked || has_rolled_back)
                && let Err(error) = self.skip_if_needed().await
            {
                tracing::debug!("cannot skip etcd's revisions: {error}");
                sleep(RETRY_PAUSE).await;
            }
        }
    }

    async fn skip_if_needed(&self) -> Result<()> {
        let skip = async |txn: &mut Transaction| {
            let revisions = Revisions::read(txn).await?;
            if !self.must_skip(&revisions) {
                return Result::<_>::Ok(None);
            }
            let seen = self.highest_revision.load(SeqCst);
            let offset = revisions.skip((&self.node, txn), seen, revisions.numbering.copy)?;
            Ok(Some((offset, revisions.lineage.rollbacks)))
        };
        let (skipped, point) = self.node.transact_to_point(Begin::default(), skip).await?;
        if let Some((offset, rollbacks)) = skipped {
            self.skipped_rollbacks.store(rollbacks, SeqCst);
            metrics::counter!("ordino_etcd_skips_total").increment(1);
            let revision = offset.saturating_add_unsigned(point.version.0);
            tracing::warn!(
                revision,
                "skipped etcd's revisions, because the store was restored or rolled back"
            );
        }
        Ok(())
    }

    /// Reads etcd's keys, up to half of the cache. The cache then knows which keys are absent too, so the put of
    /// a new key needs no read of the store.
    pub(crate) async fn warm_the_cache(&self) {
        let warm = async {
            let (mut scan, mut bytes) = (Scan::internal(keys::all()), 0);
            while bytes < self.node.options().cache_bytes / 2 {
                let mut txn = self.node.begin_with(Begin::default().local().read_only()).await?;
                let Some(page) = txn.next_entries(&mut scan, true).await? else { break };
                bytes += page
                    .iter()
                    .map(|it| CACHED_KEY_BYTES + it.key.len() + it.value.len())
                    .sum::<usize>();
            }
            ordino_node::Result::<()>::Ok(())
        };
        if let Err(error) = warm.await {
            tracing::debug!("stopped loading etcd's keys into the cache: {error}");
        }
    }
}
