//! Starting, renewing and revoking leases, and waiting for locks, which are held on leases.

use std::time::Duration;

use bytes::Bytes;
use ordino_api::LeaseId;
use ordino_format::internal::{LeaseKeys, LeaseRecord, LockKeys};
use ordino_format::{Append, KeyRange, Lifetime, Point, Request, Version};
use tokio::time::timeout;

use crate::api::node::Node;
use crate::error::{ErrorKind, Result};
use crate::keys::{check_name, just_after};
use crate::transaction::Transaction;
use crate::transaction::options::Begin;
use crate::transaction::scan::Scan;
use crate::transaction::write::ttl_ms;

/// In each of these calls, `owner` is the name of the caller's token, if there is one.
impl Node {
    ordino_api::coordination_methods!();

    #[doc(hidden)]
    pub async fn grant_lease_as(&self, owner: Option<&str>, ttl: Duration) -> Result<LeaseId> {
        // An id is a positive 63-bit number, which every language can hold.
        let (ttl_ms, id) = (ttl_ms(ttl)?, self.0.follower.context.host.random() >> 1 | 1);
        let record = LeaseRecord { ttl_ms, owner: owner.map(Into::into) };
        let start = async |txn: &mut Transaction| txn.start_lease(LeaseKeys(id), &record);
        self.transact_as(owner, start).await.map(|_| LeaseId(id))
    }

    #[doc(hidden)]
    pub async fn renew_lease_as(&self, owner: Option<&str>, lease: LeaseId) -> Result<()> {
        let renew = async |txn: &mut Transaction| txn.renew_lease(LeaseKeys(lease.0)).await;
        self.transact_as(owner, renew).await.map(drop)
    }

    #[doc(hidden)]
    pub async fn revoke_lease_as(&self, owner: Option<&str>, lease: LeaseId) -> Result<()> {
        let lease = LeaseKeys(lease.0);
        let revoke = async |txn: &mut Transaction| match txn.live_lease(lease).await {
            Ok(_) => txn.end_lease(lease).await.map(drop),
            Err(error) if error.kind() == ErrorKind::Expired => Ok(()),
            Err(error) => Err(error),
        };
        self.transact_as(owner, revoke).await.map(drop)
    }

    /// Puts `lease` in the lock's line, if it is not there yet. Returns the fencing version once the lease is first
    /// in the line, or `None` if `patience` runs out first. The lease then keeps its place.
    #[doc(hidden)]
    pub async fn wait_for_lock_as(
        &self,
        owner: Option<&str>,
        name: &[u8],
        lease: LeaseId,
        patience: Duration,
    ) -> Result<Option<u64>> {
        check_name(name)?;
        let (waiters, place) = (LockKeys(name).waiters(), LockKeys(name).place(lease.0));
        let (prefix, value, lifetime) = (waiters.start, Bytes::new(), Lifetime::Lease(lease.0));
        let waiter = Append { prefix, number: 0, value, lifetime };
        let join = async |txn: &mut Transaction| {
            txn.check_new_write("locks")?;
            txn.live_lease(LeaseKeys(lease.0)).await?;
            let joined = txn.read_tagged(&place).await?.map(|entry| entry.version);
            if joined.is_none() {
                txn.write_tagged(place.clone(), Some(Bytes::new()), lifetime)?;
                txn.append_internal(waiter.prefix.clone(), Bytes::new(), lifetime)?;
            }
            Ok(joined)
        };
        let (joined, point) = self.transact_as(owner, join).await?;
        let fence = joined.unwrap_or(point.version.0);
        let line = KeyRange { end: just_after(&waiter.key(Version(fence))), start: waiter.prefix };

        let Some(mut ahead) = self.waiter_ahead(&line, fence, point).await? else {
            return Ok(Some(fence));
        };
        let wait = async {
            loop {
                // Wait for either waiter to leave the line. Nothing else can change the answer.
                let (key, seen, own) = (&ahead.0, ahead.1, &line.end[..line.end.len() - 1]);
                let is_news = |it: &Request| it.write_to(key).or(it.write_to(own)).is_some();
                self.0.follower.wait_for_commit(seen.version, is_news).await?;
                match self.waiter_ahead(&line, fence, seen).await? {
                    Some(next) => ahead = next,
                    None => return Ok(fence),
                }
            }
        };
        timeout(patience, wait).await.ok().transpose()
    }

    /// The key just before the last key of `line`, which must have been written at `fence`. Also returns the point
    /// that was read, which is not before `after`.
    async fn waiter_ahead(
        &self,
        line: &KeyRange,
        fence: u64,
        after: Point,
    ) -> Result<Option<(Bytes, Point)>> {
        let begin = Begin::default().read_only().min_version(after.version);
        let last_two = Scan::internal(line.clone()).reverse().limit(2);
        let read = async |txn: &mut Transaction| txn.all_entries(last_two, false).await;
        match self.transact_to_point(begin, read).await? {
            (found, point) if found.first().is_some_and(|own| own.version == fence) => {
                Ok(found.get(1).map(|ahead| (ahead.key.clone(), point)))
            }
            _ => Err(ErrorKind::Expired.because("the lease ended while it waited for the lock")),
        }
    }

    async fn transact_as<T>(
        &self,
        owner: Option<&str>,
        body: impl AsyncFnOnce(&mut Transaction) -> Result<T> + Clone,
    ) -> Result<(T, Point)> {
        let body = async move |txn: &mut Transaction| {
            txn.set_owner(owner);
            body(txn).await
        };
        self.transact_to_point(Begin::default().optimistic(), body).await
    }
}
