//! Converts the application's arguments into gRPC requests.

use std::time::Duration;

use bytes::Bytes;
use ordino_api::internals::{Action, Freshness, Operation, Test};
use ordino_proto::v1::operation::Kind;
use ordino_proto::v1::{self, ReadMode, begin_request, condition};

use crate::{Begin, Execute, Isolation, Lasting, Scan, Watch};

pub(crate) fn begin(begin: Begin) -> v1::BeginRequest {
    let (freshness, stamp) = match begin.freshness {
        Freshness::Strict => (None, None),
        Freshness::Local => (Some(begin_request::Freshness::Local(true)), None),
        Freshness::AtLeast(version, stamp) => {
            (Some(begin_request::Freshness::MinVersion(version.0)), stamp)
        }
        Freshness::Exactly(version, stamp) => {
            (Some(begin_request::Freshness::AtVersion(version.0)), stamp)
        }
    };
    let isolation = match begin.isolation {
        None => v1::Isolation::Unspecified,
        Some(Isolation::Snapshot) => v1::Isolation::Snapshot,
        Some(_) => v1::Isolation::Serializable,
    };
    v1::BeginRequest {
        read_only: begin.read_only,
        isolation: isolation.into(),
        optimistic: begin.optimistic,
        retry_key: begin.retry_key,
        freshness,
        stamp: stamp.map(|stamp| stamp.0),
    }
}

/// The request for what is left of `scan`, if anything is.
pub(crate) fn scan(scan: &Scan) -> Option<v1::ScanRequest> {
    let mode = match scan.conflicts {
        None => ReadMode::Unspecified,
        Some(true) => ReadMode::ForUpdate,
        Some(false) => ReadMode::Peek,
    };
    let v1::Range { prefix, start, end, limit, reverse } = range(scan.clone());
    (scan.limit > 0).then(|| v1::ScanRequest {
        prefix,
        start,
        end,
        limit,
        reverse,
        mode: mode.into(),
        ..Default::default()
    })
}

fn range(scan: Scan) -> v1::Range {
    // In a request, a limit of 0 means no limit. The cursor becomes a bound, which every release knows.
    let scan = if scan.limit == 0 { scan.before("") } else { scan };
    let Scan { prefix, start, end, limit, reverse, .. } = scan.without_cursor();
    v1::Range { prefix, start, end, limit: u32::try_from(limit).unwrap_or(0), reverse }
}

/// Rounded up, so that nothing ends early.
pub(crate) fn milliseconds(duration: Duration) -> u64 {
    duration.as_nanos().div_ceil(1_000_000).try_into().unwrap_or(u64::MAX)
}

pub(crate) fn lasting(lasting: Lasting) -> v1::Lasting {
    let kind = match lasting {
        Lasting::For(ttl) => Some(v1::lasting::Kind::TtlMs(milliseconds(ttl))),
        Lasting::Lease(lease) => Some(v1::lasting::Kind::Lease(lease.0)),
        _ => None,
    };
    v1::Lasting { kind }
}

pub(crate) fn operation(action: Action) -> v1::Operation {
    let operation = match action {
        Action::DeleteRange(scan) => {
            return v1::Operation { kind: Some(Kind::DeleteRange(range(scan))) };
        }
        Action::Buffered(operation) => operation,
    };
    let kind = match operation {
        Operation::Put { key, value, lasting: how_long } => {
            Kind::Put(v1::PutOperation { key, value, lasting: how_long.map(lasting) })
        }
        Operation::Delete { key } => Kind::Delete(key),
        Operation::Add { key, amount, options } => {
            let (floor, ceiling, ttl_ms) =
                (options.floor, options.ceiling, options.ttl.map(milliseconds));
            Kind::Add(v1::AddOperation { key, amount, floor, ceiling, ttl_ms })
        }
        Operation::Min { key, limit } => Kind::Min(v1::LimitOperation { key, limit }),
        Operation::Max { key, limit } => Kind::Max(v1::LimitOperation { key, limit }),
        Operation::Append { prefix, value } => Kind::Append(v1::AppendOperation { prefix, value }),
        Operation::Push { queue, value } => Kind::Push(v1::PushOperation { queue, value }),
        Operation::Acknowledge { queue, job } => {
            Kind::Acknowledge(v1::AcknowledgeOperation { queue, job })
        }
        Operation::RequireLock { name, fence } => {
            Kind::RequireLock(v1::RequireLockOperation { name, fence })
        }
    };
    v1::Operation { kind: Some(kind) }
}

/// The user's key that an action writes, if that is known.
pub(crate) fn written_key(action: &Action) -> Option<&Bytes> {
    match action {
        Action::Buffered(
            Operation::Put { key, .. }
            | Operation::Delete { key }
            | Operation::Add { key, .. }
            | Operation::Min { key, .. }
            | Operation::Max { key, .. },
        ) => Some(key),
        _ => None,
    }
}

pub(crate) fn execute(execute: Execute) -> v1::ExecuteRequest {
    let condition = |(key, test)| {
        let test = match test {
            Test::Absent => condition::Test::Exists(false),
            Test::Exists => condition::Test::Exists(true),
            Test::Equals(value) => condition::Test::Equals(value),
            Test::Version(version) => condition::Test::Version(version),
        };
        v1::Condition { key, test: Some(test) }
    };
    let needs_operations =
        execute.actions.len() + execute.counts.len() + execute.key_scans.len() > 0;
    let guard = needs_operations.then(|| v1::Condition {
        key: Bytes::new(),
        test: Some(condition::Test::KnowsOperations(true)),
    });
    let is_key_generated = execute.idempotency_key.is_empty();
    let generate = || Bytes::copy_from_slice(&rand::random::<[u8; 16]>());
    v1::ExecuteRequest {
        conditions: execute.conditions.into_iter().map(condition).chain(guard).collect(),
        reads: execute.reads,
        writes: execute.writes.into_iter().map(|(key, value)| v1::Write { key, value }).collect(),
        operations: execute.actions.into_iter().map(operation).collect(),
        counts: execute.counts.into_iter().map(range).collect(),
        key_scans: execute.key_scans.into_iter().map(range).collect(),
        idempotency_key: if is_key_generated { generate() } else { execute.idempotency_key },
        is_key_generated,
        known_version: None,
        sequencer_wait_ms: None,
    }
}

pub(crate) fn watch(watch: &Watch) -> v1::WatchRequest {
    v1::WatchRequest {
        prefix: watch.prefix.clone(),
        after_version: watch.after.map(|(version, _)| version.0),
        stamp: watch.after.and_then(|(_, stamp)| Some(stamp?.0)),
        previous: watch.wants_previous,
    }
}
