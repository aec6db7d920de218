//! Conversions between the types of `ordino-api` and the node's own types of the same names.

use ordino_api as common;
use ordino_api::internals::Freshness;
use ordino_format::{Point, Stamp, Version};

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
            ErrorKind::Bound => common::ErrorKind::Bound,
            ErrorKind::Expired => common::ErrorKind::Expired,
            ErrorKind::NeedsUpgrade => common::ErrorKind::NeedsUpgrade,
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

/// Leases, locks and queues give the error type of `ordino-api`. This lets `?` pass their errors on.
impl From<common::Error> for Error {
    fn from(error: common::Error) -> Self {
        let kind = match error.kind() {
            common::ErrorKind::Conflict => ErrorKind::Conflict,
            common::ErrorKind::Aborted => ErrorKind::Aborted,
            common::ErrorKind::Invalid => ErrorKind::Invalid,
            common::ErrorKind::ReadOnly => ErrorKind::ReadOnly,
            common::ErrorKind::OutOfRange => ErrorKind::OutOfRange,
            common::ErrorKind::Overloaded => ErrorKind::Overloaded,
            common::ErrorKind::Unavailable => ErrorKind::Unavailable,
            common::ErrorKind::OutcomeUnknown => ErrorKind::OutcomeUnknown,
            common::ErrorKind::Corrupt => ErrorKind::Corrupt,
            common::ErrorKind::Bound => ErrorKind::Bound,
            common::ErrorKind::Expired => ErrorKind::Expired,
            common::ErrorKind::NeedsUpgrade => ErrorKind::NeedsUpgrade,
            _ => ErrorKind::Misconfigured,
        };
        kind.because(error)
    }
}

pub(super) fn common_point(point: Point) -> common::Point {
    common::Point::new(point.version.0, point.stamp.0)
}

pub(super) fn own_point(version: common::Version, stamp: common::Stamp) -> Point {
    Point { version: Version(version.0), stamp: Stamp(stamp.0) }
}

pub(super) fn common_outcome(outcome: Outcome) -> common::Outcome {
    match outcome {
        Outcome::Committed(point) => common::Outcome::Committed(common_point(point)),
        Outcome::Aborted => common::Outcome::Aborted,
        Outcome::Forgotten => common::Outcome::Forgotten,
    }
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
    let own =
        Scan::prefix(&scan.prefix).from(&scan.start).after(scan.cursor.as_ref()).limit(scan.limit);
    let own = if scan.end.is_empty() { own } else { own.before(&scan.end) };
    let own = if scan.reverse { own.reverse() } else { own };
    match scan.conflicts {
        None => own,
        Some(true) => own.for_update(),
        Some(false) => own.peek(),
    }
}

pub(super) fn own_watch(watch: common::Watch) -> Watch {
    let own = Watch::prefix(watch.prefix);
    let own = if watch.wants_previous { own.with_previous() } else { own };
    match watch.after {
        None => own,
        Some((version, None)) => own.after_version(Version(version.0)),
        Some((version, Some(stamp))) => own.after(own_point(version, stamp)),
    }
}
