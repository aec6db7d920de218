//! Tests that need to stop a commit half-way, or a memory of their own.

use std::convert::Infallible;
use std::sync::Barrier;
use std::thread;

use super::*;

fn memory() -> Memory {
    Memory::new(0)
}

fn add_one(txn: &mut Transaction<'_, '_>, boxes: &[VBox<u32>]) -> Result<(), Infallible> {
    for vbox in boxes {
        let value = txn.get(vbox);
        txn.set(vbox, value + 1);
    }
    Ok(())
}

#[test]
fn a_committer_frozen_after_enqueueing_is_finished_by_others() {
    let memory = memory();
    let boxes: Vec<_> = (0..1000).map(|_| VBox::within(memory.id(), 0)).collect();
    let other = [VBox::within(memory.id(), 0)];
    let all_are = |value| {
        let pin = Pin::new(&memory);
        boxes.iter().all(|vbox| *pin.read(vbox) == value)
    };
    let (frozen, thawed) = (Barrier::new(2), Barrier::new(2));

    let seen = thread::scope(|scope| {
        scope.spawn(|| {
            let freeze = || {
                frozen.wait();
                thawed.wait();
            };
            let outcome = Transaction::attempt(&memory, |txn| add_one(txn, &boxes), freeze);
            assert_eq!(outcome, Ok(Some(())));
        });
        frozen.wait();
        let before = all_are(0);
        let unrelated = Transaction::attempt(&memory, |txn| add_one(txn, &other), || ());
        let helped = all_are(1);
        let on_top = Transaction::attempt(&memory, |txn| add_one(txn, &boxes), || ());
        memory.collect();
        thawed.wait();
        (before, unrelated, helped, on_top)
    });

    assert_eq!(seen, (true, Ok(Some(())), true, Ok(Some(()))));
    assert!(all_are(2), "the thawed committer must not write back a second time");
}

#[test]
fn the_oldest_of_many_pins_holds_the_collector_back() {
    let memory = memory();
    let counter = [VBox::within(memory.id(), 0)];
    let mut pins = std::collections::VecDeque::new();
    for _ in 0..2000 {
        pins.push_back(Pin::new(&memory));
        assert_eq!(Transaction::attempt(&memory, |t| add_one(t, &counter), || ()), Ok(Some(())));
    }
    while let Some(pin) = pins.pop_front() {
        assert_eq!(memory.collect(), Some(pin.version()));
        assert_eq!(u64::from(*pin.read(&counter[0])), pin.version());
    }
    assert_eq!(memory.collect(), Some(2000));
}

#[test]
#[should_panic(expected = "outside the timeline")]
fn a_box_of_another_memory_is_refused() {
    Pin::new(&memory()).read(&VBox::new(1));
}
