//! Evaluating a request on one snapshot. Its writes are only collected, so it can be evaluated again.
//!
//! A commit's revision is unknown until the commit is in the log. Until then, the request's own writes have the
//! snapshot's revision plus one, which no stored key has.

use bytes::Bytes;
use futures::FutureExt;
use futures::future::BoxFuture;
use ordino_format::etcd::{KeyHeader, Modified, Summary};
use ordino_node::internals::check_write;
use ordino_node::{ErrorKind, Transaction, limits};

use super::compare::holds;
use super::counts::Counts;
use super::range::{OwnWrites, Pages, Source, get};
use crate::caller::{Caller, Memory};
use crate::error::{Error, Result};
use crate::leases::usable_lease;
use crate::proto::request_op::Request;
use crate::proto::response_op::Response;
use crate::proto::*;
use crate::revisions::Revisions;
use crate::store::Store;
use crate::{keys, past};

pub(super) struct Outcome {
    pub(super) response: Response,
    pub(super) revisions: Revisions,
    /// Whether some header has the snapshot's revision, and not the commit's.
    pub(super) shows_current_revision: bool,
    writes: OwnWrites,
    _memory: Memory,
}

/// `counts` is given if the request cannot write.
pub(super) async fn evaluate(
    (store, counts): (&Store, Option<&Counts>),
    caller: &dyn Caller,
    txn: &mut Transaction,
    request: &Request,
) -> Result<Outcome> {
    let mut run = Run {
        revisions: store.revisions(txn).await?,
        store,
        counts,
        caller,
        txn,
        writes: OwnWrites::new(),
        operations: 0,
        memory: Memory::of(caller),
        shows_current_revision: false,
        revision_error: None,
    };
    let response = run.operation(request).await?;
    let Run { revisions, writes, memory, shows_current_revision, revision_error, .. } = run;
    let outcome = Outcome { response, revisions, shows_current_revision, writes, _memory: memory };
    revision_error.map_or(Ok(outcome), Err)
}

impl Outcome {
    /// Gives the writes to the transaction. Returns whether there are any.
    pub(super) fn buffer_writes(&mut self, txn: &mut Transaction) -> Result<bool> {
        if self.writes.is_empty() {
            return Ok(false);
        }
        let writes =
            self.writes.iter().map(|(key, (operation, put))| (key, *operation, put.is_none()));
        self.revisions.note_change(txn, &Summary::new(writes))?;
        let modified = Modified::Offset(self.revisions.numbering.offset);
        for (key, (_, put)) in std::mem::take(&mut self.writes) {
            let lease = put.as_ref().and_then(|put| keys::lease_of(put.lease));
            let stored = put.map(|put| {
                let created =
                    (put.create_revision != put.mod_revision).then_some(put.create_revision);
                KeyHeader { modified, created, puts: put.version, lease: put.lease }
                    .join(&put.value)
            });
            txn.write_layer(key, stored, lease)?;
        }
        Ok(true)
    }
}

/// Replaces every revision above `current` with the revision of the commit.
pub(super) fn fill_in_revision(response: &mut Response, current: i64, committed: i64) {
    let fill_in =
        |revision: &mut i64| *revision = if *revision > current { committed } else { *revision };
    let header = match response {
        Response::ResponsePut(put) => &mut put.header,
        Response::ResponseDeleteRange(delete) => &mut delete.header,
        Response::ResponseRange(range) => {
            let revisions =
                range.kvs.iter_mut().flat_map(|it| [&mut it.create_revision, &mut it.mod_revision]);
            revisions.for_each(fill_in);
            &mut range.header
        }
        Response::ResponseTxn(txn) => {
            let responses = txn.responses.iter_mut().filter_map(|it| it.response.as_mut());
            responses.for_each(|response| fill_in_revision(response, current, committed));
            &mut txn.header
        }
    };
    header.iter_mut().for_each(|header| fill_in(&mut header.revision));
}

struct Run<'a> {
    store: &'a Store,
    counts: Option<&'a Counts>,
    caller: &'a dyn Caller,
    txn: &'a mut Transaction,
    revisions: Revisions,
    writes: OwnWrites,
    /// How many operations have begun.
    operations: u32,
    memory: Memory,
    shows_current_revision: bool,
    /// The first read of a revision that is compacted or in the future. etcd reports any put's error before it.
    revision_error: Option<Error>,
}

impl Run<'_> {
    async fn operation(&mut self, request: &Request) -> Result<Response> {
        self.operations += 1;
        Ok(match request {
            Request::RequestPut(put) => Response::ResponsePut(self.put(put).await?),
            Request::RequestRange(range) => {
                Response::ResponseRange(self.range(range).boxed().await?)
            }
            Request::RequestDeleteRange(it) => {
                Response::ResponseDeleteRange(self.delete(it).boxed().await?)
            }
            Request::RequestTxn(txn) => Response::ResponseTxn(self.branch(txn).await?),
        })
    }

    fn header(&mut self) -> Option<ResponseHeader> {
        self.shows_current_revision |= self.writes.is_empty();
        self.store.header(if self.writes.is_empty() {
            self.revisions.current
        } else {
            self.own_revision()
        })
    }

    fn own_revision(&self) -> i64 {
        self.revisions.current.saturating_add(1)
    }

    fn branch<'a>(&'a mut self, request: &'a TxnRequest) -> BoxFuture<'a, Result<TxnResponse>> {
        Box::pin(async move {
            let (mut succeeded, mut responses) = (true, Vec::new());
            for compare in &request.compare {
                succeeded = succeeded && holds(self.txn, compare).await?;
            }
            for RequestOp { request } in if succeeded { &request.success } else { &request.failure }
            {
                if let Some(request) = request {
                    responses.push(ResponseOp { response: Some(self.operation(request).await?) });
                }
            }
            Ok(TxnResponse { header: self.header(), succeeded, responses })
        })
    }

    async fn put(&mut self, request: &PutRequest) -> Result<PutResponse> {
        let (key, revision) = (keys::tagged(&request.key), self.own_revision());
        check_write(&request.key, None)?;
        // No earlier operation of the request can have written this key.
        let old = get(self.txn, &key).await?;
        let mut new = KeyValue {
            key: request.key.clone(),
            create_revision: old.as_ref().map_or(revision, |old| old.create_revision),
            mod_revision: revision,
            version: old.as_ref().map_or(1, |old| old.version.saturating_add(1)),
            value: request.value.clone(),
            lease: request.lease,
        };
        if request.ignore_value {
            new.value = old.as_ref().ok_or(Error::KeyNotFound)?.value.clone();
        }
        if request.ignore_lease {
            new.lease = old.as_ref().ok_or(Error::KeyNotFound)?.lease;
        } else if request.lease != 0 {
            let lease = usable_lease(self.txn, self.caller, request.lease).boxed().await?;
            lease.ok_or(Error::LeaseNotFound)?;
        }
        let prev_kv = old.filter(|_| request.prev_kv);
        self.memory.add(keys::memory(&new) + prev_kv.as_ref().map_or(0, keys::memory))?;
        self.writes.insert(key, (self.operations, Some(new)));
        Ok(PutResponse { header: self.header(), prev_kv })
    }

    async fn delete(&mut self, request: &DeleteRangeRequest) -> Result<DeleteRangeResponse> {
        let (keys, mut response) =
            (keys::range(&request.key, &request.range_end), DeleteRangeResponse::default());
        if keys::is_single(&keys) {
            let found = get(self.txn, &keys.start).await?;
            self.delete_found(found.map(|found| (keys.start, found)), request, &mut response)?;
        } else {
            let mut pages = Pages::new(keys);
            while let Some(page) = pages.next(self.txn).await? {
                self.delete_found(page, request, &mut response)?;
            }
        }
        Ok(DeleteRangeResponse { header: self.header(), ..response })
    }

    fn delete_found(
        &mut self,
        found: impl IntoIterator<Item = (Bytes, KeyValue)>,
        request: &DeleteRangeRequest,
        response: &mut DeleteRangeResponse,
    ) -> Result<()> {
        // The request's earlier writes in this range can only be deletes.
        for (key, old) in found {
            if !self.writes.contains_key(&key) {
                self.memory
                    .add(keys::memory(&old) - if request.prev_kv { 0 } else { old.value.len() })?;
                // Copied, so that the key does not keep the store's whole answer alive.
                self.writes.insert(Bytes::copy_from_slice(&key), (self.operations, None));
                response.deleted += 1;
                response.prev_kvs.extend(request.prev_kv.then_some(old));
            }
        }
        // The commit would refuse so many writes, so there is no need to read on.
        match self.writes.len() {
            ..limits::WRITES => Ok(()),
            _ => Err(Error::Invalid(
                "one request can delete at most 99,999 keys; delete the range in parts",
            )),
        }
    }

    async fn range(&mut self, request: &RangeRequest) -> Result<RangeResponse> {
        let (current, none) = (self.revisions.current, OwnWrites::new());
        let counts = self.counts.map(|counts| (counts, current));
        let found = match request.revision {
            ..=0 => {
                Source { txn: self.txn, own: &self.writes, counts }
                    .range(request, &mut self.memory)
                    .await
            }
            revision if revision > current => Err(Error::FutureRevision),
            revision if revision < self.revisions.compacted => {
                Err(Error::Compacted(self.revisions.compacted))
            }
            revision if revision == current => {
                Source { txn: self.txn, own: &none, counts }.range(request, &mut self.memory).await
            }
            _ => self.range_in_the_past(request).await,
        };
        match found {
            Ok(response) => Ok(RangeResponse { header: self.header(), ..response }),
            Err(error @ (Error::FutureRevision | Error::Compacted(_))) => {
                self.revision_error.get_or_insert(error);
                Ok(RangeResponse::default())
            }
            Err(error) => Err(error),
        }
    }

    async fn range_in_the_past(&mut self, request: &RangeRequest) -> Result<RangeResponse> {
        let (counts, own) =
            (self.counts.map(|counts| (counts, request.revision)), &OwnWrites::new());
        loop {
            let txn = &mut past::open(&self.store.node, &self.revisions, request.revision).await?;
            let held = self.memory.bytes();
            match (Source { txn, own, counts }).range(request, &mut self.memory).await {
                // The horizon has passed the snapshot. Opening another finds out whether the revision is gone.
                Err(Error::Node(error)) if error.kind() == ErrorKind::OutOfRange => {
                    self.memory.remove(self.memory.bytes() - held)
                }
                result => return result,
            }
        }
    }
}
