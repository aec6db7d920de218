//! Tests that need to stop a commit half-way, or a memory of their own.

use std::convert::Infallible;
use std::sync::Barrier;
use std::thread;

use super::*;
use crate::Options;

fn memory() -> Memory {
    Memory::new(0)
}

/// One attempt. Returns whether it committed.
fn add_one(memory: &Memory, boxes: &[VBox<u32>], enqueued: impl FnOnce()) -> bool {
    let body = |txn: &mut Transaction| {
        for vbox in boxes {
            let value = txn.get(vbox);
            txn.set(vbox, value + 1);
        }
        Ok::<_, Infallible>(())
    };
    Transaction::attempt(memory, &Options::new(), &mut Default::default(), body, enqueued)
        .is_ok_and(|done| done.is_some())
}

#[test]
fn a_committer_frozen_after_enqueueing_is_finished_by_others() {
    let memory = memory();
    let boxes: Vec<_> = (0..1000).map(|_| VBox::within(memory.id(), 0, Layout::Adaptive)).collect();
    let other = [VBox::within(memory.id(), 0, Layout::Adaptive)];
    let all_are = |value| {
        let pin = SnapshotPin::new(&memory);
        boxes.iter().all(|vbox| *pin.read(vbox.into()) == value)
    };
    let (frozen, thawed) = (Barrier::new(2), Barrier::new(2));

    let seen = thread::scope(|scope| {
        scope.spawn(|| {
            let freeze = || {
                frozen.wait();
                thawed.wait();
            };
            let outcome = add_one(&memory, &boxes, freeze);
            assert!(outcome);
        });
        frozen.wait();
        let before = all_are(0);
        let unrelated = add_one(&memory, &other, || ());
        let helped = all_are(1);
        let on_top = add_one(&memory, &boxes, || ());
        memory.collect();
        thawed.wait();
        (before, unrelated, helped, on_top)
    });

    assert_eq!(seen, (true, true, true, true));
    assert!(all_are(2), "the thawed committer must not write back a second time");
}

#[test]
fn the_oldest_of_many_pins_holds_the_collector_back() {
    let memory = memory();
    let counter = [VBox::within(memory.id(), 0, Layout::Adaptive)];
    let mut pins = std::collections::VecDeque::new();
    for _ in 0..2000 {
        pins.push_back(SnapshotPin::new(&memory));
        assert!(add_one(&memory, &counter, || ()));
    }
    while let Some(pin) = pins.pop_front() {
        assert_eq!(memory.collect(), Some(pin.version()));
        assert_eq!(u64::from(*pin.read((&counter[0]).into())), pin.version());
    }
    assert_eq!(memory.collect(), Some(2000));
}

#[test]
#[should_panic(expected = "outside the timeline")]
fn a_box_of_another_memory_is_refused() {
    SnapshotPin::new(&memory()).read((&VBox::new(1)).into());
}

#[test]
fn a_box_is_compact_again_once_no_pin_needs_an_older_version() {
    for layout in [Layout::Adaptive, Layout::Extended] {
        let memory = memory();
        let counter = [VBox::within(memory.id(), 0, layout)];
        let vbox = BoxRef::from(&counter[0]);
        for round in 0..3 {
            assert_eq!(vbox.cell.is_compact(), layout == Layout::Adaptive);
            let old = SnapshotPin::new(&memory);
            let borrowed = old.read(vbox);
            assert!(add_one(&memory, &counter, || ()));
            memory.collect();
            assert!(!vbox.cell.is_compact());
            assert_eq!((*borrowed, *old.read(vbox)), (round, round));
            drop(old);

            let new = SnapshotPin::new(&memory);
            let borrowed = new.read(vbox);
            memory.collect();
            assert_eq!((*borrowed, *new.read(vbox)), (round + 1, round + 1));
        }
    }
}

#[test]
fn every_way_of_losing_to_a_half_written_commit_finishes_it() {
    use crate::contention::Aggressive;
    for (options, asks) in [Options::new(), Options::new().manager(&Aggressive)]
        .map(|it| [(it, false), (it, true)])
        .concat()
    {
        let memory = memory();
        let vbox = VBox::within(memory.id(), 0, Layout::Adaptive);
        let (stalled, mut writes) = (SnapshotPin::new(&memory), WriteSet::new(memory.id()));
        writes.insert((&vbox).into(), 1);
        stalled.append([(1, writes)].into_iter());
        // SAFETY: this is the first record after the pin.
        unsafe {
            let record =
                (*memory.last.load(sync::Ordering::Acquire)).next.load(sync::Ordering::Acquire);
            (*record).writes.with(|writes| (*writes).write_back(1, 0));
        }
        let body = |txn: &mut Transaction| {
            let value = txn.get(&vbox);
            txn.set(&vbox, value + 1);
            Ok::<_, Infallible>(asks && txn.is_doomed())
        };
        let attempt =
            || Transaction::attempt(&memory, &options, &mut Default::default(), body, || ());
        assert_eq!([attempt(), attempt()], [Ok(None), Ok(Some(false))]);
    }
}
