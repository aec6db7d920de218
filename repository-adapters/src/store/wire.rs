//! Converts calls to and from gRPC messages. Requests are checked, because engines trust their input.

use bytes::Bytes;
use ordino_proto::store as wire;
use ordino_proto::store::guard::Condition as Test;
use tonic::Status;

use super::MESSAGE_BYTES;
use crate::{Condition, Key, Page, Read, Scan, Space, View, Write};

/// The longest key, including its namespace prefix.
const KEY_BYTES: usize = Key::MAX_BYTES + 64;

fn from_key(key: Key) -> wire::Key {
    wire::Key { space: key.space.id().into(), bytes: key.bytes }
}

fn to_space(id: u32) -> Result<Space, Status> {
    let space = Space::ALL.iter().find(|space| u32::from(space.id()) == id);
    space
        .copied()
        .ok_or_else(|| Status::invalid_argument(format!("no space {id}; upgrade `ordino store`")))
}

fn to_bound(bytes: Bytes) -> Result<Bytes, Status> {
    let too_long = |length| {
        Status::invalid_argument(format!(
            "the limit on a key is {KEY_BYTES}, and this has {length}"
        ))
    };
    if bytes.len() <= KEY_BYTES { Ok(bytes) } else { Err(too_long(bytes.len())) }
}

fn to_key(key: Option<wire::Key>) -> Result<Key, Status> {
    let key = key.ok_or_else(|| Status::invalid_argument("a key is missing"))?;
    Ok(to_space(key.space)?.key(to_bound(key.bytes)?))
}

pub(super) fn from_read(read: Read) -> wire::ReadRequest {
    let scan = |Scan { space, start, end, reverse, limit }| wire::Scan {
        space: space.id().into(),
        start,
        end,
        reverse,
        limit,
    };
    let (gets, scans) = (read.gets.into_iter().map(from_key), read.scans.into_iter().map(scan));
    wire::ReadRequest { gets: gets.collect(), scans: scans.collect(), budget: read.budget }
}

pub(super) fn to_read(request: wire::ReadRequest) -> Result<Read, Status> {
    let scan = |wire::Scan { space, start, end, reverse, limit }| {
        Ok(Scan {
            space: to_space(space)?,
            start: to_bound(start)?,
            end: end.map(to_bound).transpose()?,
            reverse,
            limit,
        })
    };
    Ok(Read {
        gets: request.gets.into_iter().map(Some).map(to_key).collect::<Result<_, _>>()?,
        scans: request.scans.into_iter().map(scan).collect::<Result<_, Status>>()?,
        // An answer past this could not be sent anyway.
        budget: request.budget.min(MESSAGE_BYTES as u32),
    })
}

pub(super) fn from_view(view: View) -> wire::ReadResponse {
    let row = |(key, value)| wire::Row { key, value };
    let page = |Page { rows, more }| wire::Page { rows: rows.into_iter().map(row).collect(), more };
    let values = view.values.into_iter().map(|bytes| wire::Value { bytes }).collect();
    wire::ReadResponse { values, pages: view.pages.into_iter().map(page).collect() }
}

pub(super) fn to_view(response: wire::ReadResponse) -> View {
    let row = |wire::Row { key, value }| (key, value);
    let page = |wire::Page { rows, more }| Page { rows: rows.into_iter().map(row).collect(), more };
    let values = response.values.into_iter().map(|value| value.bytes).collect();
    View { values, pages: response.pages.into_iter().map(page).collect() }
}

pub(super) fn from_write(write: Write) -> wire::WriteRequest {
    let guards = write.guards.into_iter().map(|guard| wire::Guard {
        key: Some(from_key(guard.key)),
        condition: Some(match guard.condition {
            Condition::Absent => Test::Exists(false),
            Condition::Exists => Test::Exists(true),
            Condition::Equals(value) => Test::Equals(value),
        }),
    });
    let changes = write
        .changes
        .into_iter()
        .map(|(key, value)| wire::Change { key: Some(from_key(key)), value });
    wire::WriteRequest { guards: guards.collect(), changes: changes.collect() }
}

pub(super) fn to_write(request: wire::WriteRequest) -> Result<Write, Status> {
    let mut write = Write::default();
    for guard in request.guards {
        let condition = match guard
            .condition
            .ok_or_else(|| Status::invalid_argument("a guard has no condition"))?
        {
            Test::Exists(false) => Condition::Absent,
            Test::Exists(true) => Condition::Exists,
            Test::Equals(value) => Condition::Equals(value),
        };
        write.guard(to_key(guard.key)?, condition);
    }
    for change in request.changes {
        write.changes.insert(to_key(change.key)?, change.value);
    }
    Ok(write)
}
