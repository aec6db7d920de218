//! From the options in a request to those of a node.

use ordino_node::{Begin, Point, Scan, Stamp, Version};
use ordino_proto::v1::begin_request::Freshness;
use ordino_proto::v1::{BeginRequest, Isolation, ReadMode, ScanRequest};
use tonic::Status;

use super::status;

pub(super) fn begin_options(request: &BeginRequest) -> Result<Begin, Status> {
    let mut begin = Begin::default().isolation(match Isolation::try_from(request.isolation) {
        Ok(Isolation::Unspecified | Isolation::Serializable) => {
            ordino_node::Isolation::Serializable
        }
        Ok(Isolation::Snapshot) => ordino_node::Isolation::Snapshot,
        Err(_) => {
            return Err(status::invalid(format!(
                "there is no isolation level {}",
                request.isolation
            )));
        }
    });
    if request.read_only {
        begin = begin.read_only();
    }
    if let Some(key) = request.retry_key {
        begin = begin.retry_key(key);
    }
    match (request.freshness, request.stamp) {
        (Some(Freshness::AtVersion(_)), _) => Err(status::unsupported("at_version")),
        (Some(Freshness::MinVersion(version)), None) => Ok(begin.min_version(Version(version))),
        (Some(Freshness::MinVersion(version)), Some(stamp)) => {
            Ok(begin.after(Point { version: Version(version), stamp: Stamp(stamp) }))
        }
        (_, Some(_)) => Err(status::invalid("a stamp goes with min_version or at_version")),
        (Some(Freshness::Local(true)), None) => Ok(begin.local()),
        (Some(Freshness::Local(false)) | None, None) => Ok(begin),
    }
}

pub(super) fn read_mode(mode: i32) -> Result<ReadMode, Status> {
    ReadMode::try_from(mode).map_err(|_| status::invalid(format!("there is no read mode {mode}")))
}

pub(super) fn scan_options(request: &ScanRequest) -> Result<Scan, Status> {
    let mut scan = Scan::prefix(&request.prefix).from(&request.start);
    if !request.end.is_empty() {
        scan = scan.before(&request.end);
    }
    if request.limit > 0 {
        scan = scan.limit(request.limit as usize);
    }
    scan = match read_mode(request.mode)? {
        ReadMode::Unspecified => scan,
        ReadMode::ForUpdate => scan.for_update(),
        ReadMode::Peek => scan.peek(),
    };
    Ok(if request.reverse { scan.reverse() } else { scan })
}
