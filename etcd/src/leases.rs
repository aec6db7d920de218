//! The calls of the `Lease` service. etcd's leases are the node's leases, with an owner that marks them as etcd's.

use bytes::Bytes;
use ordino_format::decode;
use ordino_format::etcd::{KEY_TAG, LEASE_OWNER};
use ordino_format::internal::{LeaseKeys, LeaseRecord};
use ordino_node::{Begin, Scan, Transaction};

use crate::caller::{Access, Caller, Memory, Resource};
use crate::error::{Error, Result};
use crate::proto::*;
use crate::{Etcd, keys};

/// etcd's bounds on a time to live, in seconds. It raises a shorter one, and refuses a longer one.
const SHORTEST_TTL: i64 = 2;
const LONGEST_TTL: i64 = 9_000_000_000;

pub(crate) fn lease_keys(id: i64) -> LeaseKeys {
    LeaseKeys(id.cast_unsigned())
}

/// The record for a new lease of the token `owner`.
pub(crate) fn new_record(ttl: i64, owner: Option<&str>) -> Result<LeaseRecord> {
    if ttl > LONGEST_TTL {
        return Err(Error::LeaseTooLong);
    }
    let owner = Some(format!("{LEASE_OWNER}{}", owner.unwrap_or_default()));
    Ok(LeaseRecord { ttl_ms: ttl.max(SHORTEST_TTL).cast_unsigned() * 1000, owner })
}

fn seconds(ms: u64) -> i64 {
    (ms / 1000).cast_signed()
}

/// To a caller, another token's lease looks like a lease that has ended.
fn may_use(caller: &dyn Caller, record: &LeaseRecord) -> bool {
    let is_allowed =
        |owner: &str| owner.is_empty() || caller.is_admin() || caller.name() == Some(owner);
    record.etcd_owner().is_some_and(is_allowed)
}

pub(crate) async fn usable_lease(
    txn: &mut Transaction,
    caller: &dyn Caller,
    id: i64,
) -> Result<Option<LeaseRecord>> {
    Ok(txn.find_lease(lease_keys(id)).await?.filter(|record| may_use(caller, record)))
}

/// The leases of all kinds in the next page of `scan`, which must be a scan of [`LeaseKeys::all`].
pub(crate) async fn next_leases(
    txn: &mut Transaction,
    scan: &mut Scan,
) -> Result<Option<Vec<(LeaseKeys, LeaseRecord)>>> {
    let Some(page) = txn.next_entries(scan, true).await? else { return Ok(None) };
    let records = page.iter().filter_map(|it| {
        let lease = LeaseKeys::of_record(&it.key)?;
        Some(
            decode(&it.value)
                .map(|record| (lease, record))
                .ok_or_else(|| Error::undecodable(&it.key)),
        )
    });
    records.collect::<Result<_>>().map(Some)
}

/// Fails unless the caller may use all the tagged `keys`. Returns those that are etcd's, without their tags.
fn granted_keys(
    caller: &dyn Caller,
    access: Access,
    keys: impl IntoIterator<Item = Bytes>,
) -> Result<Vec<Bytes>> {
    let own = keys.into_iter().filter(|key| key.starts_with(&[KEY_TAG])).map(|key| key.slice(1..));
    own.map(|key| caller.require(access, &keys::range(&key, b"")).map(|()| key)).collect()
}

fn require_a_write_grant(caller: &dyn Caller) -> Result<()> {
    caller.may_write_some_key().then_some(()).ok_or(Error::PermissionDenied)
}

impl Etcd {
    /// Starts a lease.
    pub async fn grant_lease(
        &self,
        caller: &dyn Caller,
        request: LeaseGrantRequest,
    ) -> Result<LeaseGrantResponse> {
        require_a_write_grant(caller)?;
        let (store, _counted) = (&self.0.store, caller.take_one(Resource::Transactions)?);
        let record = new_record(request.ttl, caller.name())?;
        let id = match request.id {
            0 => (store.node.host().random() >> 1 | 1).cast_signed(),
            chosen => chosen,
        };
        let grant = async |txn: &mut Transaction| {
            let revisions = store.revisions(txn).await?;
            if txn.find_lease(lease_keys(id)).await?.is_some() {
                return Err(Error::LeaseExists);
            }
            txn.start_lease(lease_keys(id), &record)?;
            Ok(revisions)
        };
        let (revisions, _) = store.transact(Begin::default().optimistic(), grant).await?;
        let header = store.header_after(&revisions).await;
        Ok(LeaseGrantResponse { header, id, ttl: seconds(record.ttl_ms), error: String::new() })
    }

    /// Ends a lease, and deletes its keys in one revision.
    pub async fn revoke_lease(
        &self,
        caller: &dyn Caller,
        LeaseRevokeRequest { id }: LeaseRevokeRequest,
    ) -> Result<LeaseRevokeResponse> {
        require_a_write_grant(caller)?;
        let (store, _counted) = (&self.0.store, caller.take_one(Resource::Transactions)?);
        let revoke = async |txn: &mut Transaction| {
            let revisions = store.revisions(txn).await?;
            usable_lease(txn, caller, id).await?.ok_or(Error::LeaseNotFound)?;
            let deleted =
                granted_keys(caller, Access::Write, txn.end_lease(lease_keys(id)).await?)?;
            Ok((revisions, !deleted.is_empty()))
        };
        let header = match store.transact(Begin::default(), revoke).await? {
            ((revisions, true), point) => store.header(revisions.revision_at(point.version.0)),
            ((revisions, false), _) => store.header_after(&revisions).await,
        };
        Ok(LeaseRevokeResponse { header })
    }

    /// Renews leases, in one commit. A lease that has ended gets a time to live of 0.
    pub async fn keep_alive(
        &self,
        caller: &dyn Caller,
        ids: &[i64],
    ) -> Result<Vec<LeaseKeepAliveResponse>> {
        require_a_write_grant(caller)?;
        let store = &self.0.store;
        let renew = async |txn: &mut Transaction| {
            let (revisions, mut renewed) = (store.revisions(txn).await?, Vec::new());
            for &id in ids {
                let ttl_ms = usable_lease(txn, caller, id).await?.map(|record| record.ttl_ms);
                if ttl_ms.is_some() {
                    txn.extend_lease(lease_keys(id), ttl_ms)?;
                }
                renewed.push((id, ttl_ms.map_or(0, seconds)));
            }
            Ok((revisions, renewed))
        };
        let ((revisions, renewed), _) =
            store.transact(Begin::default().optimistic(), renew).await?;
        let header = store.header_after(&revisions).await;
        Ok(renewed
            .into_iter()
            .map(|(id, ttl)| LeaseKeepAliveResponse { header, id, ttl })
            .collect())
    }

    /// Describes a lease. A lease that has ended gets a time to live of -1.
    pub async fn time_to_live(
        &self,
        caller: &dyn Caller,
        request: LeaseTimeToLiveRequest,
    ) -> Result<LeaseTimeToLiveResponse> {
        let (store, _counted) = (&self.0.store, caller.take_one(Resource::Transactions)?);
        let describe = async |txn: &mut Transaction| {
            let (header, id) = (store.header(store.revisions(txn).await?.current), request.id);
            let mut response =
                LeaseTimeToLiveResponse { header, id, ttl: -1, ..Default::default() };
            if let Some(LeaseRecord { ttl_ms, .. }) = usable_lease(txn, caller, id).await? {
                // Some time has passed since the last renewal, and etcd rounds down.
                let left = txn
                    .time_left(lease_keys(id))
                    .await?
                    .unwrap_or(ttl_ms)
                    .min(ttl_ms.saturating_sub(1));
                (response.ttl, response.granted_ttl) = (seconds(left), seconds(ttl_ms));
                if request.keys {
                    response.keys =
                        granted_keys(caller, Access::Read, txn.keys_of(lease_keys(id)).await?)?;
                }
            }
            Ok(response)
        };
        Ok(store.transact(Begin::default().read_only(), describe).await?.0)
    }

    /// Lists the leases that the caller may use.
    pub async fn leases(
        &self,
        caller: &dyn Caller,
        _: LeaseLeasesRequest,
    ) -> Result<LeaseLeasesResponse> {
        let (store, _counted) = (&self.0.store, caller.take_one(Resource::Transactions)?);
        let list = async |txn: &mut Transaction| {
            let header = store.header(store.revisions(txn).await?.current);
            let (mut scan, mut leases, mut memory) =
                (Scan::internal(LeaseKeys::all()), Vec::new(), Memory::of(caller));
            while let Some(page) = next_leases(txn, &mut scan).await? {
                memory.add(page.len() * size_of::<LeaseStatus>())?;
                let usable = page.into_iter().filter(|(_, record)| may_use(caller, record));
                leases.extend(usable.map(|(lease, _)| LeaseStatus { id: lease.0.cast_signed() }));
            }
            Ok(LeaseLeasesResponse { header, leases })
        };
        Ok(store.transact(Begin::default().read_only(), list).await?.0)
    }
}
