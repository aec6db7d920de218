//! Converts the application's arguments into gRPC requests.

use ordino_api::internals::{Freshness, Test};
use ordino_proto::v1::{self, ReadMode, begin_request, condition};

use crate::{Begin, Execute, Isolation, Scan, Watch};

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
    (scan.limit > 0).then(|| v1::ScanRequest {
        prefix: scan.prefix.clone(),
        start: scan.start.clone(),
        end: scan.end.clone(),
        limit: u32::try_from(scan.limit).unwrap_or(0),
        reverse: scan.reverse,
        mode: mode.into(),
        ..Default::default()
    })
}

pub(crate) fn execute(execute: Execute) -> v1::ExecuteRequest {
    let condition = |(key, test)| {
        let test = match test {
            Test::Absent => condition::Test::Exists(false),
            Test::Exists => condition::Test::Exists(true),
            Test::Equals(value) => condition::Test::Equals(value),
        };
        v1::Condition { key, test: Some(test) }
    };
    v1::ExecuteRequest {
        conditions: execute.conditions.into_iter().map(condition).collect(),
        reads: execute.reads,
        writes: execute.writes.into_iter().map(|(key, value)| v1::Write { key, value }).collect(),
        idempotency_key: execute.idempotency_key,
        known_version: None,
    }
}

pub(crate) fn watch(watch: &Watch) -> v1::WatchRequest {
    v1::WatchRequest {
        prefix: watch.prefix.clone(),
        after_version: watch.after.map(|(version, _)| version.0),
        stamp: watch.after.and_then(|(_, stamp)| Some(stamp?.0)),
    }
}
