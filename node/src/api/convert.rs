//! Conversions between the types of `ordino-api` and the node's own types of the same names.

use ordino_api as common;
use ordino_api::internals::{Freshness, Test};
use ordino_format::{Point, Stamp, Version};

use crate::api::execute::{Execute, Executed};
use crate::api::resolve::Outcome;
use crate::api::watch::Watch;
use crate::error::{Error, ErrorKind};
use crate::transaction::options::{Begin, Isolation};
use crate::transaction::scan::Scan;

impl From<Error> for common::Error {
    fn from(error: Error) -> Self {
        let kind = match error.kind() {
            ErrorKind::Conflict => common::ErrorKind::Conflict,
            ErrorKind::Aborted => common::ErrorKind::Aborted,
            ErrorKind::Invalid => common::ErrorKind::Invalid,
            ErrorKind::ReadOnly => common::ErrorKind::ReadOnly,
            ErrorKind::OutOfRange => common::ErrorKind::OutOfRange,
            ErrorKind::Overloaded => common::ErrorKind::Overloaded,
            ErrorKind::Unavailable => common::ErrorKind::Unavailable,
            ErrorKind::OutcomeUnknown => common::ErrorKind::OutcomeUnknown,
            ErrorKind::Corrupt => common::ErrorKind::Corrupt,
            ErrorKind::Misconfigured | ErrorKind::OlderReleaseRunning => {
                common::ErrorKind::Misconfigured
            }
        };
        let mut converted = kind.because(&error);
        converted.facts.key = error.key().map(common::Bytes::copy_from_slice);
        converted.facts.oldest_version = error.oldest_version().map(|it| common::Version(it.0));
        converted
    }
}

pub(super) fn common_point(point: Point) -> common::Point {
    common::Point::new(point.version.0, point.stamp.0)
}

fn own_point(version: common::Version, stamp: common::Stamp) -> Point {
    Point { version: Version(version.0), stamp: Stamp(stamp.0) }
}

pub(super) fn common_outcome(outcome: Outcome) -> common::Outcome {
    match outcome {
        Outcome::Committed(point) => common::Outcome::Committed(common_point(point)),
        Outcome::Aborted => common::Outcome::Aborted,
        Outcome::Forgotten => common::Outcome::Forgotten,
    }
}

pub(super) fn common_executed(own: Executed) -> common::Executed {
    let mut executed = common::Executed::at(common_point(own.point));
    (executed.applied, executed.repeated) = (own.applied, own.repeated);
    (executed.values, executed.failed_conditions) = (own.values, own.failed_conditions);
    executed
}

pub(super) fn own_begin(begin: common::Begin) -> Begin {
    let mut own = match begin.freshness {
        Freshness::Strict => Begin::default(),
        Freshness::Local => Begin::default().local(),
        Freshness::AtLeast(version, None) => Begin::default().min_version(Version(version.0)),
        Freshness::AtLeast(version, Some(stamp)) => {
            Begin::default().after(own_point(version, stamp))
        }
        Freshness::Exactly(version, None) => Begin::default().at_version(Version(version.0)),
        Freshness::Exactly(version, Some(stamp)) => Begin::default().at(own_point(version, stamp)),
    };
    (own.read_only, own.optimistic, own.retry_key) =
        (begin.read_only, begin.optimistic, begin.retry_key);
    if begin.isolation == Some(common::Isolation::Snapshot) {
        own.isolation(Isolation::Snapshot)
    } else {
        own
    }
}

pub(super) fn own_scan(scan: &common::Scan) -> Scan {
    let own = Scan::prefix(&scan.prefix).from(&scan.start).limit(scan.limit);
    let own = if scan.end.is_empty() { own } else { own.before(&scan.end) };
    let own = if scan.reverse { own.reverse() } else { own };
    match scan.conflicts {
        None => own,
        Some(true) => own.for_update(),
        Some(false) => own.peek(),
    }
}

pub(super) fn own_execute(execute: common::Execute) -> Execute {
    let own = Execute::default().idempotency_key(execute.idempotency_key);
    let own = execute.conditions.into_iter().fold(own, |own, (key, test)| match test {
        Test::Absent => own.if_absent(key),
        Test::Exists => own.if_exists(key),
        Test::Equals(value) => own.if_equals(key, value),
    });
    let own = execute.reads.into_iter().fold(own, Execute::get);
    execute.writes.into_iter().fold(own, |own, (key, value)| match value {
        Some(value) => own.put(key, value),
        None => own.delete(key),
    })
}

pub(super) fn own_watch(watch: common::Watch) -> Watch {
    let own = Watch::prefix(watch.prefix);
    match watch.after {
        None => own,
        Some((version, None)) => own.after_version(Version(version.0)),
        Some((version, Some(stamp))) => own.after(own_point(version, stamp)),
    }
}
