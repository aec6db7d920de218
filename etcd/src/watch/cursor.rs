//! Reads the log as a series of changes, each with the events of one revision.

use bytes::Bytes;
use ordino_format::etcd::{CONTROL_TAG, KEY_TAG, LAST_CHANGE, Numbering, Summary};
use ordino_format::{KeyRange, decode};
use ordino_node::{Node, Scan, Transaction, Version, Watch};

use crate::caller::Memory;
use crate::error::{Error, Result};
use crate::proto::event::EventType;
use crate::proto::{Event, KeyValue};
use crate::revisions::Revisions;
use crate::{keys, past};

/// What one commit did to the keys that a cursor follows.
#[derive(Default)]
pub(super) struct Change {
    pub(super) revision: i64,
    /// Sorted by tagged key.
    pub(super) events: Vec<(Bytes, Event)>,
    summary: Summary,
    /// Set if the commit's record is gone, and the events were worked out from the keys that it left.
    is_rebuilt: bool,
    pub(super) has_previous: bool,
    /// The memory of the events.
    pub(super) bytes: usize,
}

impl Change {
    fn within(&self, keys: &KeyRange) -> &[(Bytes, Event)] {
        let place = |bound| self.events.partition_point(|(key, _)| key < bound);
        &self.events[place(&keys.start)..place(&keys.end)]
    }

    pub(super) fn touches(&self, keys: &KeyRange) -> bool {
        !self.within(keys).is_empty()
    }

    /// Whether the change has everything that a watcher of `keys` must be told.
    pub(super) fn is_whole(&self, keys: &KeyRange, wants_previous: bool) -> bool {
        if !self.is_rebuilt {
            return true;
        }
        let may_lack_deletes = matches!(&self.summary.deleted, Some((first, Some(last))) if *first < keys.end && keys.start <= *last);
        let is_creation =
            |(_, event): &(_, Event)| event.kv.as_ref().is_some_and(|it| it.version == 1);
        !may_lack_deletes && (!wants_previous || self.within(keys).iter().all(is_creation))
    }

    /// The events in the order of their operations.
    pub(super) fn events_in_order(&self, keys: &KeyRange) -> impl Iterator<Item = &Event> {
        let mut events = Vec::from_iter(self.within(keys));
        events.sort_by_key(|(key, _)| self.summary.rank(key));
        events.into_iter().map(|(_, event)| event)
    }
}

pub(super) struct Cursor {
    node: Node,
    watcher: ordino_node::Watcher,
    /// Every change up to `position.current` has been given out.
    pub(super) position: Revisions,
    /// Whether the next change is to have the previous values.
    pub(super) wants_previous: bool,
    /// A change to give out before any from the log.
    rebuilt: Option<Change>,
    memory: Memory,
}

impl Cursor {
    /// Follows `ranges` from the first change after the revision `after`, or after the current revision if that is
    /// lower.
    pub(super) async fn open(
        node: &Node,
        (mut position, after): (Revisions, i64),
        ranges: Vec<KeyRange>,
        mut memory: Memory,
    ) -> Result<Self> {
        let (ranges, mut rebuilt) = (merged(ranges), None);
        // An empty store has a revision that no commit has made.
        let after = after.max(position.revision_at(0));
        if after < position.current {
            let snapshot = match past::open(node, &position, after).await {
                // Go's client resumes a quiet watch at the revision of its `created` response, however old that is.
                Err(Error::Compacted(oldest)) if oldest - 1 == after => {
                    let mut snapshot = past::open(node, &position, oldest).await?;
                    rebuilt = Some(rebuild(&mut snapshot, oldest, &ranges, &mut memory).await?);
                    snapshot
                }
                opened => opened?,
            };
            (position.version, position.current) = (snapshot.snapshot().version.0, after);
        }
        let control = KeyRange { start: vec![CONTROL_TAG].into(), end: vec![KEY_TAG].into() };
        let watch = Watch::internal([control].into_iter().chain(ranges).collect());
        let watcher = node.watch(watch.after_version(Version(position.version))).await?;
        Ok(Self { node: node.clone(), watcher, position, wants_previous: false, rebuilt, memory })
    }

    /// The next change, or `None` if there has been none for about a second. After an error, or if the future is
    /// dropped, the cursor must not be used again.
    pub(super) async fn next(&mut self) -> Result<Option<Change>> {
        if let Some(change) = self.rebuilt.take() {
            self.position.current = change.revision;
            return Ok(Some(change));
        }
        let (mut change, mut has_revision) =
            (Change { has_previous: self.wants_previous, ..Change::default() }, false);
        self.watcher.deliver_previous(self.wants_previous);
        self.memory.resize(self.watcher.memory())?;
        loop {
            let (part, has_more) = self.watcher.next_part().await?;
            self.position.check_lineage(self.node.lineage())?;
            let version = part.point.version.0;
            change.revision = self.position.revision_at(version);
            let mut previous = part.previous.into_iter().zip(part.previous_versions);
            for (key, value) in part.writes {
                let old = previous.next().and_then(|(old, version)| Some((old?, version)));
                if key == LAST_CHANGE {
                    let summary = Summary::decode(&value.unwrap_or_default());
                    (change.summary, has_revision) =
                        (summary.ok_or_else(|| Error::undecodable(&key))?, true);
                } else if key == Numbering::KEY {
                    self.check_numbering(&value.unwrap_or_default())?;
                } else {
                    let prev_kv =
                        old.map(|(old, version)| keys::decode(&key, &old, version)).transpose()?;
                    let (kind, kv) = match value {
                        Some(value) => (EventType::Put, keys::decode(&key, &value, version)?),
                        None => (EventType::Delete, deleted(&key, change.revision)),
                    };
                    change.bytes += keys::memory(&kv) + prev_kv.as_ref().map_or(0, keys::memory);
                    change.events.push((key, Event { r#type: kind.into(), kv: Some(kv), prev_kv }));
                }
            }
            self.memory.resize(self.watcher.memory() + change.bytes)?;
            if !has_more {
                self.position.version = version;
                if has_revision {
                    self.position.current = change.revision;
                }
                return Ok(has_revision.then_some(change));
            }
        }
    }

    fn check_numbering(&self, value: &[u8]) -> Result<()> {
        let numbering: Numbering =
            decode(value).ok_or_else(|| Error::undecodable(&Numbering::KEY))?;
        (numbering.offset == self.position.numbering.offset).then_some(()).ok_or(Error::Renumbering)
    }
}

/// Works out the change that made `revision` from a snapshot of that revision.
async fn rebuild(
    snapshot: &mut Transaction,
    revision: i64,
    ranges: &[KeyRange],
    memory: &mut Memory,
) -> Result<Change> {
    let mut change = Change { revision, is_rebuilt: true, ..Change::default() };
    let Some(last) = snapshot.peek_tagged(&LAST_CHANGE).await? else { return Ok(change) };
    change.summary = Summary::decode(&last.value).ok_or_else(|| Error::undecodable(&last.key))?;
    let event = |kind: EventType, kv| Event { r#type: kind.into(), kv: Some(kv), prev_kv: None };
    for mut scan in ranges.iter().cloned().map(Scan::internal) {
        while let Some(page) = snapshot.next_entries(&mut scan, true).await? {
            for entry in page.into_iter().filter(|entry| entry.version == last.version) {
                let kv = keys::decode(&entry.key, &entry.value, entry.version)?;
                memory.add(keys::memory(&kv))?;
                change.events.push((entry.key, event(EventType::Put, kv)));
            }
        }
    }
    if let Some((key, None)) = &change.summary.deleted {
        change.events.push((key.clone(), event(EventType::Delete, deleted(key, revision))));
        change.events.sort_by(|(a, _), (b, _)| a.cmp(b));
    }
    Ok(Change { bytes: memory.bytes(), ..change })
}

fn deleted(tagged: &Bytes, mod_revision: i64) -> KeyValue {
    KeyValue { key: tagged.slice(1..), mod_revision, ..KeyValue::default() }
}

/// Sorts the ranges, and joins those that overlap.
fn merged(mut ranges: Vec<KeyRange>) -> Vec<KeyRange> {
    ranges.sort();
    ranges.dedup_by(|next, kept| {
        let overlaps = next.start <= kept.end;
        if overlaps && next.end > kept.end {
            kept.end = next.end.clone();
        }
        overlaps
    });
    ranges
}
