//! The checks on a request that need no data: its form, its size, and the caller's grants.

use std::collections::BTreeSet;

use bytes::Bytes;
use ordino_format::KeyRange;
use ordino_node::Begin;

use crate::caller::{Access, Caller};
use crate::error::{Error, Result};
use crate::keys;
use crate::proto::compare::{CompareResult, CompareTarget};
use crate::proto::range_request::{SortOrder, SortTarget};
use crate::proto::request_op::Request;
use crate::proto::{RequestOp, TxnRequest};

/// etcd's default limit on the compares of a transaction, and on each of its branches.
const OPERATIONS: usize = 128;
/// etcd's default limit on a request that may write.
const REQUEST_BYTES: usize = 3 << 19;

/// Returns how to begin the request's transaction.
pub(super) fn check(caller: &dyn Caller, request: &Request) -> Result<Begin> {
    check_operation(caller, request, OPERATIONS)?;
    if !may_write(request) {
        let begin = Begin::default().read_only();
        return Ok(if is_serializable(request) { begin.local() } else { begin });
    }
    if let Request::RequestTxn(txn) = request {
        writes_of(&txn.success).and(writes_of(&txn.failure))?;
    }
    match request.encoded_len() {
        ..=REQUEST_BYTES => Ok(Begin::default().optimistic()),
        _ => Err(Error::RequestTooLarge),
    }
}

fn operations(txn: &TxnRequest) -> impl Iterator<Item = &Request> {
    txn.success.iter().chain(&txn.failure).filter_map(|it| it.request.as_ref())
}

pub(super) fn may_write(request: &Request) -> bool {
    match request {
        Request::RequestRange(_) => false,
        Request::RequestTxn(txn) => operations(txn).any(may_write),
        Request::RequestPut(_) | Request::RequestDeleteRange(_) => true,
    }
}

/// In etcd's terms, a serializable read may be stale.
fn is_serializable(request: &Request) -> bool {
    match request {
        Request::RequestRange(range) => range.serializable,
        Request::RequestTxn(txn) => {
            operations(txn).next().is_some() && operations(txn).all(is_serializable)
        }
        _ => false,
    }
}

/// A nested transaction may have `room` compares, and as many operations in each branch.
fn check_operation(caller: &dyn Caller, request: &Request, room: usize) -> Result<()> {
    let require = |access, key: &Bytes, range_end: &[u8]| match key.is_empty() {
        true => Err(Error::EmptyKey),
        false => caller.require(access, &keys::range(key, range_end)),
    };
    match request {
        Request::RequestRange(range) => {
            require(Access::Read, &range.key, &range.range_end)?;
            let is_known = SortOrder::try_from(range.sort_order).is_ok()
                && SortTarget::try_from(range.sort_target).is_ok();
            is_known.then_some(()).ok_or(Error::InvalidSort)
        }
        Request::RequestPut(put) => match require(Access::Write, &put.key, b"")? {
            () if put.ignore_value && !put.value.is_empty() => Err(Error::ValueProvided),
            () if put.ignore_lease && put.lease != 0 => Err(Error::LeaseProvided),
            () => Ok(()),
        },
        Request::RequestDeleteRange(delete) => {
            require(Access::Write, &delete.key, &delete.range_end)
        }
        Request::RequestTxn(txn) => {
            let used = txn.compare.len().max(txn.success.len()).max(txn.failure.len());
            let room = room.checked_sub(used).ok_or(Error::TooManyOperations)?;
            for compare in &txn.compare {
                require(Access::Read, &compare.key, &compare.range_end)?;
                CompareResult::try_from(compare.result)
                    .and(CompareTarget::try_from(compare.target))
                    .map_err(|_| Error::Invalid("a compare has an unknown result or target"))?;
            }
            txn.success.iter().chain(&txn.failure).try_for_each(|operation| {
                // This is the error that etcd gives for an operation of no kind.
                check_operation(caller, operation.request.as_ref().ok_or(Error::KeyNotFound)?, room)
            })
        }
    }
}

/// The tagged keys that some operations may put, and the ranges that they may delete.
#[derive(Default)]
struct Writes {
    puts: BTreeSet<Bytes>,
    deletes: Vec<KeyRange>,
}

impl Writes {
    fn puts_into(&self, ranges: &[KeyRange]) -> bool {
        ranges.iter().any(|it| self.puts.range::<Bytes, _>(&it.start..&it.end).next().is_some())
    }

    fn add(&mut self, other: Self) {
        self.puts.extend(other.puts);
        self.deletes.extend(other.deletes);
    }
}

/// Fails if a branch could put a key twice, or both put and delete it.
fn writes_of(branch: &[RequestOp]) -> Result<Writes> {
    let mut all = Writes::default();
    for request in branch.iter().filter_map(|it| it.request.as_ref()) {
        let mut own = Writes::default();
        match request {
            Request::RequestRange(_) => {}
            Request::RequestPut(put) => _ = own.puts.insert(keys::tagged(&put.key)),
            Request::RequestDeleteRange(it) => {
                own.deletes.push(keys::range(&it.key, &it.range_end))
            }
            // Only one of the two branches runs, so they may write the same keys.
            Request::RequestTxn(txn) => {
                own.add(writes_of(&txn.success)?);
                own.add(writes_of(&txn.failure)?);
            }
        }
        if !all.puts.is_disjoint(&own.puts)
            || all.puts_into(&own.deletes)
            || own.puts_into(&all.deletes)
        {
            return Err(Error::DuplicateKey);
        }
        all.add(own);
    }
    Ok(all)
}
