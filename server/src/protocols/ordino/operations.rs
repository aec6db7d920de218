//! Converts the operations and ranges of a request to the node's types, and checks them against the caller's grants.

use std::time::Duration;

use ordino_node::common::Scan;
use ordino_node::common::internals::{Action, Operation};
use ordino_node::{AddOptions, Lasting, LeaseId};
use ordino_proto::v1::operation::Kind;
use ordino_proto::v1::{self, lasting};
use tonic::Status;

use crate::gate::caller::Caller;
use crate::protocols::grpc::status;

pub(super) fn action(operation: v1::Operation, caller: &Caller) -> Result<Action, Status> {
    let unknown = || status::invalid("an operation is of no kind that this release knows");
    let operation = match operation.kind.ok_or_else(unknown)? {
        Kind::DeleteRange(range) => {
            let scan = scan(range);
            caller.may_write_all(&scan)?;
            return Ok(Action::DeleteRange(scan));
        }
        Kind::Put(v1::PutOperation { key, value, lasting: how_long }) => {
            Operation::Put { key, value, lasting: how_long.map(lasting).transpose()? }
        }
        Kind::Delete(key) => Operation::Delete { key },
        Kind::Add(v1::AddOperation { key, amount, floor, ceiling, ttl_ms }) => {
            let mut options = AddOptions::default();
            (options.floor, options.ceiling) = (floor, ceiling);
            options.ttl = ttl_ms.map(Duration::from_millis);
            Operation::Add { key, amount, options }
        }
        Kind::Min(v1::LimitOperation { key, limit }) => Operation::Min { key, limit },
        Kind::Max(v1::LimitOperation { key, limit }) => Operation::Max { key, limit },
        Kind::Append(v1::AppendOperation { prefix, value }) => Operation::Append { prefix, value },
        Kind::Push(v1::PushOperation { queue, value }) => Operation::Push { queue, value },
        Kind::Acknowledge(v1::AcknowledgeOperation { queue, job }) => {
            Operation::Acknowledge { queue, job }
        }
        Kind::RequireLock(v1::RequireLockOperation { name, fence }) => {
            Operation::RequireLock { name, fence }
        }
    };
    // The name of a lock or a queue needs the same grant as a key of that name.
    match &operation {
        Operation::RequireLock { name, .. } => caller.may_read(name)?,
        Operation::Put { key, .. }
        | Operation::Delete { key }
        | Operation::Add { key, .. }
        | Operation::Min { key, .. }
        | Operation::Max { key, .. }
        | Operation::Append { prefix: key, .. }
        | Operation::Push { queue: key, .. }
        | Operation::Acknowledge { queue: key, .. } => caller.may_write(key)?,
    }
    Ok(Action::Buffered(operation))
}

pub(super) fn lasting(lasting: v1::Lasting) -> Result<Lasting, Status> {
    match lasting.kind {
        Some(lasting::Kind::TtlMs(ms)) => Ok(Duration::from_millis(ms).into()),
        Some(lasting::Kind::Lease(lease)) => Ok(LeaseId(lease).into()),
        None => Err(status::invalid("give either a time to live or a lease")),
    }
}

pub(super) fn scan(v1::Range { prefix, start, end, limit, reverse }: v1::Range) -> Scan {
    let mut scan = Scan::prefix(prefix).from(start);
    (scan.end, scan.reverse) = (end, reverse);
    if limit == 0 { scan } else { scan.limit(limit as usize) }
}
