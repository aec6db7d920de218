//! Claiming the jobs of queues.
//!
//! A job stays where it was pushed, and a claim is a key beside it that expires. So a job whose worker has died is
//! free again, in its old place, as soon as the claim is gone.
//!
//! The claimers of one queue on one node pick their jobs one at a time from a shared list, and then commit side by
//! side. They never pick the same job. Claimers on different nodes can, and then one of them has a conflict. For a
//! short time after that, its node picks at random among the oldest free jobs.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use ordino_api::{Job, Lasting};
use ordino_format::internal::QueueKeys;
use ordino_format::{Append, KeyRange, Request};
use tokio::time::{Instant, timeout};

use crate::api::node::Node;
use crate::api::retry::GIVE_UP_AFTER;
use crate::commit::contention::claimers::{Claimers, Picked};
use crate::error::Result;
use crate::keys::{check_name, just_after};
use crate::transaction::Transaction;
use crate::transaction::options::Begin;
use crate::transaction::scan::Scan;
use crate::transaction::write::lifetime;

impl Node {
    /// Claims one of the oldest free jobs. Returns `None` if no job is free within `patience`. `owner` is the name
    /// of the caller's token, if there is one.
    #[doc(hidden)]
    pub async fn claim_job_as(
        &self,
        owner: Option<&str>,
        queue: &[u8],
        patience: Duration,
        hold: Lasting,
    ) -> Result<Option<Job>> {
        check_name(queue)?;
        let (hold, range, started) = (lifetime(hold)?, QueueKeys(queue).all(), Instant::now());
        let claimers = self.0.committer.claimers.of(&range.start);
        loop {
            let attempt = async {
                let left = patience.saturating_sub(started.elapsed());
                let (mut txn, (job, value)) =
                    match timeout(left, self.wait_for_job(&claimers, &range)).await {
                        Ok(found) => found?,
                        // Only a strict snapshot can show that no job is free.
                        Err(_) => {
                            let mut txn = self.begin().await?;
                            let Some(job) = pick(&mut txn, &claimers, &range).await? else {
                                return Ok(None);
                            };
                            (txn, job)
                        }
                    };
                let claim = QueueKeys::claim_of(&job.key);
                txn.set_owner(owner);
                txn.depend_on_tagged(&job.key);
                txn.depend_on_tagged(&claim);
                txn.write_tagged(claim, Some(Bytes::new()), hold)?;
                let point = self.commit_and_resolve(txn, Instant::now() + GIVE_UP_AFTER).await?;
                job.note_claim(point.version);
                let name = String::from_utf8_lossy(&job.key[range.start.len()..]);
                Ok(Some(Job::new(queue, format!("{name}@{}", point.version), value)))
            };
            let result: Result<_> = attempt.await;
            match result {
                Err(error)
                    if error.is_retryable()
                        && started.elapsed().saturating_sub(patience) < GIVE_UP_AFTER =>
                {
                    claimers.note_conflict();
                }
                result => return result,
            }
        }
    }

    async fn wait_for_job(
        &self,
        claimers: &Arc<Claimers>,
        range: &KeyRange,
    ) -> Result<(Transaction, (Picked, Bytes))> {
        let _turn = claimers.turn.lock().await;
        loop {
            let put_back = claimers.put_back.notified();
            let mut txn = self.begin_with(Begin::default().local()).await?;
            if let Some(job) = pick(&mut txn, claimers, range).await? {
                return Ok((txn, job));
            }
            let seen = txn.snapshot().version;
            drop(txn);
            let writes_to_queue = |commit: &Request| {
                let first = commit.writes.partition_point(|write| write.key < range.start);
                commit.writes.get(first).is_some_and(|write| write.key < range.end)
            };
            tokio::select! {
                biased;
                waited = self.0.follower.wait_for_commit(seen, writes_to_queue) => waited?,
                () = put_back => {}
            }
        }
    }
}

/// Picks a job that has no claim at the transaction's snapshot, and that no other claimer on this node has picked.
/// Also returns the job's value.
async fn pick(
    txn: &mut Transaction,
    claimers: &Arc<Claimers>,
    range: &KeyRange,
) -> Result<Option<(Picked, Bytes)>> {
    txn.check_new_write("queues")?;
    let mut wanted = 0;
    loop {
        let job = match claimers.pick() {
            Some(job) => job,
            None => {
                wanted = claimers.wanted().max(2 * wanted);
                let (free, is_all) = free_jobs(txn, range, wanted).await?;
                match claimers.list_and_pick(free, txn.snapshot().version, is_all) {
                    Some(job) => job,
                    None if is_all => return Ok(None),
                    None => continue,
                }
            }
        };
        // Another node may have claimed the job since it was listed.
        let end = just_after(&QueueKeys::claim_of(&job.key));
        let job_and_claim = Scan::internal(KeyRange { start: job.key.clone(), end }).peek();
        if let [found] = &txn.all_entries(job_and_claim, true).await?[..] {
            return Ok(Some((job, found.value.clone())));
        }
    }
}

/// At least the first `wanted` jobs that have no claim, and whether those are all of them.
async fn free_jobs(
    txn: &mut Transaction,
    range: &KeyRange,
    wanted: usize,
) -> Result<(Vec<Bytes>, bool)> {
    let (mut scan, job_bytes) =
        (Scan::internal(range.clone()).peek(), range.start.len() + Append::SUFFIX_BYTES);
    // Whether the last job of a page is free shows only on the next page.
    let (mut free, mut undecided, mut page_keys) = (Vec::new(), None, wanted + 1);
    while free.len() < wanted {
        (scan, page_keys) = (scan.limit(page_keys), page_keys.saturating_mul(2));
        let Some(page) = txn.next_entries(&mut scan, false).await? else {
            free.extend(undecided);
            return Ok((free, true));
        };
        for entry in page {
            let job = Some(entry.key).filter(|key| key.len() == job_bytes);
            free.extend(undecided.take().filter(|_| job.is_some()));
            undecided = job;
        }
    }
    Ok((free, false))
}
