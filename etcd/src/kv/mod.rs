//! The calls of the `KV` service. Each is one transaction of the node, which is run again after a conflict.

mod check;
mod compare;
mod counts;
mod evaluate;
mod range;

use ordino_node::{Begin, Transaction};

pub(crate) use self::counts::Counts;
use self::evaluate::{evaluate, fill_in_revision};
use crate::caller::{Access, Caller, Resource};
use crate::error::{Error, Result};
use crate::proto::request_op::Request;
use crate::proto::response_op::Response;
use crate::proto::*;
use crate::{Etcd, keys};

/// Defines a call as the execution of one operation.
macro_rules! call {
    ($(#[$doc:meta] $name:ident($request:ty as $wrapped:ident) -> $response:ty as $answer:ident;)*) => {$(
        #[$doc]
        pub async fn $name(&self, caller: &dyn Caller, request: $request) -> Result<$response> {
            match self.execute(caller, &Request::$wrapped(request)).await? {
                Response::$answer(response) => Ok(response),
                _ => unreachable!("an operation gets a response of its own kind"),
            }
        }
    )*};
}

impl Etcd {
    call! {
        /// Reads a key or a range.
        range(RangeRequest as RequestRange) -> RangeResponse as ResponseRange;
        /// Sets a key.
        put(PutRequest as RequestPut) -> PutResponse as ResponsePut;
        /// Deletes a key or a range.
        delete_range(DeleteRangeRequest as RequestDeleteRange) -> DeleteRangeResponse as ResponseDeleteRange;
        /// Runs one of two lists of operations, depending on some compares.
        txn(TxnRequest as RequestTxn) -> TxnResponse as ResponseTxn;
    }

    async fn execute(&self, caller: &dyn Caller, request: &Request) -> Result<Response> {
        let (begin, _counted) =
            (check::check(caller, request)?, caller.take_one(Resource::Transactions)?);
        let (store, counts) =
            (&self.0.store, (!check::may_write(request)).then_some(&self.0.counts));
        let body = async |txn: &mut Transaction| {
            let mut outcome = evaluate((store, counts), caller, txn, request).await;
            // A commit checks the reads of an optimistic snapshot, but nothing checks its current revision.
            let needs_strict_snapshot = match &outcome {
                Ok(outcome) => outcome.shows_current_revision,
                Err(error) => !matches!(error, Error::Node(_)),
            };
            if needs_strict_snapshot && txn.restart_strictly().await? {
                drop(outcome);
                outcome = Box::pin(evaluate((store, counts), caller, txn, request)).await;
            }
            let mut outcome = outcome?;
            outcome.buffer_writes(txn).map(|has_written| (outcome, has_written))
        };
        let ((mut outcome, has_written), point) = store.transact(begin, body).await?;
        if has_written {
            let revision = outcome.revisions.revision_at(point.version.0);
            fill_in_revision(&mut outcome.response, outcome.revisions.current, revision);
        }
        Ok(outcome.response)
    }

    /// Makes the revisions before one revision unreadable. Their storage is freed only as `history` passes.
    pub async fn compact(
        &self,
        caller: &dyn Caller,
        CompactionRequest { revision, .. }: CompactionRequest,
    ) -> Result<CompactionResponse> {
        // A compaction ends every caller's reads of the past.
        if !caller.is_admin() {
            caller.require(Access::Write, &keys::all())?;
        }
        let (store, _counted) = (&self.0.store, caller.take_one(Resource::Transactions)?);
        let compact = async |txn: &mut Transaction| match store.revisions(txn).await? {
            revisions if revision <= revisions.compacted => {
                Err(Error::Compacted(revisions.compacted))
            }
            revisions if revision > revisions.current => Err(Error::FutureRevision),
            revisions => revisions.compact(txn, revision).map(|()| revisions),
        };
        let (revisions, _) = store.transact(Begin::default(), compact).await?;
        Ok(CompactionResponse { header: store.header_after(&revisions).await })
    }
}
