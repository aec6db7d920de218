//! Random transactions, checked against a map that runs them one at a time.
#![cfg(not(ordino_loom))]

use std::collections::BTreeMap;
use std::thread;

use ordino_stm::contention::{Aggressive, Fair, Karma, Priority};
use ordino_stm::ordered::Timeline;
use ordino_stm::{Isolation, Options, VBox, read_only};
use proptest::collection::vec;
use proptest::prelude::*;

/// More than a write set searches linearly.
const BOXES: usize = 20;

/// `boxes[to] = boxes[from] * 31 + add`: the result depends on the order of the steps.
#[derive(Clone, Debug)]
struct Step {
    from: usize,
    to: usize,
    add: u64,
}

impl Step {
    fn next(&self, read: u64) -> u64 {
        read.wrapping_mul(31).wrapping_add(self.add)
    }
}

fn steps() -> impl Strategy<Value = Vec<Step>> {
    let step = (0..BOXES, 0..BOXES, any::<u64>());
    vec(step.prop_map(|(from, to, add)| Step { from, to, add }), 0..30)
}

fn options() -> impl Strategy<Value = Options<'static>> {
    (any::<[bool; 3]>(), 0..5).prop_map(|([snapshot, lazy, lock], manager)| {
        let mut options = Options::new();
        options = if snapshot { options.isolation(Isolation::Snapshot) } else { options };
        options = if lazy { options.lazy_snapshot() } else { options };
        options = if lock { options.global_lock() } else { options };
        match manager {
            0 => options,
            1 => options.manager(&Aggressive),
            2 => options.manager(&Priority),
            3 => options.manager(&Fair),
            _ => options.manager(&Karma),
        }
    })
}

#[derive(Clone, Default)]
struct Serial(BTreeMap<usize, u64>);

impl Serial {
    fn get(&self, index: usize) -> u64 {
        self.0.get(&index).copied().unwrap_or(0)
    }

    /// Returns the values read.
    fn run(&mut self, steps: &[Step]) -> Vec<u64> {
        let run = |step: &Step| {
            let read = self.get(step.from);
            self.0.insert(step.to, step.next(read));
            read
        };
        steps.iter().map(run).collect()
    }

    fn values(&self) -> Vec<u64> {
        (0..BOXES).map(|index| self.get(index)).collect()
    }
}

fn run(txn: &mut ordino_stm::Transaction, boxes: &[VBox<u64>], steps: &[Step]) -> Vec<u64> {
    let run = |step: &Step| {
        let read = txn.get(&boxes[step.from]);
        txn.set(&boxes[step.to], step.next(read));
        read
    };
    steps.iter().map(run).collect()
}

fn values(boxes: &[VBox<u64>]) -> Vec<u64> {
    read_only(|snapshot| boxes.iter().map(|vbox| *snapshot.read(vbox)).collect())
}

proptest! {
    #[test]
    fn commits_and_rollbacks_match_the_map(txns in vec((steps(), any::<bool>()), 0..20), options in options()) {
        let boxes: Vec<_> = (0..BOXES).map(|_| VBox::new(0)).collect();
        let mut serial = Serial::default();
        for (steps, commit) in txns {
            let outcome = options.try_run(|txn| {
                let read = run(txn, &boxes, &steps);
                if commit { Ok(read) } else { Err(read) }
            });
            let expected = if commit { Ok(serial.run(&steps)) } else { Err(serial.clone().run(&steps)) };
            prop_assert_eq!(outcome, expected);
            prop_assert_eq!(values(&boxes), serial.values());
        }
    }

    /// Every transaction writes the ticket, so snapshot isolation is serializable here too.
    #[test]
    fn concurrent_commits_match_the_map_in_ticket_order(
        threads in vec((options(), vec(steps(), 0..20)), 3),
    ) {
        let boxes: Vec<_> = (0..BOXES).map(|_| VBox::new(0)).collect();
        let tickets = VBox::new(0);
        let commit = |options: &Options, steps| options.run(|txn| {
            let ticket = txn.get(&tickets);
            txn.set(&tickets, ticket + 1);
            thread::yield_now();
            (ticket, (steps, run(txn, &boxes, steps)))
        });
        let committed: BTreeMap<usize, (&[Step], Vec<u64>)> = thread::scope(|scope| {
            let spawned: Vec<_> = threads
                .iter()
                .map(|(options, txns)| scope.spawn(|| txns.iter().map(|steps| commit(options, steps)).collect::<Vec<_>>()))
                .collect();
            spawned.into_iter().flat_map(|thread| thread.join().unwrap()).collect()
        });

        prop_assert_eq!(committed.len(), threads.iter().map(|(_, txns)| txns.len()).sum::<usize>());
        let mut serial = Serial::default();
        for (steps, read) in committed.into_values() {
            prop_assert_eq!(read, serial.run(steps));
        }
        prop_assert_eq!(values(&boxes), serial.values());
    }

    #[test]
    fn open_snapshots_keep_their_version_through_gc(
        commits in vec((steps(), 1..5u64, any::<bool>(), any::<prop::sample::Index>()), 0..30),
    ) {
        let timeline = Timeline::new(0);
        let boxes: Vec<_> = (0..BOXES).map(|_| timeline.vbox(0)).collect();
        let (mut serial, mut version, mut open) = (Serial::default(), 0, Vec::new());
        for (steps, gap, keep, close) in commits {
            let mut writes = timeline.writes();
            for (step, read) in steps.iter().zip(serial.run(&steps)) {
                writes.set(&boxes[step.to], step.next(read));
            }
            version += gap;
            timeline.append([(version, writes)]);
            if keep {
                open.push((timeline.snapshot(), version, serial.values()));
            } else if !open.is_empty() {
                open.remove(close.index(open.len()));
            }
            timeline.collect();
            for (snapshot, version, expected) in &open {
                prop_assert_eq!(snapshot.version(), *version);
                let read: Vec<_> = boxes.iter().map(|vbox| *snapshot.read(vbox)).collect();
                prop_assert_eq!(&read, expected);
            }
        }
    }
}
