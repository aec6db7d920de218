//! Reads the log as a series of changes, each with the events of one revision.

use bytes::Bytes;
use ordino_format::etcd::{CONTROL_TAG, EventOrder, KEY_TAG, LAST_CHANGE, Numbering};
use ordino_format::{KeyRange, decode};
use ordino_node::{Node, Version, Watch};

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
    order: EventOrder,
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

    /// The events in the order of their operations.
    pub(super) fn events_in_order(&self, keys: &KeyRange) -> impl Iterator<Item = &Event> {
        let mut events = Vec::from_iter(self.within(keys));
        events.sort_by_key(|(key, _)| self.order.rank(key));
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
    memory: Memory,
}

impl Cursor {
    /// Follows `ranges` from the first change after the revision `after`, or after the current revision if that is
    /// lower.
    pub(super) async fn open(
        node: &Node,
        (mut position, after): (Revisions, i64),
        ranges: Vec<KeyRange>,
        memory: Memory,
    ) -> Result<Self> {
        if after < position.current {
            position.version = past::open(node, &position, after).await?.snapshot().version.0;
            position.current = after;
        }
        let control = KeyRange { start: vec![CONTROL_TAG].into(), end: vec![KEY_TAG].into() };
        let watch = Watch::internal([control].into_iter().chain(merged(ranges)).collect());
        let watcher = node.watch(watch.after_version(Version(position.version))).await?;
        Ok(Self { node: node.clone(), watcher, position, wants_previous: false, memory })
    }

    /// The next change, or `None` if there has been none for about a second. After an error, or if the future is
    /// dropped, the cursor must not be used again.
    pub(super) async fn next(&mut self) -> Result<Option<Change>> {
        let (mut change, mut has_revision) =
            (Change { has_previous: self.wants_previous, ..Change::default() }, false);
        self.watcher.deliver_previous(self.wants_previous);
        self.memory.remove(self.memory.bytes());
        loop {
            let (part, has_more) = self.watcher.next_part().await?;
            self.position.check_lineage(self.node.lineage())?;
            let version = part.point.version.0;
            change.revision = self.position.revision_at(version);
            let mut previous = part.previous.into_iter().zip(part.previous_versions);
            for (key, value) in part.writes {
                let old = previous.next().and_then(|(old, version)| Some((old?, version)));
                if key == LAST_CHANGE {
                    let order = EventOrder::decode(&value.unwrap_or_default());
                    (change.order, has_revision) =
                        (order.ok_or_else(|| Error::undecodable(&key))?, true);
                } else if key == Numbering::KEY {
                    self.check_numbering(&value.unwrap_or_default())?;
                } else {
                    let prev_kv =
                        old.map(|(old, version)| keys::decode(&key, &old, version)).transpose()?;
                    let (kind, kv) = match value {
                        Some(value) => (EventType::Put, keys::decode(&key, &value, version)?),
                        None => (EventType::Delete, deleted(&key, change.revision)),
                    };
                    self.memory
                        .add(keys::memory(&kv) + prev_kv.as_ref().map_or(0, keys::memory))?;
                    change.events.push((key, Event { r#type: kind.into(), kv: Some(kv), prev_kv }));
                }
            }
            if !has_more {
                self.position.version = version;
                if has_revision {
                    self.position.current = change.revision;
                }
                return Ok(has_revision.then_some(Change { bytes: self.memory.bytes(), ..change }));
            }
        }
    }

    fn check_numbering(&self, value: &[u8]) -> Result<()> {
        let numbering: Numbering =
            decode(value).ok_or_else(|| Error::undecodable(&Numbering::KEY))?;
        (numbering.offset == self.position.numbering.offset).then_some(()).ok_or(Error::Renumbering)
    }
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
