//! Runs the real node, sequencer and indexer code with a simulated clock, link and repository,
//! driven by a seed.
//!
//! A run injects faults while clients work, and checks every step against a model. It then heals the faults,
//! and requires the cluster to make progress. `SEEDS=0..10000` picks the seeds, and `SEEDS=42` replays one
//! seed. With `TRACE=1` and `-- --nocapture`, a run prints every event.

mod client;
mod data;
mod etcd;
mod historian;
mod intent;
mod model;
mod network;
mod process;
mod run;
mod store;
mod tools;
mod upgrade;
mod world;

use std::collections::BTreeMap;
use std::panic::catch_unwind;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::{env, thread};

use parking_lot::Mutex;

use run::simulate;

/// Events that must each happen in at least one run. A simulation that never reaches them proves little.
const MUST_HAPPEN: &[&str] = &[
    "acknowledged",
    "conflict",
    "duplicate request",
    "request outside the window",
    "passed a benign commit",
    "resolved as committed",
    "resolved as aborted",
    "resolved as forgotten",
    "takeover",
    "takeover before the lease ran out",
    "lock broken",
    "orderings mixed",
    "reservation",
    "serializable commit",
    "snapshot commit",
    "indexer moved",
    "partial fold",
    "rollback",
    "late write",
    "version no longer retained",
    "aborted by the node",
    "time travel",
    "history",
    "watched commit",
    "progress mark",
    "backup",
    "pin lapsed",
    "partial expiry",
    "pack",
    "list of packed versions moved to history",
    "head moved",
    "verdicts left to helpers",
    "clock jumped forward",
    "clock jumped back",
    "early id",
    "history lengthened",
    "history shortened",
    "shorter history refused",
    "task panicked",
    "request that holds its write set",
    "optimistic success on an old snapshot",
    "counter",
    "counter refused",
    "counter failed in the log",
    "counter met another commit",
    "append",
    "key expired",
    "lease expired",
    "lease revoked",
    "key ended with its lease",
    "waited for a lock",
    "commit under a lock",
    "job acknowledged",
    "lease, lock or claim lost",
    "stored answer",
    "previous values",
    "etcd: swap",
    "etcd: failed compare",
    "etcd: read of the past",
    "etcd: compacted",
    "etcd: events",
    "etcd: progress",
    "etcd: revisions skipped",
    "needs an upgrade",
    "upgrade",
    "upgrade lost to the indexer",
    "upgrade rolled back",
    "request overtaken by an upgrade",
    "upgrade failed",
    "killed during an upgrade",
    "joined before the upgrade was folded",
];

#[test]
fn every_seed_is_safe_and_recovers() {
    let range = env::var("SEEDS").unwrap_or("0..300".into());
    let bounds: Vec<u64> = range.split("..").map(|bound| bound.parse().unwrap()).collect();
    let (next, end) = (AtomicU64::new(bounds[0]), bounds.get(1).copied().unwrap_or(bounds[0] + 1));
    let (failed, totals) = (Mutex::new(Vec::new()), Mutex::new(BTreeMap::<_, u64>::new()));
    let work = || {
        while let seed = next.fetch_add(1, SeqCst)
            && seed < end
            && failed.lock().len() < 5
        {
            match catch_unwind(|| simulate(seed)) {
                Ok(summary) => summary
                    .counts
                    .iter()
                    .for_each(|(what, n)| *totals.lock().entry(*what).or_default() += n),
                Err(_) => {
                    println!("seed {seed} failed");
                    failed.lock().push(seed);
                }
            }
        }
    };
    thread::scope(|scope| {
        (0..thread::available_parallelism().unwrap().get()).for_each(|_| drop(scope.spawn(work)))
    });

    let (failed, totals) = (failed.into_inner(), totals.into_inner());
    assert!(failed.is_empty(), "seeds {failed:?} failed; replay one with SEEDS={}", failed[0]);
    println!("seeds {range}: {totals:#?}");
    if end - bounds[0] >= 300 {
        MUST_HAPPEN
            .iter()
            .for_each(|what| assert!(totals.contains_key(what), "no run had: {what}"));
    }
}

#[test]
fn a_seed_replays_exactly() {
    for seed in 0..20 {
        assert_eq!(simulate(seed), simulate(seed), "seed {seed}");
    }
    assert_ne!(simulate(0).trace, simulate(1).trace);
}
