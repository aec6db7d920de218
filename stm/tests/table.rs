//! The table that the node's cache finds its boxes in, and the boxes inside its entries.
#![cfg(not(ordino_loom))]

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::thread;

use ordino_stm::internals::{InlineBox, Table};
use ordino_stm::ordered::Timeline;
use proptest::prelude::*;

/// Few hashes, all in two shards and one of them zero, so that keys collide in every way.
fn poor_hash(key: u64) -> u64 {
    ((key % 3) << 32) | ((key % 5) * 0x3333_3333) | ((key % 2) << 63)
}

fn good_hash(key: u64) -> u64 {
    key.wrapping_mul(0x9e37_79b9_7f4a_7c15).rotate_left(5)
}

proptest! {
    #[test]
    fn it_does_what_a_map_does_and_frees_all(
        steps in prop::collection::vec((0..60u64, any::<bool>()), 0..600),
        is_poor: bool,
    ) {
        let hash = if is_poor { poor_hash } else { good_hash };
        let (table, mut model, mut all) = (Table::default(), HashMap::new(), Vec::new());
        for (key, inserts) in steps {
            let entry = Arc::new(key);
            all.push(Arc::downgrade(&entry));
            // An equal entry is not the same one.
            table.remove(hash(key), &entry);
            if inserts {
                let old = table.insert(hash(key), &entry, |it| *it == key);
                assert!(Arc::ptr_eq(old.as_ref().unwrap_or(&entry), model.entry(key).or_insert(entry.clone())));
            } else if let Some(old) = model.remove(&key) {
                table.remove(hash(key), &old);
            }
            let lookups = table.enter();
            for key in 0..60 {
                let found = lookups.find(hash(key), |it| *it == key);
                assert_eq!(found.map(|it| Arc::as_ptr(&it)), model.get(&key).map(Arc::as_ptr));
            }
            assert_eq!(table.count(), model.len());
        }
        drop((table, model));
        assert!(all.iter().all(|entry| entry.strong_count() == 0));
    }
}

#[test]
fn what_a_lookup_has_found_outlives_removals_and_rebuilds() {
    let (table, first) = (Table::default(), Arc::new(0));
    let churn = || {
        for key in 1..10_000 {
            let entry = Arc::new(key);
            table.insert(poor_hash(key), &entry, |it| *it == key);
            table.remove(poor_hash(key), &entry);
        }
    };
    table.insert(0, &first, |_| false);
    let lookups = table.enter();
    let found = lookups.find(0, |_| true).unwrap();
    table.remove(0, &first);
    churn();
    thread::scope(|scope| scope.spawn(churn).join().unwrap());
    assert_eq!((**found, Arc::strong_count(&first)), (0, 2));

    drop(lookups);
    assert_eq!(Arc::strong_count(&first), 1);
}

#[test]
fn lookups_see_what_stays_and_never_what_has_gone_while_writers_churn() {
    const STAYING: u64 = 50;
    const KEYS: u64 = 200_000;
    struct Entry(u64, AtomicBool);
    impl Drop for Entry {
        fn drop(&mut self) {
            self.1.store(true, SeqCst);
        }
    }
    let table = Table::default();
    let insert = |key| {
        let entry = Arc::new(Entry(key, AtomicBool::new(false)));
        assert!(table.insert(good_hash(key), &entry, |it| it.0 == key).is_none());
        entry
    };
    (0..STAYING).for_each(|key| _ = insert(key));
    // Each writer has a key of its own in the table, and says here which it removed last.
    let removed = [AtomicU64::new(STAYING), AtomicU64::new(STAYING + 1)];
    thread::scope(|scope| {
        for last in &removed {
            scope.spawn(|| {
                for key in (last.load(SeqCst) + 2..KEYS + 2).step_by(2) {
                    table.remove(good_hash(key), &insert(key));
                    last.store(key, SeqCst);
                }
            });
            scope.spawn(|| {
                while let gone @ ..KEYS = last.load(SeqCst) {
                    let lookups = table.enter();
                    let find = |key| lookups.find(good_hash(key), |it| it.0 == key);
                    let passing = find(gone + 2);
                    assert!(find(gone).is_none() && (0..STAYING).all(|key| find(key).is_some()));
                    assert!(passing.is_none_or(|it| it.0 == gone + 2 && !it.1.load(SeqCst)));
                }
            });
        }
    });
    assert_eq!(table.count(), STAYING as usize);
}

#[test]
fn an_inline_box_keeps_its_versions_and_a_write_keeps_its_owner() {
    struct Entry(InlineBox<Arc<u64>>);
    let (timeline, values) = (Timeline::new(0), [0, 1, 2].map(Arc::new));
    let entry = Arc::new(Entry(timeline.inline_box(values[0].clone())));
    let mut snapshots = vec![timeline.snapshot()];
    for (version, value) in (1..).zip(&values[1..]) {
        let mut writes = timeline.writes();
        writes.set_inline(&entry, |it| &it.0, value.clone());
        timeline.append([(version, writes)]);
        snapshots.push(timeline.snapshot());
    }
    let seen =
        snapshots.iter().map(|it| (**it.read_inline(&entry.0), it.is_current_inline(&entry.0)));
    assert_eq!(Vec::from_iter(seen), [(0, false), (1, false), (2, true)]);

    let weak = Arc::downgrade(&entry);
    drop(entry);
    timeline.collect();
    assert_eq!(weak.strong_count(), 2);
    drop(snapshots);
    timeline.collect();
    assert_eq!((weak.strong_count(), values.each_ref().map(Arc::strong_count)), (0, [1; 3]));
}
