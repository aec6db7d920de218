//! Each option, on a fixed interleaving: a transaction started inside another commits on its own.
#![cfg(not(ordino_loom))]

use std::sync::atomic::{AtomicU32, Ordering::SeqCst};

use ordino_stm::contention::*;
use ordino_stm::{Isolation, Options, Transaction, VArray, VBox, atomically, read_only};

const SERIALIZABLE: Options = Options::new();
const SNAPSHOT: Options = Options::new().isolation(Isolation::Snapshot);

type Step = fn(&mut Transaction, &[VBox<i32>; 2]);

/// Runs `before`, lets `rival` commit, and runs `after`. Returns the number of runs, and the values.
fn race(options: Options, before: Step, rival: Step, after: Step) -> (u32, [i32; 2]) {
    let (boxes, mut runs) = ([1, 1].map(VBox::new), 0);
    options.run(|txn| {
        runs += 1;
        before(txn, &boxes);
        if runs == 1 {
            options.run(|txn| rival(txn, &boxes));
        }
        after(txn, &boxes);
    });
    (runs, read_only(|snapshot| boxes.each_ref().map(|vbox| *snapshot.read(vbox))))
}

const NOTHING: Step = |_, _| ();
const BUMP_X: Step = |txn, [x, _]| {
    let value = txn.get(x);
    txn.set(x, value + 1);
};
const BUMP_Y: Step = |txn, [_, y]| {
    let value = txn.get(y);
    txn.set(y, value + 1);
};
const COPY_X_TO_Y: Step = |txn, [x, y]| {
    let value = txn.get(x);
    txn.set(y, value);
};

#[test]
fn neither_level_loses_an_update() {
    for options in [SERIALIZABLE, SNAPSHOT, SERIALIZABLE.lazy_snapshot(), SNAPSHOT.lazy_snapshot()]
    {
        assert_eq!(race(options, BUMP_X, BUMP_X, NOTHING), (2, [3, 1]));
        assert_eq!(race(options.global_lock(), BUMP_X, BUMP_X, BUMP_Y), (2, [3, 2]));
    }
}

#[test]
fn only_snapshot_isolation_lets_a_stale_read_commit_unless_it_was_for_update() {
    assert_eq!(race(SERIALIZABLE, COPY_X_TO_Y, BUMP_X, NOTHING), (2, [2, 2]));
    assert_eq!(race(SNAPSHOT, COPY_X_TO_Y, BUMP_X, NOTHING), (1, [2, 1]));
    let for_update: Step = |txn, [x, y]| {
        let value = txn.get_for_update(x);
        txn.set(y, value);
    };
    assert_eq!(race(SNAPSHOT, for_update, BUMP_X, NOTHING), (2, [2, 2]));
}

#[test]
fn blind_writes_conflict_only_under_snapshot_isolation() {
    let blind: Step = |txn, [x, _]| txn.set(x, 9);
    assert_eq!(race(SERIALIZABLE, blind, BUMP_X, NOTHING), (1, [9, 1]));
    assert_eq!(race(SNAPSHOT, blind, BUMP_X, NOTHING), (2, [9, 1]));
    assert_eq!(
        race(SERIALIZABLE, blind, BUMP_X, |txn, [x, _]| _ = txn.get_for_update(x)),
        (2, [9, 1])
    );
    assert_eq!(race(SNAPSHOT, blind, BUMP_X, |txn, _| txn.release_reads()), (2, [9, 1]));
}

#[test]
fn a_lazy_snapshot_moves_on_only_if_what_it_read_is_unchanged() {
    let bump_both: Step = |txn, boxes| [BUMP_X, BUMP_Y].iter().for_each(|bump| bump(txn, boxes));
    let read_y: Step = |txn, [_, y]| _ = txn.get(y);
    let peek_y: Step = |txn, [_, y]| _ = txn.peek(y);
    let check_equal: Step = |txn, [x, y]| assert_eq!((txn.get(x), txn.get(y)), (1, 1));
    for level in [SERIALIZABLE, SNAPSHOT] {
        assert_eq!(race(level, read_y, BUMP_X, BUMP_X), (2, [3, 1]));
        assert_eq!(race(level.lazy_snapshot(), read_y, BUMP_X, BUMP_X), (1, [3, 1]));
        assert_eq!(race(level.lazy_snapshot(), read_y, bump_both, check_equal), (1, [2, 2]));
        assert_eq!(race(level.lazy_snapshot(), peek_y, bump_both, check_equal), (1, [2, 2]));
    }
}

#[test]
fn peeked_and_released_reads_cause_no_conflict() {
    let peek: Step = |txn, [x, y]| {
        let value = txn.peek(x);
        txn.set(y, value + 10);
    };
    assert_eq!(race(SERIALIZABLE, peek, BUMP_X, NOTHING), (1, [2, 11]));
    let release: Step = |txn, _| txn.release_reads();
    assert_eq!(race(SERIALIZABLE, COPY_X_TO_Y, BUMP_X, release), (1, [2, 1]));
    assert_eq!(race(SERIALIZABLE, BUMP_X, BUMP_X, release), (2, [3, 1]));
    let release_and_read_again: Step = |txn, boxes| {
        txn.release_reads();
        COPY_X_TO_Y(txn, boxes);
    };
    assert_eq!(race(SERIALIZABLE, COPY_X_TO_Y, BUMP_X, release_and_read_again), (2, [2, 2]));
}

#[test]
fn a_doomed_transaction_can_stop_early_and_is_run_again() {
    for options in [SERIALIZABLE, SERIALIZABLE.manager(&Aggressive)] {
        let (boxes, mut answers) = ([1, 1].map(VBox::new), Vec::new());
        let read = options.try_run(|txn| {
            let value = txn.get(&boxes[0]);
            if answers.is_empty() {
                options.run(|txn| BUMP_Y(txn, &boxes));
                answers.push(txn.is_doomed());
                options.run(|txn| BUMP_X(txn, &boxes));
            }
            answers.push(txn.is_doomed());
            if txn.is_doomed() { Err(()) } else { Ok(value) }
        });
        assert_eq!((read, answers), (Ok(2), vec![false, true, false]));
    }
}

/// Always gives way, and counts how often it is asked.
#[derive(Default)]
struct Timid(AtomicU32);

impl ContentionManager for Timid {
    fn decide(&self, _: &Contender, victims: &[Contender]) -> Decision {
        assert!(!victims.is_empty());
        self.0.fetch_add(1, SeqCst);
        Decision::Wait
    }
}

#[test]
fn false_positives_of_a_stalled_transaction_delay_a_commit_and_abort_nobody() {
    let (many, other, timid): (VArray<u32>, _, _) =
        ((0..300_000).collect(), VBox::new(0), Timid::default());
    let mut runs = 0;
    SERIALIZABLE.manager(&Aggressive).run(|txn| {
        runs += 1;
        // Its filter is full, so it seems to have read everything.
        many.iter().for_each(|vbox| _ = txn.read(vbox));
        while timid.0.load(SeqCst) < MAX_WAITS {
            // Other tests' commits may set off its alarm, which takes some calls to be cleared.
            (0..100_000).for_each(|_| assert!(!txn.is_doomed()));
            let before = timid.0.load(SeqCst);
            SERIALIZABLE.manager(&timid).run(|txn| txn.set(&other, 1));
            assert!(timid.0.load(SeqCst) - before <= MAX_WAITS);
        }
        assert!(!txn.is_doomed());
        txn.set(many.at(0), 1);
    });
    assert_eq!((runs, atomically(|txn| txn.get(&other))), (1, 1));
}

fn contender(priority: u64, reads: u64) -> Contender {
    let mut contender = Contender::default();
    (contender.priority, contender.reads, contender.writes) = (priority, reads, 1);
    contender.karma = priority * (reads + 1);
    contender
}

#[test]
fn who_gives_way_to_whom() {
    let (short, long, starving) = (contender(1, 2), contender(1, 1000), contender(9, 1000));
    let managers: [&dyn ContentionManager; 4] = [&Aggressive, &Priority, &Fair, &Karma];
    let commits = |committer, victim| {
        managers.map(|manager| manager.decide(&committer, &[victim]) == Decision::Commit)
    };
    assert_eq!(commits(short, short), [true; 4]);
    assert_eq!(commits(long, short), [true; 4]);
    assert_eq!(commits(short, long), [true, true, false, false]);
    assert_eq!(commits(short, starving), [true, false, false, false]);
    let mut patient = short;
    patient.waits = 1000;
    assert_eq!(commits(patient, long), [true, true, false, true]);
}

#[test]
fn a_manager_sees_the_work_and_the_failures_of_both_sides() {
    struct Witness(std::sync::Mutex<Vec<[u64; 4]>>);
    impl ContentionManager for Witness {
        fn decide(&self, committer: &Contender, victims: &[Contender]) -> Decision {
            // Another test's transaction may be among the victims, by a false positive.
            let both = [committer].into_iter().chain(victims.iter().filter(|v| v.reads == 5));
            self.0.lock().unwrap().extend(both.map(|c| [c.priority, c.reads, c.writes, c.karma]));
            Decision::Commit
        }
    }
    let (witness, boxes, mut runs) = (Witness(Default::default()), [1, 1].map(VBox::new), 0);
    SERIALIZABLE.manager(&Aggressive).run(|txn| {
        runs += 1;
        (0..4).for_each(|_| _ = txn.get(&boxes[0]));
        BUMP_Y(txn, &boxes);
        if runs < 3 {
            SERIALIZABLE.manager(&witness).run(|txn| BUMP_X(txn, &boxes));
        }
    });
    let seen = witness.0.into_inner().unwrap();
    assert_eq!(seen, [[1, 1, 1, 2], [1, 5, 1, 6], [1, 1, 1, 2], [2, 5, 1, 12]]);
}

#[test]
fn a_lazy_snapshot_does_not_move_past_a_write_to_what_it_has_written() {
    let bump_and_release: Step = |txn, boxes| {
        BUMP_X(txn, boxes);
        txn.release_reads();
    };
    let bump_both: Step = |txn, boxes| [BUMP_X, BUMP_Y].iter().for_each(|bump| bump(txn, boxes));
    assert_eq!(race(SNAPSHOT.lazy_snapshot(), bump_and_release, bump_both, BUMP_Y), (2, [3, 3]));
}
