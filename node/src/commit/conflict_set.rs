//! A transaction's conflict set: the keys and ranges that it depends on. The transaction aborts if a commit
//! after its snapshot writes to any of them.
//!
//! A serializable transaction depends on the keys that it has read, absent ones too, and on the ranges
//! that it has scanned. Under snapshot isolation it depends on the keys that it writes instead.

use std::hash::BuildHasher;
use std::mem;
use std::ops::Range;

use ordino_format::limits::{RANGES, READS};
use ordino_format::verdict::KeySet;
use ordino_format::{ConflictSet, Fingerprint, KeyRange, USER_TAG};

use crate::error::{Result, check_limit};

/// Duplicates are first removed when there are this many keys, and then each time the count doubles.
const FIRST_COMPACTION: usize = 8192;
/// Whole keys are kept up to this many bytes. Beyond that, keys are *spilled*: only their fingerprints are
/// kept. Each key that another transaction writes then has a 1 in 10^13 chance of a false conflict.
const EXACT_BYTES: usize = 32 << 20;

/// A transaction with this many keys, or with a range, is a long one.
const LONG: usize = 16;

/// A conflict set. A read only appends its key. Hashing and sorting are put off until the commit, so most
/// transactions never pay for them.
#[derive(Clone, Default)]
pub(crate) struct Conflicts {
    /// Tagged keys, end to end.
    bytes: Vec<u8>,
    /// The offset in `bytes` at which each key ends.
    ends: Vec<usize>,
    /// The number of distinct keys at the last compaction. Once it exceeds `READS`, no more keys are kept.
    distinct: usize,
    /// The sorted fingerprints of the keys that are no longer kept whole.
    spilled: Vec<Fingerprint>,
    ranges: Vec<KeyRange>,
    /// The memory that `ranges` takes.
    range_bytes: usize,
    lookup: Lookup,
}

/// How keys are looked up. Most transactions never look one up before their commit.
#[derive(Clone, Default)]
enum Lookup {
    #[default]
    None,
    /// The fingerprint of every key, updated as keys are added.
    Growing(foldhash::HashSet<Fingerprint>),
    /// Each key that is not spilled, by fingerprint. The ranges are joined, and nothing more is added.
    Sealed(Vec<(Fingerprint, Range<usize>)>),
}

impl Conflicts {
    pub(crate) fn is_long(&self) -> bool {
        self.ends.len() + self.spilled.len() >= LONG || !self.ranges.is_empty()
    }

    /// Whether the transaction has read more distinct keys than the set can hold.
    pub(crate) fn has_overflowed(&self) -> bool {
        self.distinct > READS
    }

    pub(crate) fn memory(&self) -> usize {
        let indexed = if let Lookup::Growing(index) = &self.lookup { index.len() } else { 0 };
        let numbers = self.ends.len() + self.spilled.len() + 2 * indexed;
        self.bytes.len() + 8 * numbers + self.range_bytes
    }

    /// Makes lookups quick in a set that is still growing.
    pub(crate) fn indexed(&mut self) -> &Self {
        if let Lookup::None = self.lookup {
            let kept = self.spans().map(|span| Fingerprint::of(&self.bytes[span]));
            self.lookup = Lookup::Growing(kept.chain(self.spilled.iter().copied()).collect());
        }
        self
    }

    fn spans(&self) -> impl Iterator<Item = Range<usize>> {
        let starts = [0].into_iter().chain(self.ends.iter().copied());
        starts.zip(&self.ends).map(|(start, &end)| start..end)
    }

    #[inline(always)]
    pub(crate) fn add_key(&mut self, untagged: &[u8]) {
        self.add(USER_TAG, untagged);
    }

    #[inline(always)]
    pub(crate) fn add(&mut self, tag: u8, untagged: &[u8]) {
        // Most keys only need copying. This fast path is small enough to be inlined into a cache hit.
        let (bytes, ends) = (&mut self.bytes, &mut self.ends);
        if matches!(self.lookup, Lookup::None)
            && ends.len() < ends.capacity().min(FIRST_COMPACTION - 1)
            && untagged.len() < bytes.capacity() - bytes.len()
        {
            ends.push(bytes.len() + 1 + untagged.len());
            bytes.push(tag);
            bytes.extend_from_slice(untagged);
        } else {
            self.add_and_compact(tag, untagged);
        }
    }

    fn add_and_compact(&mut self, tag: u8, untagged: &[u8]) {
        if self.has_overflowed() {
            return;
        }
        let start = self.bytes.len();
        self.bytes.push(tag);
        self.bytes.extend_from_slice(untagged);
        if let Lookup::Growing(index) = &mut self.lookup {
            index.insert(Fingerprint::of(&self.bytes[start..]));
        }
        self.ends.push(self.bytes.len());
        if self.ends.len() >= FIRST_COMPACTION.max(2 * self.distinct)
            || self.bytes.len() >= 2 * EXACT_BYTES
        {
            self.compact();
        }
    }

    pub(crate) fn add_range(&mut self, range: KeyRange) {
        let size = |range: &KeyRange| size_of::<KeyRange>() + range.start.len() + range.end.len();
        self.range_bytes += size(&range);
        self.ranges.push(range);
        if self.ranges.len() >= 2 * RANGES {
            self.ranges = joined(mem::take(&mut self.ranges));
            self.range_bytes = self.ranges.iter().map(size).sum();
        }
    }

    /// Each key that is not spilled, once, by fingerprint.
    fn sorted(&self) -> Vec<(Fingerprint, Range<usize>)> {
        let key = |span: &Range<usize>| &self.bytes[span.clone()];
        let mut keys: Vec<_> =
            self.spans().map(|span| (Fingerprint::of(key(&span)), span)).collect();
        keys.sort_unstable_by(|a, b| a.0.cmp(&b.0).then_with(|| key(&a.1).cmp(key(&b.1))));
        keys.dedup_by(|a, b| a.0 == b.0 && key(&a.1) == key(&b.1));
        keys.retain(|(fingerprint, _)| self.spilled.binary_search(fingerprint).is_err());
        keys
    }

    #[cold]
    fn compact(&mut self) {
        let keys = self.sorted();
        let old = mem::take(&mut self.bytes);
        (self.distinct, self.ends) = (keys.len() + self.spilled.len(), Vec::new());
        if keys.iter().map(|(_, span)| span.len()).sum::<usize>() > EXACT_BYTES {
            self.spilled.extend(keys.iter().map(|(fingerprint, _)| fingerprint));
            return self.spilled.sort();
        }
        for (_, span) in keys.into_iter().filter(|_| self.distinct <= READS) {
            self.bytes.extend_from_slice(&old[span]);
            self.ends.push(self.bytes.len());
        }
    }

    /// Finishes the set for a commit. The methods below this one need a sealed set.
    pub(crate) fn seal(mut self) -> Result<Self> {
        let keys = self.sorted();
        let count = self.distinct.max(keys.len() + self.spilled.len());
        check_limit("the keys read by a transaction that writes", count, READS)?;
        (self.ranges, self.ends) = (joined(mem::take(&mut self.ranges)), Vec::new());
        Ok(Self { lookup: Lookup::Sealed(keys), ..self })
    }

    fn sealed_keys(&self) -> &[(Fingerprint, Range<usize>)] {
        debug_assert!(matches!(self.lookup, Lookup::Sealed(_)));
        if let Lookup::Sealed(keys) = &self.lookup { keys } else { &[] }
    }

    /// How many keys and ranges there are.
    pub(crate) fn size(&self) -> usize {
        self.sealed_keys().len() + self.spilled.len() + self.ranges.len()
    }

    /// The fingerprints of its keys, unless it has ranges too.
    pub(crate) fn only_keys(&self) -> Option<impl Iterator<Item = Fingerprint>> {
        self.ranges.is_empty().then(|| self.fingerprints())
    }

    fn fingerprints(&self) -> impl Iterator<Item = Fingerprint> {
        self.sealed_keys().iter().map(|(fingerprint, _)| fingerprint).chain(&self.spilled).copied()
    }

    /// A number that differs between conflict sets.
    pub(crate) fn digest(&self) -> u64 {
        let hasher = foldhash::fast::FixedState::default();
        let ranges = self.ranges.iter().map(|range| hasher.hash_one((&range.start, &range.end)));
        self.fingerprints().map(|key| hasher.hash_one(key)).chain(ranges).fold(0, u64::wrapping_add)
    }

    /// The set in the form that a request carries. That form matches every key of this set, and may match
    /// others too.
    pub(crate) fn listed(&self) -> ConflictSet {
        let mut fingerprints: Vec<_> = self.fingerprints().collect();
        fingerprints.sort();
        ConflictSet::Listed { fingerprints, ranges: self.ranges.clone() }
    }
}

impl KeySet for Conflicts {
    fn holds(&self, key: &[u8], fingerprint: Fingerprint) -> bool {
        let is_spilled = || self.spilled.binary_search(&fingerprint).is_ok();
        let is_scanned = || self.ranges.iter().any(|range| range.start <= key && range.end > key);
        match &self.lookup {
            Lookup::None => {
                self.spans().any(|span| self.bytes[span] == *key) || is_spilled() || is_scanned()
            }
            Lookup::Growing(index) => index.contains(&fingerprint) || is_scanned(),
            Lookup::Sealed(keys) => {
                let first = keys.partition_point(|(other, _)| *other < fingerprint);
                let mut alike = keys[first..].iter().take_while(|(other, _)| *other == fingerprint);
                alike.any(|(_, span)| self.bytes[span.clone()] == *key)
                    || is_spilled()
                    || KeyRange::any_holds(&self.ranges, key)
            }
        }
    }
}

/// Sorts ranges and merges ranges that touch. If more than `RANGES` remain, it also merges neighbours,
/// which can only add conflicts.
fn joined(mut ranges: Vec<KeyRange>) -> Vec<KeyRange> {
    ranges.sort_unstable();
    ranges.dedup_by(|next, kept| {
        let touches = next.start <= kept.end;
        if touches && next.end > kept.end {
            kept.end = next.end.clone();
        }
        touches
    });
    let span = |run: &[KeyRange]| KeyRange {
        start: run[0].start.clone(),
        end: run[run.len() - 1].end.clone(),
    };
    ranges.chunks(ranges.len().div_ceil(RANGES).max(1)).map(span).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::keys::tagged;

    fn holds(conflicts: &Conflicts, number: u32) -> bool {
        let key = tagged(&number.to_be_bytes());
        let exact = conflicts.holds(&key, Fingerprint::of(&key));
        assert_eq!(conflicts.listed().matches(&key, Fingerprint::of(&key)), exact);
        exact
    }

    #[test]
    fn repeated_reads_do_not_grow_the_set() {
        let mut reads = Conflicts::default();
        (0..100_000u32).for_each(|n| reads.add_key(&(n % 10 * 2).to_be_bytes()));
        assert!(reads.ends.len() < FIRST_COMPACTION);
        let conflicts = reads.seal().unwrap();
        assert!((0..30).all(|n| holds(&conflicts, n) == (n < 20 && n % 2 == 0)));
    }

    #[test]
    fn long_keys_do_not_grow_the_set_and_still_conflict() {
        let (mut reads, key) = (Conflicts::default(), |n: u32| n.to_be_bytes().repeat(500));
        for n in (0..60_000).chain(0..9) {
            reads.add_key(&key(n));
            assert!(reads.bytes.len() < 2 * EXACT_BYTES);
        }
        let conflicts = reads.seal().unwrap();
        let (listed, held) = (conflicts.listed(), |n| n < 60_000);
        assert_eq!(conflicts.size(), 60_000);
        for (n, key) in (0..61_000).map(|n| (n, tagged(&key(n)))) {
            assert_eq!(conflicts.holds(&key, Fingerprint::of(&key)), held(n));
            assert_eq!(listed.matches(&key, Fingerprint::of(&key)), held(n));
        }
    }

    #[test]
    fn the_limit_counts_distinct_keys() {
        for (count, fits) in [(READS, true), (READS + 1, false), (3 * READS, false)] {
            let mut reads = Conflicts::default();
            (0..count).chain(0..9).for_each(|n| reads.add_key(&n.to_be_bytes()));
            assert_eq!(reads.seal().is_ok(), fits);
        }
    }

    #[test]
    fn ranges_are_exact_up_to_the_limit_and_only_widen_past_it() {
        for count in [RANGES as u32, 3 * RANGES as u32] {
            let mut reads = Conflicts::default();
            for n in (0..count).rev().flat_map(|n| [4 * n, 4 * n + 1, 4 * n]) {
                reads.add_range(KeyRange {
                    start: tagged(&n.to_be_bytes()),
                    end: tagged(&(n + 1).to_be_bytes()),
                });
            }
            let conflicts = reads.seal().unwrap();
            assert!(conflicts.size() <= RANGES);
            assert!((0..count).all(|n| holds(&conflicts, 4 * n) && holds(&conflicts, 4 * n + 1)));
            assert_eq!((0..count).any(|n| holds(&conflicts, 4 * n + 2)), count > RANGES as u32);
        }
    }
}
