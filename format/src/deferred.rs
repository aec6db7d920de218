//! Deferred writes: the writes whose keys or values depend on where their request lands in the log.
//!
//! Every node *settles* the deferred writes of a valid request into plain writes, and all get the same result. So
//! the cache, the fold and watchers see only plain writes, and two requests that defer a write to the same key do
//! not conflict.
//!
//! A counter needs the key's value just before the request. The request carries the value at its `valid_at`, and
//! the window has every commit since. An integer always travels inside its request, so the log alone gives the
//! value. A later reader of the log may lack that window, so the indexer stores the results with the verdicts.
//!
//! # A timeline
//!
//! ```text
//! 5  request T, valid_at 4, x is 2, add -1, floor 0   valid: writes x = 1
//! 6  request U, valid_at 4, x is 2, add -1, floor 0   valid: T left 1, so it writes x = 0
//! 7  request V, valid_at 4, x is 2, add -1, floor 0   undecided. V's origin cancels it, and reports the bound
//! ```

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::{
    Counter, KeyWrite, Lifetime, Point, Request, Stamp, Version, WrittenValue, integer, limits,
};

/// The deferred writes of one request.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Deferred {
    /// Sorted by key.
    pub counters: Vec<Counter>,
    /// New keys that are named after the commit's version.
    pub appends: Vec<Append>,
    /// A key and a value. The commit's point is added to the end of the value.
    pub stamped: Option<(Bytes, Bytes, Lifetime)>,
}

/// A new key that sorts in the order of commits.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Append {
    /// The start of the key, with its tag.
    pub prefix: Bytes,
    /// Orders the appends of one commit.
    pub number: u32,
    /// The value always travels in the request, because a write set's rows are stored before the key is known.
    pub value: Bytes,
    /// How long the key lasts.
    pub lifetime: Lifetime,
}

impl Append {
    /// The bytes that follow the prefix: 20 digits of version, a dot, and 5 digits of number.
    pub const SUFFIX_BYTES: usize = 26;

    /// The key, if the request commits at `version`.
    pub fn key(&self, version: Version) -> Bytes {
        [&self.prefix, format!("{:020}.{:05}", version.0, self.number).as_bytes()].concat().into()
    }
}

impl Deferred {
    /// The number of keys that are written.
    pub fn len(&self) -> usize {
        self.counters.len() + self.appends.len() + usize::from(self.stamped.is_some())
    }

    /// Whether no write is deferred.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// Brings the counters' bases forward over the next commit, which has been settled.
    pub fn follow(&mut self, commit: &Request) {
        let base = |write: &KeyWrite| match &write.value {
            WrittenValue::Deleted => integer(None),
            WrittenValue::Inline(value) => integer(Some(value)),
            WrittenValue::Stored { .. } => None,
        };
        // Go through the shorter list, and search the longer one.
        if self.counters.len() <= commit.writes.len() {
            for counter in &mut self.counters {
                counter.base = commit.write_to(&counter.key).map_or(counter.base, base);
            }
        } else {
            for write in &commit.writes {
                if let Ok(place) = self.counters.binary_search_by(|it| it.key.cmp(&write.key)) {
                    self.counters[place].base = base(write);
                }
            }
        }
    }

    /// Splits a stamped value into the value that was written and the point of its commit.
    pub fn unstamp(value: &[u8]) -> Option<(&[u8], Point)> {
        let (rest, stamp) = value.split_last_chunk()?;
        let (rest, version) = rest.split_last_chunk()?;
        let (version, stamp) = (u64::from_be_bytes(*version), u64::from_be_bytes(*stamp));
        Some((rest, Point { version: Version(version), stamp: Stamp(stamp) }))
    }

    pub(crate) fn is_well_formed(&self) -> bool {
        let fits = |key: usize, value: usize| {
            (2..=1 + limits::KEY_BYTES).contains(&key) && value <= limits::VALUE_BYTES
        };
        let append_fits = |it: &Append| {
            !it.prefix.is_empty()
                && (it.number as usize) < limits::WRITES
                && fits(it.prefix.len() + Append::SUFFIX_BYTES, it.value.len())
                && !it.lifetime.is_kept()
        };
        self.counters.is_sorted_by(|a, b| a.key < b.key)
            && self.counters.iter().all(|it| fits(it.key.len(), 0))
            && self.appends.iter().all(append_fits)
            && self.stamped.as_ref().is_none_or(|(key, value, lifetime)| {
                fits(key.len(), value.len() + size_of::<Point>()) && !lifetime.is_kept()
            })
    }
}

impl Request {
    /// Turns the deferred writes into plain writes, for a commit at `point`. `counts` has the counters' results.
    ///
    /// Returns false, and changes nothing, if that would write one key twice. That happens if the transaction
    /// has also put the very key that an append gets at this point.
    pub fn settle(&mut self, point: Point, counts: &[i64]) -> bool {
        let Deferred { counters, appends, stamped } = &self.deferred;
        let inline =
            |key, value, lifetime| KeyWrite { key, value: WrittenValue::Inline(value), lifetime };
        let counted = counters.iter().zip(counts).map(|(counter, count)| {
            inline(counter.key.clone(), count.to_string().into(), counter.lifetime())
        });
        let appended =
            appends.iter().map(|it| inline(it.key(point.version), it.value.clone(), it.lifetime));
        let stamped = stamped.iter().map(|(key, value, lifetime)| {
            let (version, stamp) = (point.version.0.to_be_bytes(), point.stamp.0.to_be_bytes());
            inline(key.clone(), [&value[..], &version, &stamp].concat().into(), *lifetime)
        });
        let all = self.writes.iter().cloned().chain(counted).chain(appended).chain(stamped);
        let mut writes = Vec::from_iter(all);
        writes.sort_by(|a, b| a.key.cmp(&b.key));
        let is_whole = counts.len() == counters.len() && writes.is_sorted_by(|a, b| a.key < b.key);
        if is_whole {
            (self.writes, self.deferred) = (writes, Deferred::default());
        }
        is_whole
    }

    /// The results of a settled request's counters, as [`settle`](Self::settle) takes them.
    pub fn counts(&self) -> Vec<i64> {
        let counted = self.writes.iter().filter(|write| write.lifetime.is_kept());
        let count = |write: &KeyWrite| match &write.value {
            WrittenValue::Inline(value) => integer(Some(value)),
            _ => None,
        };
        counted.filter_map(count).collect()
    }
}
