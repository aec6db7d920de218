//! What transactions do to leases, and to keys whose time has passed.
//!
//! # Invariants
//!
//! 1. A commit that attaches a key to a lease depends on the lease's record, and writes the lease's weight.
//! 2. The commit that ends a lease deletes the record, and depends on the weight and on every key that it deletes.
//!
//! So no key outlives its lease, and a key that has been written again is never deleted by its old expiry.

use std::collections::BTreeSet;
use std::time::Duration;

use bytes::Bytes;
use ordino_format::internal::{LeaseKeys, LeaseRecord};
use ordino_format::{
    Lifetime, Step, USER_TAG, Version, Versioned, corrupt, decode, encode, etcd, integer,
};

use crate::error::{ErrorKind, Result};
use crate::store::expiry::drop_rewritten;
use crate::transaction::Transaction;
use crate::transaction::buffer::Buffered;

impl Transaction {
    /// Says which token the transaction acts for. A lease can be used only with the token that started it.
    #[doc(hidden)]
    pub fn set_owner(&mut self, owner: Option<&str>) {
        self.owner = owner.map(Into::into);
    }

    /// `lease` must be a new random number, or the transaction must have read that there is no such lease.
    #[doc(hidden)]
    pub fn start_lease(&mut self, lease: LeaseKeys, record: &LeaseRecord) -> Result<()> {
        self.check_new_write("leases")?;
        let permanent = |value: Vec<u8>| Buffered::Value(Some(value.into()), Lifetime::Unlimited);
        self.writes.set_internal([
            (lease.record(), permanent(encode(record, Vec::new()))),
            (lease.weight_counter(), permanent(b"0".into())),
        ])?;
        self.extend_lease(lease, Some(record.ttl_ms))
    }

    pub(crate) async fn renew_lease(&mut self, lease: LeaseKeys) -> Result<()> {
        let LeaseRecord { ttl_ms, .. } = self.live_lease(lease).await?;
        self.extend_lease(lease, Some(ttl_ms))
    }

    /// Makes the lease last `ms` from now, or until it is extended again if that is `None`. The transaction must
    /// have read or written the lease's record.
    #[doc(hidden)]
    pub fn extend_lease(&mut self, lease: LeaseKeys, ms: Option<u64>) -> Result<()> {
        let lifetime = ms.map_or(Lifetime::Unlimited, Lifetime::Milliseconds);
        self.write_tagged(lease.heartbeat(), Some(Bytes::new()), lifetime)
    }

    /// The record of a lease of any owner. The record joins the conflict set.
    #[doc(hidden)]
    pub async fn find_lease(&mut self, lease: LeaseKeys) -> Result<Option<LeaseRecord>> {
        let undecodable = || corrupt(&Versioned::current_key(&lease.record()), "cannot be decoded");
        let found = self.read_tagged(&lease.record()).await?;
        Ok(found.map(|it| decode(&it.value).ok_or_else(undecodable)).transpose()?)
    }

    /// The lease's record, which joins the conflict set. Another token's lease looks like a lease that has ended.
    pub(crate) async fn live_lease(&mut self, lease: LeaseKeys) -> Result<LeaseRecord> {
        let record = self.find_lease(lease).await?;
        let is_own = |it: &LeaseRecord| {
            self.owner.is_none()
                || it.owner.is_none()
                || it.owner.as_deref() == self.owner.as_deref()
        };
        record.filter(is_own).ok_or_else(|| {
            let why = format_args!("the lease {} has ended, belongs to another token, or is newer than the transaction", lease.0);
            ErrorKind::Expired.because(why)
        })
    }

    /// About how many milliseconds the lease has left. `None` if its last renewal has no deadline yet.
    #[doc(hidden)]
    pub async fn time_left(&mut self, lease: LeaseKeys) -> Result<Option<u64>> {
        let key = lease.heartbeat();
        let Some(heartbeat) = self.peek_tagged(&key).await? else { return Ok(None) };
        let left = self.reader.stored().time_left(&key, Version(heartbeat.version));
        self.reader.follower.context.with_timeout("reading the repository", left).await
    }

    /// Checks that the lease exists, and has room for these tagged keys.
    pub(super) async fn attach(&mut self, lease: u64, keys: &[Bytes]) -> Result<()> {
        let (lease, capacity) = (LeaseKeys(lease), LeaseKeys::CAPACITY as i64);
        self.live_lease(lease).await?;
        let (counter, added) = (lease.weight_counter(), weight(keys));
        let estimate = integer(self.reader.read(&counter).await?.1.as_deref());
        let write = if estimate.is_some_and(|it| it.saturating_add(added) <= capacity) {
            Buffered::Steps(
                vec![Step::Add { amount: added, floor: None, ceiling: Some(capacity) }],
                None,
            )
        } else {
            // The counter never goes down by itself, so it also counts keys that have left the lease.
            self.depend_on_tagged(&counter);
            let mut all = self.keys_of(lease).await?;
            all.retain(|key| {
                key.strip_prefix(&[USER_TAG]).is_none_or(|it| !self.has_buffered_value(it))
            });
            let exact = weight(&all) + added;
            if exact > capacity {
                return Err(ErrorKind::Invalid.because(format_args!(
                    "a lease holds at most what one commit can delete, which is {} keys, or fewer if \
                     they are long; this would make {}",
                    LeaseKeys::CAPACITY / LeaseKeys::weight(0),
                    all.len() + keys.len()
                )));
            }
            Buffered::Value(Some(exact.to_string().into()), Lifetime::Unlimited)
        };
        self.writes.set_internal([(counter, write)])
    }

    /// Deletes the lease, and all its keys. Returns the tagged keys.
    #[doc(hidden)]
    pub async fn end_lease(&mut self, lease: LeaseKeys) -> Result<BTreeSet<Bytes>> {
        let keys = self.keys_of(lease).await?;
        for key in keys.iter().cloned().chain([lease.weight_counter()]) {
            self.delete_unless_written(key)?;
        }
        let summary =
            etcd::Summary::of_deletes(keys.iter().filter(|key| key.starts_with(&[etcd::KEY_TAG])));
        if summary.deleted.is_some() {
            self.write_tagged(etcd::LAST_CHANGE, Some(summary.encode()), Lifetime::Unlimited)?;
        }
        self.write_tagged(lease.record(), None, Lifetime::Unlimited)?;
        self.write_tagged(lease.heartbeat(), None, Lifetime::Unlimited).map(|()| keys)
    }

    /// The tagged keys of a lease, at the snapshot or later.
    #[doc(hidden)]
    pub async fn keys_of(&self, lease: LeaseKeys) -> Result<BTreeSet<Bytes>> {
        let keys = self.reader.stored().keys_of_lease(lease.0);
        self.reader.follower.context.with_timeout("listing a lease's keys", keys).await
    }

    /// Deletes the tagged keys that were due at the version `as_of`, unless they have been given another
    /// lifetime since. A heartbeat ends its whole lease, so it must be the only key. Returns how many keys were due.
    ///
    /// Commits have been possible for `uptime`. As in etcd, the holder of one of etcd's leases gets a whole time
    /// to live after an outage, because it could not renew the lease meanwhile.
    pub(crate) async fn delete_expired(
        &mut self,
        keys: &[Bytes],
        as_of: Version,
        uptime: Duration,
    ) -> Result<usize> {
        let mut due = BTreeSet::from_iter(keys.iter().cloned());
        drop_rewritten(&self.reader.replica, as_of, &mut due)?;
        for key in &due {
            let Some(lease) = LeaseKeys::of_heartbeat(key) else {
                self.delete_unless_written(key.clone())?;
                continue;
            };
            self.depend_on_tagged(key);
            let record = self.find_lease(lease).await?.filter(|it| it.etcd_owner().is_some());
            match record.map_or(0, |it| it.ttl_ms.saturating_sub(uptime.as_millis() as u64)) {
                0 => drop(self.end_lease(lease).await?),
                left => return self.extend_lease(lease, Some(left)).map(|()| 0),
            }
        }
        Ok(due.len())
    }

    /// Deletes a tagged key. Another transaction's write to the key is a conflict.
    fn delete_unless_written(&mut self, key: Bytes) -> Result<()> {
        self.depend_on_tagged(&key);
        self.write_tagged(key, None, Lifetime::Unlimited)
    }
}

fn weight<'a>(keys: impl IntoIterator<Item = &'a Bytes>) -> i64 {
    keys.into_iter().map(|key| LeaseKeys::weight(key.len() - 1) as i64).sum()
}
