use ordino_format::{CommitId, ConflictSet, KeyWrite, Point, Stamp};

use super::*;

fn key(number: u64) -> Bytes {
    format!("u{number:06}").into()
}

/// Commits 1,000 bytes to each of a hundred new keys.
fn commit(cache: &Cache, version: u64) {
    let write = |n| KeyWrite {
        key: key(version * 100 + n),
        value: WrittenValue::Inline(vec![0; 1000].into()),
        lifetime: Default::default(),
    };
    let request = Request {
        id: CommitId::new(Version(0), version),
        valid_at: Point { version: Version(0), stamp: Stamp(0) },
        writes: (0..100).map(write).collect(),
        pieces: 1,
        stored_bytes: 0,
        conflicts: ConflictSet::Withheld,
        benign: Vec::new(),
        releases: None,
        deferred: Default::default(),
    };
    let mut writes = cache.timeline.writes();
    cache.stage(&mut writes, &request, Version(version), |_| None);
    cache.timeline.append([(version, writes)]);
}

#[test]
fn it_holds_to_its_budget_but_for_pinned_keys_and_keeps_those_in_use() {
    let cache = Cache::new(Arc::new(Timeline::new(0)), 30_000);
    let is_cached =
        |number| cache.hits().with(&key(number)[1..], &cache.timeline.snapshot(), |_| ()).is_some();
    commit(&cache, 1);
    cache.evict_thoroughly();
    assert_eq!(cache.entries.count(), 100);

    assert!(is_cached(150));
    cache.unpin(Version(1));
    cache.evict_thoroughly();
    // Each counts for its value and about 470 bytes more.
    assert_eq!((cache.entries.count(), is_cached(150)), (20, true));
}

#[test]
fn entries_that_scans_have_passed_are_freed_once_evicted() {
    let (cache, mut seen) = (Cache::new(Arc::new(Timeline::new(0)), 0), Vec::new());
    for version in 1..=500 {
        commit(&cache, version);
        let scanned =
            cache.tail(&KeyRange { start: "u".into(), end: "v".into() }, version % 2 == 0, 1000);
        seen.extend(scanned.into_iter().map(|entry| Arc::downgrade(&entry)));
        // A write keeps its entry until it is collected.
        cache.timeline.help();
        cache.timeline.collect();
        cache.unpin(Version(version));
        cache.evict_thoroughly();
    }
    // The table lets go of entries in batches, so the last few are still there.
    assert_eq!(seen.len(), 50_000);
    assert!(seen.iter().filter(|entry| entry.strong_count() > 0).count() < 1000);
}

#[test]
fn keys_that_differ_only_in_tag_length_or_last_byte_have_entries_of_their_own() {
    let cache = Cache::new(Arc::new(Timeline::new(0)), usize::MAX);
    let alike = |length| {
        [(b'u', 0), (b'u', 1), (b'i', 0)]
            .map(|(tag, last)| Bytes::from([&[tag][..], &vec![0; length], &[last]].concat()))
    };
    let keys = Vec::from_iter((0..300).flat_map(alike));
    let entries = Vec::from_iter(keys.iter().map(|key| cache.entry(key)));
    for (key, entry) in keys.iter().zip(&entries) {
        let (tag, untagged) = untag(key);
        assert!(Arc::ptr_eq(&cache.entry(key), entry));
        assert_eq!(entries.iter().filter(|it| it.has_key(tag, untagged)).count(), 1);
    }
}
