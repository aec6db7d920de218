//! Every value is dropped exactly once, whatever becomes of the transaction that wrote it.
#![cfg(not(ordino_loom))]

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::{Duration, Instant};

use ordino_stm::ordered::Timeline;
use ordino_stm::{VBox, atomically, try_atomically};

/// How often each value ever made has been dropped.
#[derive(Clone, Default)]
struct Ledger(Arc<Mutex<Vec<u32>>>);

struct Tracked(Ledger, usize);

impl Ledger {
    fn value(&self) -> Tracked {
        let mut drops = self.0.lock().unwrap();
        drops.push(0);
        Tracked(self.clone(), drops.len() - 1)
    }

    fn alive(&self) -> usize {
        let drops = self.0.lock().unwrap().clone();
        assert!(drops.iter().all(|&count| count <= 1), "a value was dropped twice");
        drops.iter().filter(|&&count| count == 0).count()
    }

    /// Waits for the background collector.
    fn settles_at(&self, alive: usize) {
        let deadline = Instant::now() + Duration::from_secs(60);
        while self.alive() != alive {
            assert!(Instant::now() < deadline, "{} values are alive, not {alive}", self.alive());
            thread::sleep(Duration::from_millis(5));
        }
    }
}

impl Clone for Tracked {
    fn clone(&self) -> Self {
        self.0.value()
    }
}

impl Drop for Tracked {
    fn drop(&mut self) {
        self.0.0.lock().unwrap()[self.1] += 1;
    }
}

#[test]
fn under_commits_conflicts_rollbacks_and_panics() {
    let ledger = Ledger::default();
    let boxes: Vec<_> = (0..4).map(|_| VBox::new(ledger.value())).collect();
    thread::scope(|scope| {
        for thread in 0..4 {
            let (ledger, boxes) = (&ledger, &boxes);
            scope.spawn(move || {
                for round in 0..2000 {
                    let _ = try_atomically(|txn| {
                        let copy = txn.get(&boxes[round % 4]);
                        txn.set(&boxes[thread], ledger.value());
                        txn.set(&boxes[thread], copy);
                        txn.set(&VBox::new(ledger.value()), ledger.value());
                        thread::yield_now();
                        if round % 5 == 0 { Err(()) } else { Ok(()) }
                    });
                }
            });
        }
    });
    let panicked = catch_unwind(AssertUnwindSafe(|| {
        atomically(|txn| {
            txn.set(&boxes[0], ledger.value());
            panic!("on purpose");
        })
    }));
    assert!(panicked.is_err());

    ledger.settles_at(boxes.len());
    drop(boxes);
    ledger.settles_at(0);
}

#[test]
fn when_a_timeline_is_dropped_with_commits_in_its_queue() {
    let ledger = Ledger::default();
    let timeline = Timeline::new(0);
    let vbox = timeline.vbox(ledger.value());
    let append = |version| {
        let mut writes = timeline.writes();
        writes.set(&vbox, ledger.value());
        timeline.append([(version, writes)]);
    };
    append(1);
    let snapshot = timeline.snapshot();
    append(2);
    timeline.help();
    append(3);

    assert_eq!(timeline.collect(), Some(1));
    assert_eq!(ledger.alive(), 3);
    drop((snapshot, timeline));
    assert_eq!(ledger.alive(), 1);
    drop(vbox);
    assert_eq!(ledger.alive(), 0);
}

#[test]
fn in_a_list_too_long_for_the_stack() {
    #[derive(Clone)]
    struct List {
        _value: Tracked,
        _next: Option<VBox<List>>,
    }
    let ledger = Ledger::default();
    let link = |_next, _| Some(VBox::new(List { _value: ledger.value(), _next }));
    let head = VBox::new((0..500_000).fold(None, link));
    atomically(|txn| txn.set(&head, None));
    ledger.settles_at(0);
}

#[test]
fn when_boxes_are_reverted_under_readers_that_never_pause() {
    let ledger = Ledger::default();
    let boxes: ordino_stm::VArray<_> = (0..8).map(|_| ledger.value()).collect();
    let timeline = Timeline::new(0);
    let vbox = timeline.vbox(ledger.value());
    let mut writes = timeline.writes();
    writes.set(&vbox, ledger.value());
    timeline.append([(1, writes)]);
    atomically(|txn| boxes.iter().for_each(|vbox| txn.set(vbox, ledger.value())));
    ledger.settles_at(8 + 2);

    // Some snapshot is always open, and the version never moves.
    let first = timeline.snapshot();
    let borrowed = first.read(&vbox);
    timeline.collect();
    let second = timeline.snapshot();
    timeline.collect();
    assert_eq!((ledger.alive(), ledger.0.lock().unwrap()[borrowed.1]), (8 + 2, 0));
    drop(first);
    timeline.collect();
    assert_eq!((ledger.alive(), second.version()), (8 + 1, 1));
}

#[test]
fn under_one_snapshot_that_keeps_advancing() {
    let (ledger, timeline) = (Ledger::default(), Timeline::new(0));
    let (vbox, mut snapshot) = (timeline.vbox(ledger.value()), timeline.snapshot());
    for version in 1..100 {
        let mut writes = timeline.writes();
        writes.set(&vbox, ledger.value());
        timeline.append([(version, writes)]);
        assert!(!snapshot.advance_to(version + 1) && snapshot.advance_to(version));
        assert!(snapshot.is_current(&vbox));
        timeline.collect();
        assert_eq!(ledger.alive(), 2);
    }
}
