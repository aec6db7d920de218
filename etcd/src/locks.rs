//! The calls of the `Lock` and `Election` services.
//!
//! Both are a line of keys under the prefix `NAME/`, one for each lease, in the order of their creation. The first
//! key holds the lock, or leads. etcd's Go client keeps the same keys by itself, so the two ways can be mixed.

use std::sync::Arc;

use bytes::Bytes;
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};

use crate::Etcd;
use crate::caller::{Caller, Unrestricted};
use crate::error::{Error, Result};
use crate::proto::compare::{CompareTarget, TargetUnion};
use crate::proto::range_request::{SortOrder, SortTarget};
use crate::proto::request_op::Request;
use crate::proto::response_op::Response;
use crate::proto::watch_create_request::FilterType;
use crate::proto::watch_request::RequestUnion;
use crate::proto::*;

/// The time to live of the lease that a caller gets if it brings none.
const DEFAULT_TTL: i64 = 60;

/// The keys of the line that has this name. `0` follows `/`.
fn line(name: &[u8]) -> RangeRequest {
    let [key, range_end] = [b"/", b"0"].map(|end| [name, end].concat().into());
    RangeRequest {
        key,
        range_end,
        limit: 1,
        sort_target: SortTarget::Create.into(),
        ..Default::default()
    }
}

fn operations<const COUNT: usize>(requests: [Request; COUNT]) -> Vec<RequestOp> {
    requests.map(|request| RequestOp { request: Some(request) }).into()
}

/// Runs `request` if `key` was created at `revision`.
fn if_created_at(key: &Bytes, revision: i64, request: Request) -> TxnRequest {
    let (target, target_union) =
        (CompareTarget::Create.into(), Some(TargetUnion::CreateRevision(revision)));
    let compare = vec![Compare { key: key.clone(), target, target_union, ..Default::default() }];
    TxnRequest { compare, success: operations([request]), failure: Vec::new() }
}

fn delete(key: &Bytes) -> Request {
    Request::RequestDeleteRange(DeleteRangeRequest { key: key.clone(), ..Default::default() })
}

fn put(key: &Bytes, value: Bytes, lease: i64) -> Request {
    Request::RequestPut(PutRequest { key: key.clone(), value, lease, ..Default::default() })
}

/// The first key that the transaction's first operation has read.
fn first_read(response: TxnResponse) -> Option<KeyValue> {
    match response.responses.into_iter().next()?.response? {
        Response::ResponseRange(range) => range.kvs.into_iter().next(),
        _ => None,
    }
}

fn revision(header: Option<ResponseHeader>) -> i64 {
    header.unwrap_or_default().revision
}

/// Takes a caller out of the line if its call ends while it waits.
struct LeaveOnDrop(Option<(Etcd, TxnRequest)>);

impl Drop for LeaveOnDrop {
    fn drop(&mut self) {
        if let Some((etcd, leave)) = self.0.take() {
            let node = etcd.node().clone();
            // If this fails, the key stays until its lease ends.
            node.host().spawn(Box::pin(async move { _ = etcd.txn(&Unrestricted, leave).await }));
        }
    }
}

impl Etcd {
    /// Waits for a lock.
    pub async fn lock(
        &self,
        caller: Arc<dyn Caller>,
        LockRequest { name, lease }: LockRequest,
    ) -> Result<LockResponse> {
        let CampaignResponse { header, leader } =
            self.campaign(caller, CampaignRequest { name, lease, value: Bytes::new() }).await?;
        Ok(LockResponse { header, key: leader.unwrap_or_default().key })
    }

    /// Frees a lock.
    pub async fn unlock(
        &self,
        caller: &dyn Caller,
        UnlockRequest { key }: UnlockRequest,
    ) -> Result<UnlockResponse> {
        let deleted =
            self.delete_range(caller, DeleteRangeRequest { key, ..Default::default() }).await?;
        Ok(UnlockResponse { header: deleted.header })
    }

    /// Joins a line, or finds the lease's place in it, and waits to be first.
    pub async fn campaign(
        &self,
        caller: Arc<dyn Caller>,
        request: CampaignRequest,
    ) -> Result<CampaignResponse> {
        let (leader, is_new) = self.join_line(&*caller, request).await?;
        let leave =
            || Some((self.clone(), if_created_at(&leader.key, leader.rev, delete(&leader.key))));
        // A caller that already holds the lock must not lose it because a repeated call is cancelled.
        let mut guard = LeaveOnDrop(leave().filter(|_| is_new));
        let last_ahead = RangeRequest {
            max_create_revision: leader.rev - 1,
            sort_order: SortOrder::Descend.into(),
            keys_only: true,
            ..line(&leader.name)
        };
        loop {
            let look =
                if_created_at(&leader.key, leader.rev, Request::RequestRange(last_ahead.clone()));
            let found = Some(self.txn(&*caller, look).await?)
                .filter(|it| it.succeeded)
                .ok_or(Error::LeftTheLine)?;
            let header = found.header;
            let Some(ahead) = first_read(found) else {
                guard.0 = None;
                return Ok(CampaignResponse { header, leader: Some(leader.clone()) });
            };
            guard.0 = leave();
            let deletes = WatchCreateRequest {
                key: ahead.key,
                filters: vec![FilterType::Noput.into()],
                ..Default::default()
            };
            self.next_change(Arc::clone(&caller), deletes, revision(header)).await?;
        }
    }

    /// Also returns whether the lease was not yet in the line.
    async fn join_line(
        &self,
        caller: &dyn Caller,
        CampaignRequest { name, lease, value }: CampaignRequest,
    ) -> Result<(LeaderKey, bool)> {
        let lease = match lease {
            0 => self.grant_lease(caller, LeaseGrantRequest { ttl: DEFAULT_TTL, id: 0 }).await?.id,
            given => given,
        };
        let suffix = format!("/{}{:x}", if lease < 0 { "-" } else { "" }, lease.unsigned_abs());
        let key = Bytes::from([&name, suffix.as_bytes()].concat());
        let get = Request::RequestRange(RangeRequest { key: key.clone(), ..Default::default() });
        let join = TxnRequest {
            failure: operations([get]),
            ..if_created_at(&key, 0, put(&key, value.clone(), lease))
        };
        let joined = self.txn(caller, join).await?;
        let (created_at, old) = (revision(joined.header), first_read(joined));
        let leader = LeaderKey {
            name,
            key,
            rev: old.as_ref().map_or(created_at, |it| it.create_revision),
            lease,
        };
        if old.as_ref().is_some_and(|old| old.value != value) {
            self.proclaim(caller, ProclaimRequest { leader: Some(leader.clone()), value }).await?;
        }
        Ok((leader, old.is_none()))
    }

    /// Waits for an event after `revision`, and returns its revision. Returns `None` if events may have been missed.
    async fn next_change(
        &self,
        caller: Arc<dyn Caller>,
        watch: WatchCreateRequest,
        revision: i64,
    ) -> Result<Option<i64>> {
        let create = RequestUnion::CreateRequest(WatchCreateRequest {
            start_revision: revision + 1,
            ..watch
        });
        let mut responses =
            self.watch(caller, stream::iter([Ok(WatchRequest { request_union: Some(create) })]));
        while let Some(response) = responses.try_next().await? {
            match response.events.first().and_then(|event| event.kv.as_ref()) {
                Some(changed) => return Ok(Some(changed.mod_revision)),
                None if response.compact_revision != 0 => break,
                None if response.canceled => return Err(Error::TooManyRequests),
                None => {}
            }
        }
        Ok(None)
    }

    /// Changes the value of a leader.
    pub async fn proclaim(
        &self,
        caller: &dyn Caller,
        ProclaimRequest { leader, value }: ProclaimRequest,
    ) -> Result<ProclaimResponse> {
        let LeaderKey { key, rev, lease, .. } = leader.ok_or(Error::NoLeaderKey)?;
        let done = self.txn(caller, if_created_at(&key, rev, put(&key, value, lease))).await?;
        done.succeeded.then_some(ProclaimResponse { header: done.header }).ok_or(Error::NotElected)
    }

    /// Leaves an election.
    pub async fn resign(
        &self,
        caller: &dyn Caller,
        ResignRequest { leader }: ResignRequest,
    ) -> Result<ResignResponse> {
        let LeaderKey { key, rev, .. } = leader.ok_or(Error::NoLeaderKey)?;
        Ok(ResignResponse {
            header: self.txn(caller, if_created_at(&key, rev, delete(&key))).await?.header,
        })
    }

    /// The current leader of an election.
    pub async fn leader(
        &self,
        caller: &dyn Caller,
        LeaderRequest { name }: LeaderRequest,
    ) -> Result<LeaderResponse> {
        let RangeResponse { header, mut kvs, .. } = self.range(caller, line(&name)).await?;
        Ok(LeaderResponse { header, kv: Some(kvs.pop().ok_or(Error::NobodyElected)?) })
    }

    /// Gives the current leader of an election, and then each new leader or value.
    pub fn observe(
        &self,
        caller: Arc<dyn Caller>,
        LeaderRequest { name }: LeaderRequest,
    ) -> BoxStream<'static, Result<LeaderResponse>> {
        let observer =
            Observer { etcd: self.clone(), caller, line: line(&name), seen: None, told: None };
        stream::try_unfold(observer, |mut it| async { Ok(Some((it.next().await?, it))) }).boxed()
    }
}

struct Observer {
    etcd: Etcd,
    caller: Arc<dyn Caller>,
    line: RangeRequest,
    /// The revision at which the line was last read.
    seen: Option<i64>,
    told: Option<KeyValue>,
}

impl Observer {
    async fn next(&mut self) -> Result<LeaderResponse> {
        loop {
            let RangeRequest { key, range_end, .. } = self.line.clone();
            let watch = WatchCreateRequest { key, range_end, ..Default::default() };
            let changed_at = match self.seen.take() {
                Some(seen) => self.etcd.next_change(Arc::clone(&self.caller), watch, seen).await?,
                None => None,
            };
            let read = RangeRequest { revision: changed_at.unwrap_or(0), ..self.line.clone() };
            let mut found = match self.etcd.range(&*self.caller, read).await {
                Err(Error::Compacted(_)) => continue,
                found => found?,
            };
            let revision = changed_at.unwrap_or(revision(found.header));
            self.seen = Some(revision);
            if let Some(leader) = found.kvs.pop().filter(|it| Some(it) != self.told.as_ref()) {
                self.told = Some(leader.clone());
                return Ok(LeaderResponse {
                    header: self.etcd.0.store.header(revision),
                    kv: Some(leader),
                });
            }
        }
    }
}
