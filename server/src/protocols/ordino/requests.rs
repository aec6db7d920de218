//! Converts the options in a request to the node's option types.

use ordino_node::common::Execute;
use ordino_node::internals::{ExecuteOptions, ReadMode};
use ordino_node::{Begin, Point, Stamp, Version, Watch};
use ordino_proto::v1::begin_request::Freshness;
use ordino_proto::v1::condition::Test;
use ordino_proto::v1::{
    self, BeginRequest, Condition, ExecuteRequest, Isolation, WatchRequest, Write,
};
use tonic::Status;

use super::operations;
use crate::gate::caller::Caller;
use crate::protocols::grpc::status;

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
    if request.optimistic {
        begin = begin.optimistic();
    }
    if let Some(key) = request.retry_key {
        begin = begin.retry_key(key);
    }
    match (request.freshness, request.stamp) {
        (Some(Freshness::AtVersion(version)), None) => Ok(begin.at_version(Version(version))),
        (Some(Freshness::AtVersion(version)), Some(stamp)) => Ok(begin.at(point(version, stamp))),
        (Some(Freshness::MinVersion(version)), None) => Ok(begin.min_version(Version(version))),
        (Some(Freshness::MinVersion(version)), Some(stamp)) => {
            Ok(begin.after(point(version, stamp)))
        }
        (_, Some(_)) => Err(status::invalid("a stamp goes with min_version or at_version")),
        (Some(Freshness::Local(true)), None) => Ok(begin.local()),
        (Some(Freshness::Local(false)) | None, None) => Ok(begin),
    }
}

pub(super) fn read_mode(mode: i32) -> Result<ReadMode, Status> {
    match v1::ReadMode::try_from(mode) {
        Ok(v1::ReadMode::Unspecified) => Ok(ReadMode::Get),
        Ok(v1::ReadMode::ForUpdate) => Ok(ReadMode::ForUpdate),
        Ok(v1::ReadMode::Peek) => Ok(ReadMode::Peek),
        Err(_) => Err(status::invalid(format!("there is no read mode {mode}"))),
    }
}

pub(super) fn watch_options(request: &WatchRequest, caller: &Caller) -> Result<Watch, Status> {
    let watch = Watch::prefixes(caller.readable(&request.prefix)?);
    let watch = if request.previous { watch.with_previous() } else { watch };
    match (request.after_version, request.stamp) {
        (Some(version), Some(stamp)) => Ok(watch.after(point(version, stamp))),
        (Some(version), None) => Ok(watch.after_version(Version(version))),
        (None, Some(_)) => Err(status::invalid("a stamp goes with after_version")),
        (None, None) => Ok(watch),
    }
}

pub(super) fn execute_options(
    request: ExecuteRequest,
    caller: &Caller,
) -> Result<(Execute, ExecuteOptions), Status> {
    let mut execute = Execute::default().idempotency_key(request.idempotency_key);
    for Condition { key, test } in request.conditions {
        let unknown = || status::invalid("a condition has no test that this release knows");
        execute = match test.ok_or_else(unknown)? {
            Test::Exists(true) => execute.if_exists(key),
            Test::Exists(false) => execute.if_absent(key),
            Test::Equals(value) => execute.if_equals(key, value),
            Test::Version(version) => execute.if_version(key, version),
            Test::KnowsOperations(_) => execute,
        };
    }
    execute = request.reads.into_iter().fold(execute, Execute::get);
    execute = request.counts.into_iter().map(operations::scan).fold(execute, Execute::count);
    execute = request.key_scans.into_iter().map(operations::scan).fold(execute, Execute::scan_keys);
    let tested = execute.conditions.iter().map(|(key, _)| key);
    tested.chain(&execute.reads).try_for_each(|key| caller.may_read(key))?;
    execute.counts.iter().chain(&execute.key_scans).try_for_each(|it| caller.may_read_all(it))?;

    for Write { key, value } in request.writes {
        caller.may_write(&key)?;
        execute.writes.insert(key, value);
    }
    for operation in request.operations {
        execute.add_action(operations::action(operation, caller)?);
    }
    let options = ExecuteOptions {
        owner: caller.token_name().map(Into::into),
        known_version: request.known_version.map(Version),
        is_key_generated: request.is_key_generated,
    };
    Ok((execute, options))
}

fn point(version: u64, stamp: u64) -> Point {
    Point { version: Version(version), stamp: Stamp(stamp) }
}
