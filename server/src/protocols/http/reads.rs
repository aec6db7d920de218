//! `GET /v1/get` and `GET /v1/scan`. Each is one read-only transaction.

use std::num::NonZeroU32;

use ordino_node::internals::{ReadMode, quoted};
use ordino_node::{Begin, Transaction, Version};
use ordino_proto::v1::{Range, ScanRequest};
use serde_json::Value;
use tonic::Status;

use super::fields::{Fields, Parsed};
use crate::gate::caller::Caller;
use crate::gate::quota::{Cap, QuotaShare};
use crate::protocols::grpc::status;
use crate::protocols::ordino::calls::Calls;
use crate::protocols::ordino::scans::Scans;
use crate::text::jsonl;

/// An answer to a scan takes no further page of the node's once it has this many bytes.
const ANSWER_BYTES: usize = 1 << 20;
/// The memory that an entry of an answer takes, besides its key and value.
const ENTRY_BYTES: usize = 100;

pub(super) async fn get(calls: &Calls, caller: &Caller, query: &str) -> Result<Value, Status> {
    let parsed = Fields::of_query(query, |fields| Ok((fields.bytes("key")?, snapshot(fields)?)));
    let (key, begin) = parsed.map_err(status::invalid)?;
    caller.may_read(&key)?;
    let (mut txn, _share) = begin_for(calls, caller, begin).await?;
    let found = txn.read_versioned(&key, ReadMode::Get).await;
    let found = found.map_err(|error| caller.status_for(error))?;
    let (version, value) =
        found.ok_or_else(|| status::not_found(format!("no such key: {}", quoted(&key))))?;
    Ok(entry(&key, Some(&value), version))
}

pub(super) async fn scan(calls: &Calls, caller: &Caller, query: &str) -> Result<Value, Status> {
    let parsed = Fields::of_query(query, |fields| Ok((scan_request(fields)?, snapshot(fields)?)));
    let (mut request, begin) = parsed.map_err(status::invalid)?;
    let (keys_only, limit) = (request.keys_only, request.limit as usize);
    // One more entry shows whether there is a next page.
    request.limit = request.limit.saturating_add(u32::from(limit > 0));
    let mut scans = Scans::new(request, caller)?;
    let (mut txn, _share) = begin_for(calls, caller, begin).await?;
    let (mut entries, mut bytes, mut has_more) = (Vec::new(), 0, true);
    while has_more && bytes < ANSWER_BYTES {
        let page = scans.page(&mut txn).await.map_err(|error| caller.status_for(error))?;
        let sizes = page.entries.iter().map(|it| ENTRY_BYTES + it.key.len() + it.value.len());
        (bytes, has_more) = (bytes + sizes.sum::<usize>(), page.more);
        caller.count_answer_bytes(bytes)?;
        entries.extend(page.entries);
    }
    if 0 < limit && limit < entries.len() {
        entries.truncate(limit);
        has_more = true;
    }

    let mut answer = jsonl::point(txn.snapshot().version.0, txn.snapshot().stamp.0);
    if let Some(last) = entries.last().filter(|_| has_more) {
        let (name, cursor) = jsonl::field("cursor", &last.key);
        answer[name] = cursor.into();
    }
    let entries = entries.iter().map(|it| match keys_only {
        true => jsonl::key(&it.key),
        false => entry(&it.key, Some(&it.value), it.version),
    });
    answer["entries"] = entries.collect();
    Ok(answer)
}

async fn begin_for(
    calls: &Calls,
    caller: &Caller,
    begin: Begin,
) -> Result<(Transaction, QuotaShare), Status> {
    let share = caller.count_one(Cap::Transactions)?;
    Ok((calls.node.begin_with(begin).await.map_err(|error| caller.status_for(error))?, share))
}

pub(super) fn entry(key: &[u8], value: Option<&[u8]>, version: u64) -> Value {
    let mut fields = jsonl::entry(key, value);
    fields["version"] = version.into();
    fields
}

fn snapshot(fields: &mut Fields) -> Parsed<Begin> {
    let begin = Begin::default().read_only();
    Ok(fields.parse("at")?.map_or(begin, |version| begin.at_version(Version(version))))
}

fn scan_request(fields: &mut Fields) -> Parsed<ScanRequest> {
    let Range { prefix, start, end, limit, reverse } = range(fields)?;
    let cursor = fields.optional_bytes("cursor")?.unwrap_or_default();
    let keys_only = fields.parse("keys_only")?.unwrap_or_default();
    Ok(ScanRequest { prefix, start, end, limit, reverse, cursor, keys_only, ..Default::default() })
}

pub(super) fn range(fields: &mut Fields) -> Parsed<Range> {
    Ok(Range {
        prefix: fields.optional_bytes("prefix")?.unwrap_or_default(),
        start: fields.optional_bytes("start")?.unwrap_or_default(),
        end: fields.optional_bytes("end")?.unwrap_or_default(),
        limit: fields.parse("limit")?.map_or(0, NonZeroU32::get),
        reverse: fields.parse("reverse")?.unwrap_or_default(),
    })
}
