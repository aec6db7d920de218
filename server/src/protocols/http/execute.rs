//! `POST /v1/execute`: from JSON to an `Execute` request, and from its answer to JSON.

use bytes::Bytes;
use ordino_node::common::internals::Appends;
use ordino_proto::v1::condition::Test;
use ordino_proto::v1::operation::Kind;
use ordino_proto::v1::*;
use serde_json::value::RawValue;
use serde_json::{Value, json};
use tonic::Status;

use super::fields::{Fields, Parsed};
use super::reads::{entry, range};
use crate::gate::caller::Caller;
use crate::protocols::grpc::status;
use crate::protocols::ordino::calls::Calls;
use crate::text::escape::excerpt;
use crate::text::jsonl;

pub(super) async fn run(calls: &Calls, caller: &Caller, body: &[u8]) -> Result<Value, Status> {
    let request = parse(body).map_err(status::invalid)?;
    let (reads, mut appends) = (request.reads.clone(), Appends::default());
    let appended = Vec::from_iter(request.operations.iter().filter_map(|it| match &it.kind {
        Some(Kind::Append(append)) => Some(appends.add(append.prefix.clone())),
        _ => None,
    }));
    let answer = calls.execute(caller, request).await?;

    let mut fields = jsonl::point(answer.version, answer.stamp);
    (fields["applied"], fields["repeated"]) = (answer.applied.into(), answer.repeated.into());
    let values = reads.iter().zip(&answer.values);
    let appended = appended.iter().filter(|_| answer.applied).map(|it| it.key_at(answer.version));
    let keys = |found: &Keys| Value::from_iter(found.keys.iter().map(|key| jsonl::key(key)));
    for (name, list) in [
        ("values", values.map(|(key, it)| entry(key, it.value.as_deref(), it.version)).collect()),
        ("failed_conditions", json!(answer.failed_conditions)),
        ("counts", json!(answer.counts)),
        ("key_scans", answer.key_scans.iter().map(keys).collect()),
        ("appended", appended.map(|key| jsonl::key(&key)).collect()),
    ] {
        if list != json!([]) {
            fields[name] = list;
        }
    }
    Ok(fields)
}

pub(crate) fn parse(body: &[u8]) -> Parsed<ExecuteRequest> {
    let json = str::from_utf8(body).map_err(|_| "the request is not UTF-8")?;
    Fields::of(json.trim_start_matches('\u{feff}'), |fields| {
        let ranges = |json: &RawValue| Fields::of(json.get(), range);
        let operations = fields.list("writes", |json| Fields::of(json.get(), write))?;
        let idempotency_key = fields.optional_bytes("idempotency_key")?;
        if idempotency_key.as_ref().is_some_and(Bytes::is_empty) {
            return Err("the idempotency_key is empty, so it would not stop a repeat".into());
        }
        Ok(ExecuteRequest {
            conditions: fields.list("conditions", |json| Fields::of(json.get(), condition))?,
            reads: fields.list("reads", read)?,
            operations: operations.into_iter().map(|it| Operation { kind: Some(it) }).collect(),
            counts: fields.list("counts", ranges)?,
            key_scans: fields.list("key_scans", ranges)?,
            idempotency_key: idempotency_key.unwrap_or_default(),
            known_version: fields.parse("known_version")?,
            ..ExecuteRequest::default()
        })
    })
}

fn read(json: &RawValue) -> Parsed<Bytes> {
    match json.get().starts_with('"') {
        true => jsonl::bytes("key", Some(json), None),
        false => Fields::of(json.get(), |fields| fields.bytes("key")),
    }
}

fn condition(fields: &mut Fields) -> Parsed<Condition> {
    let tests = [
        fields.parse("exists")?.map(Test::Exists),
        fields.optional_bytes("equals")?.map(Test::Equals),
        fields.parse("version")?.map(Test::Version),
    ];
    let mut tests = tests.into_iter().flatten();
    match (tests.next(), tests.next()) {
        (test @ Some(_), None) => Ok(Condition { key: fields.bytes("key")?, test }),
        _ => Err("give exactly one of exists, equals and version".into()),
    }
}

fn write(fields: &mut Fields) -> Parsed<Kind> {
    let limit = |fields: &mut Fields| {
        Parsed::Ok(LimitOperation { key: fields.bytes("key")?, limit: fields.required("limit")? })
    };
    Ok(match fields.parse::<String>("op")?.as_deref() {
        None if fields.is_null("value") => Kind::Delete(fields.bytes("key")?),
        None | Some("put") => {
            let kind = match (fields.parse("ttl_ms")?, fields.parse("lease")?) {
                (Some(_), Some(_)) => return Err("give ttl_ms or lease, not both".into()),
                (ttl, lease) => ttl.map(lasting::Kind::TtlMs).or(lease.map(lasting::Kind::Lease)),
            };
            let (key, value) = (fields.bytes("key")?, fields.bytes("value")?);
            Kind::Put(PutOperation { key, value, lasting: kind.map(|_| Lasting { kind }) })
        }
        Some("delete") => Kind::Delete(fields.bytes("key")?),
        Some("delete_range") => match range(fields)? {
            // An empty bound is most likely a variable that was not set.
            Range { prefix, start, end, .. }
                if [&prefix, &start, &end].map(Bytes::len) == [0; 3] =>
            {
                return Err("give a prefix, a start or an end".into());
            }
            range => Kind::DeleteRange(range),
        },
        Some("add") => Kind::Add(AddOperation {
            key: fields.bytes("key")?,
            amount: fields.required("amount")?,
            floor: fields.parse("floor")?,
            ceiling: fields.parse("ceiling")?,
            ttl_ms: fields.parse("ttl_ms")?,
        }),
        Some("min") => Kind::Min(limit(fields)?),
        Some("max") => Kind::Max(limit(fields)?),
        Some("append") => Kind::Append(AppendOperation {
            prefix: fields.bytes("prefix")?,
            value: fields.bytes("value")?,
        }),
        Some("push") => Kind::Push(PushOperation {
            queue: fields.bytes("queue")?,
            value: fields.bytes("value")?,
        }),
        Some("acknowledge") => Kind::Acknowledge(AcknowledgeOperation {
            queue: fields.bytes("queue")?,
            job: fields.required("job")?,
        }),
        Some("require_lock") => Kind::RequireLock(RequireLockOperation {
            name: fields.bytes("name")?,
            fence: fields.required("fence")?,
        }),
        Some(other) => {
            let known = "put, delete, delete_range, add, min, max, append, push, acknowledge and require_lock";
            return Err(format!("there is no op {}; the ops are {known}", excerpt(other)));
        }
    })
}
