//! The model's data at one position of the log: every key, Ordino's own keys too, with its version and its expiry.
//!
//! This has its own arithmetic for counters. It uses the model's values, and ignores the bases in a request.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use bytes::Bytes;
use ordino_sequencer::format::internal::LeaseKeys;
use ordino_sequencer::format::*;

#[derive(Clone, Debug, PartialEq)]
pub struct Held {
    pub value: Bytes,
    pub version: Version,
    pub ends: Option<Ends>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Ends {
    /// Not before this time, by the simulation's true clock.
    At(Duration),
    With(u64),
}

/// By tagged key.
#[derive(Clone, Default)]
pub struct Data(pub BTreeMap<Bytes, Held>);

/// What one commit does to each tagged key. `None` is a delete.
pub type Writes = BTreeMap<Bytes, Option<Held>>;

pub fn tagged(key: &[u8]) -> Bytes {
    [b"u", key].concat().into()
}

pub fn is_etcds(tagged: &[u8]) -> bool {
    matches!(tagged[0], etcd::CONTROL_TAG | etcd::KEY_TAG)
}

/// What `steps` make of `value`, or `None` if they fail.
pub fn count<'a>(
    value: Option<&Bytes>,
    steps: impl IntoIterator<Item = &'a Step>,
) -> Option<Bytes> {
    let text = value.map_or(Some("0"), |it| str::from_utf8(it).ok().filter(|it| it.len() <= 20));
    let mut number: i64 = text?.parse().ok()?;
    for step in steps {
        number = match *step {
            Step::Min(limit) => number.min(limit),
            Step::Max(limit) => number.max(limit),
            Step::Add { amount, floor, ceiling } => number.checked_add(amount).filter(|sum| {
                (floor.unwrap_or(i64::MIN)..=ceiling.unwrap_or(i64::MAX)).contains(sum)
            })?,
        };
    }
    Some(number.to_string().into())
}

impl Data {
    pub fn value(&self, key: &[u8]) -> Option<&Bytes> {
        self.0.get(key).map(|held| &held.value)
    }

    /// What `request` writes if it commits next, at `point` and at the time `now`. `None` if a counter fails.
    pub fn writes_of(
        &self,
        request: &Request,
        (point, now): (Point, Duration),
        piece: impl Fn(u32) -> Piece,
    ) -> Option<Writes> {
        let held = |key: &Bytes, value: Bytes, lifetime| {
            let after = |ms| Ends::At(now + Duration::from_millis(ms));
            let ends = match lifetime {
                Lifetime::Unlimited => None,
                Lifetime::Milliseconds(ms) => Some(after(ms)),
                Lifetime::Lease(lease) => Some(Ends::With(lease)),
                Lifetime::Kept { or_ms } => {
                    self.0.get(key).and_then(|it| it.ends).or(or_ms.map(after))
                }
            };
            (key.clone(), Some(Held { value, version: point.version, ends }))
        };
        let mut writes =
            Writes::from_iter(request.writes.iter().map(|KeyWrite { key, value, lifetime }| {
                match value {
                    WrittenValue::Deleted => (key.clone(), None),
                    WrittenValue::Inline(value) => held(key, value.clone(), *lifetime),
                    WrittenValue::Stored { piece: number } => {
                        held(key, piece(*number).value(key).unwrap(), *lifetime)
                    }
                }
            }));
        let Deferred { counters, appends, stamped } = &request.deferred;
        for Counter { key, steps, ttl_ms, .. } in counters {
            writes.extend([held(
                key,
                count(self.value(key), steps)?,
                Lifetime::Kept { or_ms: *ttl_ms },
            )]);
        }
        writes.extend(
            appends.iter().map(|it| held(&it.key(point.version), it.value.clone(), it.lifetime)),
        );
        writes.extend(stamped.iter().map(|(key, value, lifetime)| {
            let value =
                [&value[..], &point.version.0.to_be_bytes(), &point.stamp.0.to_be_bytes()].concat();
            held(key, value.into(), *lifetime)
        }));
        Some(writes)
    }

    pub fn apply(&mut self, writes: &Writes) {
        for (key, held) in writes {
            match held {
                Some(held) => self.0.insert(key.clone(), held.clone()),
                None => self.0.remove(key),
            };
        }
        for (key, held) in &self.0 {
            if let Some(Ends::With(lease)) = held.ends {
                assert!(
                    self.0.contains_key(&LeaseKeys(lease).record()),
                    "{key:?} outlives its lease"
                );
            }
        }
    }

    /// Checks a commit that no client's transaction made: it may delete a key only if the key's time has come.
    /// Returns the names of what it deleted.
    pub fn check_deletes(
        &self,
        writes: &Writes,
        now: Duration,
        revoked: &BTreeSet<u64>,
    ) -> Vec<&'static str> {
        let is_deleted = |key: &Bytes| writes.get(key) == Some(&None);
        let is_due = |key: &Bytes| matches!(self.0[key].ends, Some(Ends::At(time)) if time <= now);
        let ended = self.0.keys().filter_map(|key| LeaseKeys::of_heartbeat(key));
        let ended = Vec::from_iter(ended.filter(|lease| is_deleted(&lease.record())));
        // etcd's clients register no intents, and may delete their keys at any time.
        let is_clients = |key: &Bytes| ended.is_empty() && is_etcds(key);
        let deleted = self.0.iter().filter(|(key, _)| is_deleted(key) && !is_clients(key));
        let name = |(key, held): (&Bytes, &Held)| {
            let own = ended
                .iter()
                .find(|it| [it.record(), it.heartbeat(), it.weight_counter()].contains(key));
            match (own, held.ends) {
                (Some(lease), _) if revoked.contains(&lease.0) => "lease revoked",
                (Some(lease), _) if is_due(&lease.heartbeat()) => "lease expired",
                (None, Some(Ends::With(lease))) if ended.contains(&LeaseKeys(lease)) => {
                    "key ended with its lease"
                }
                (None, Some(Ends::At(_))) if is_due(key) => "key expired",
                _ => panic!("{key:?} was deleted early, at {now:?}: {held:?}"),
            }
        };
        deleted.map(name).collect()
    }
}
