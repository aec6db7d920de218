//! Reading a range at one snapshot: filtering it, sorting it, and cutting it to a limit.

use std::cmp::Ordering;
use std::collections::BTreeMap;

use bytes::Bytes;
use ordino_format::KeyRange;
use ordino_node::{Entry, Scan, Transaction};

use super::counts::Counts;
use crate::caller::Memory;
use crate::error::Result;
use crate::keys;
use crate::proto::range_request::{SortOrder, SortTarget};
use crate::proto::{KeyValue, RangeRequest, RangeResponse};

/// What a request has written so far, by tagged key, with the number of the operation. `None` is a delete.
pub(super) type OwnWrites = BTreeMap<Bytes, (u32, Option<KeyValue>)>;

/// Reads one tagged key, ignoring the request's own writes.
pub(super) async fn get(txn: &mut Transaction, key: &Bytes) -> Result<Option<KeyValue>> {
    txn.read_tagged(key).await?.map(|it| keys::decode(key, &it.value, it.version)).transpose()
}

/// The keys of a range, each with its tagged key, ignoring the request's own writes.
pub(super) struct Pages(Scan);

impl Pages {
    pub(super) fn new(keys: KeyRange) -> Self {
        Self(Scan::internal(keys))
    }

    pub(super) async fn next(
        &mut self,
        txn: &mut Transaction,
    ) -> Result<Option<Vec<(Bytes, KeyValue)>>> {
        let decode =
            |it: Entry| keys::decode(&it.key, &it.value, it.version).map(|found| (it.key, found));
        let page = txn.next_entries(&mut self.0, true).await?;
        page.map(|page| page.into_iter().map(decode).collect()).transpose()
    }
}

/// What a range is read from.
pub(super) struct Source<'a> {
    pub(super) txn: &'a mut Transaction,
    pub(super) own: &'a OwnWrites,
    /// The counts of earlier pages, and the snapshot's revision. `None` if a count must join the conflict set.
    pub(super) counts: Option<(&'a Counts, i64)>,
}

impl Source<'_> {
    /// The response has no header yet.
    pub(super) async fn range(
        &mut self,
        request: &RangeRequest,
        memory: &mut Memory,
    ) -> Result<RangeResponse> {
        let keys = keys::range(&request.key, &request.range_end);
        let mut chosen = Chosen { request, kvs: Vec::new(), count: 0, memory };
        let (all_own, bounds) = (self.own, (keys.start.clone(), keys.end.clone()));
        let own = all_own.range(bounds.0..bounds.1);
        let is_unwritten = own.clone().next().is_none();
        if is_unwritten && keys::is_single(&keys) {
            get(self.txn, &keys.start)
                .await?
                .into_iter()
                .try_for_each(|found| chosen.offer(found))?;
        } else if is_unwritten && request.count_only {
            chosen.count = self.count(keys).await?;
        } else if is_unwritten && request.limit > 0 && is_in_key_order_unfiltered(request) {
            // One key past the limit shows whether there are more.
            let scan = Scan::internal(keys.clone()).limit(chosen.limit().saturating_add(1));
            let is_descending = request.sort_order() == SortOrder::Descend;
            let mut pages = Pages(if is_descending { scan.reverse() } else { scan });
            while let Some(page) = pages.next(self.txn).await? {
                page.into_iter().try_for_each(|(_, found)| chosen.offer(found))?;
            }
            if chosen.count > request.limit {
                chosen.count = self.count(keys).await?;
            }
        } else {
            let mut pages = Pages::new(keys);
            while let Some(page) = pages.next(self.txn).await? {
                let mut unwritten = page.into_iter().filter(|(key, _)| !all_own.contains_key(key));
                unwritten.try_for_each(|(_, found)| chosen.offer(found))?;
            }
            own.filter_map(|(_, (_, put))| put.clone()).try_for_each(|put| chosen.offer(put))?;
        }
        Ok(chosen.into_response())
    }

    async fn count(&mut self, keys: KeyRange) -> Result<i64> {
        let count = match self.counts {
            Some((counts, revision)) => counts.count(self.txn, revision, keys).await?,
            None => self.txn.count(Scan::internal(keys)).await?,
        };
        Ok(count.cast_signed())
    }
}

fn is_in_key_order_unfiltered(request: &RangeRequest) -> bool {
    request.sort_target() == SortTarget::Key
        && [request.min_mod_revision, request.max_mod_revision] == [0, 0]
        && [request.min_create_revision, request.max_create_revision] == [0, 0]
}

/// The keys of a response, as they are found.
struct Chosen<'a> {
    request: &'a RangeRequest,
    kvs: Vec<KeyValue>,
    /// Counts every key, whatever the filters and the limit.
    count: i64,
    memory: &'a mut Memory,
}

impl Chosen<'_> {
    fn limit(&self) -> usize {
        usize::try_from(self.request.limit).ok().filter(|limit| *limit > 0).unwrap_or(usize::MAX)
    }

    fn offer(&mut self, mut found: KeyValue) -> Result<()> {
        let request = self.request;
        let within =
            |revision, min, max| (min == 0 || revision >= min) && (max == 0 || revision <= max);
        self.count += 1;
        if request.count_only
            || !within(found.mod_revision, request.min_mod_revision, request.max_mod_revision)
            || !within(
                found.create_revision,
                request.min_create_revision,
                request.max_create_revision,
            )
        {
            return Ok(());
        }
        if request.keys_only && request.sort_target() != SortTarget::Value {
            found.value = Bytes::new();
        }
        self.memory.add(keys::memory(&found))?;
        self.kvs.push(found);
        // So a sorted read with a small limit takes little memory, however large its range is.
        if self.kvs.len() / 2 > self.limit().max(128) {
            self.sort_and_keep(self.limit() + 1);
        }
        Ok(())
    }

    fn sort_and_keep(&mut self, count: usize) {
        self.kvs.sort_by(|a, b| order(self.request, a, b));
        let dropped = self.kvs.drain(count.min(self.kvs.len())..);
        self.memory.remove(dropped.map(|it| keys::memory(&it)).sum());
    }

    fn into_response(mut self) -> RangeResponse {
        let more = self.kvs.len() > self.limit();
        self.sort_and_keep(self.limit());
        if self.request.keys_only {
            self.kvs.iter_mut().for_each(|it| it.value = Bytes::new());
        }
        RangeResponse { header: None, kvs: self.kvs, more, count: self.count }
    }
}

/// Keys that tie are in ascending order, whichever way the sort goes.
fn order(request: &RangeRequest, a: &KeyValue, b: &KeyValue) -> Ordering {
    let ascending = match request.sort_target() {
        SortTarget::Key => a.key.cmp(&b.key),
        SortTarget::Version => a.version.cmp(&b.version),
        SortTarget::Create => a.create_revision.cmp(&b.create_revision),
        SortTarget::Mod => a.mod_revision.cmp(&b.mod_revision),
        SortTarget::Value => a.value.cmp(&b.value),
    };
    let is_descending = request.sort_order() == SortOrder::Descend;
    let sorted = if is_descending { ascending.reverse() } else { ascending };
    sorted.then_with(|| a.key.cmp(&b.key))
}
