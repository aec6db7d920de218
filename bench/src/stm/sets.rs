//! Sets of integers, half full, under lookups, inserts and removals.

use anyhow::{Result, ensure};
use ordino_stm::{Snapshot, Transaction, read_only};
use rand::prelude::*;

use super::list::List;
use super::skip_list::SkipList;
use super::tree::Tree;
use super::{Run, Variant};
use crate::measure::run_threads;
use crate::report::Report;

pub(super) trait Set: Sync {
    /// The set's keys are below this number.
    const KEYS: u32;
    /// Whether the set writes enough boxes to stay consistent under snapshot isolation.
    const SURVIVES_WRITE_SKEW: bool = true;

    fn new(variant: Variant) -> Self;
    fn contains(&self, snapshot: &Snapshot, key: u32) -> bool;
    /// `insert` and `remove` return whether they changed the set.
    fn insert<'t>(&'t self, txn: &mut Transaction<'t, '_>, key: u32) -> bool;
    fn remove<'t>(&'t self, txn: &mut Transaction<'t, '_>, key: u32) -> bool;
    /// Checks the set's structure, and returns the keys in order.
    fn keys(&self, snapshot: &Snapshot) -> Result<Vec<u32>>;
}

/// In `list`, `skip_list` and `tree`, one operation in five is an update.
pub fn list(run: Run) -> Result<Vec<Report>> {
    measure::<List>("list", run, |_| 0.2)
}

pub fn skip_list(run: Run) -> Result<Vec<Report>> {
    measure::<SkipList>("skip-list", run, |_| 0.2)
}

pub fn tree(run: Run) -> Result<Vec<Report>> {
    measure::<Tree>("tree", run, |_| 0.2)
}

/// One thread updates a list, and the others look keys up in it.
pub fn readers(run: Run) -> Result<Vec<Report>> {
    measure::<List>("readers", run, |thread| if thread == 0 { 1.0 } else { 0.0 })
}

/// `updates` gives the fraction of a thread's operations that are updates.
fn measure<S: Set>(workload: &str, run: Run, updates: fn(usize) -> f64) -> Result<Vec<Report>> {
    let variants = run.each_variant().filter(|it| S::SURVIVES_WRITE_SKEW || !it.is_snapshot);
    let measure = |variant: Variant| {
        let set = S::new(variant);
        (0..S::KEYS).step_by(2).for_each(|key| _ = variant.run(|txn| set.insert(txn, key)));

        // Each thread counts, for each key, its inserts minus its removals.
        let mut states = run.states(|thread| (updates(thread), vec![0i32; S::KEYS as usize]));
        let (tallies, elapsed) = run_threads(&mut states, run.duration, |state| {
            let (key, (updates, changes)) = (state.rng.random_range(0..S::KEYS), &mut state.own);
            if !state.rng.random_bool(*updates) {
                std::hint::black_box(read_only(|snapshot| set.contains(snapshot, key)));
                return Ok(0);
            }
            let inserts = state.rng.random();
            let (changed, aborts) = variant
                .run(|txn| if inserts { set.insert(txn, key) } else { set.remove(txn, key) });
            changes[key as usize] += i32::from(changed) * if inserts { 1 } else { -1 };
            Ok(aborts)
        })?;

        let found = read_only(|snapshot| set.keys(snapshot))?;
        ensure!(found.is_sorted_by(|a, b| a < b), "the {workload} is out of order");
        for key in 0..S::KEYS {
            let changes: i32 = states.iter().map(|state| state.own.1[key as usize]).sum();
            let is_there = found.binary_search(&key).is_ok();
            ensure!(i32::from(key % 2 == 0) + changes == i32::from(is_there), "key {key} is wrong");
            ensure!(
                read_only(|snapshot| set.contains(snapshot, key)) == is_there,
                "key {key} is lost"
            );
        }
        Report::new(workload, variant.name, &tallies, elapsed)
    };
    variants.map(measure).collect()
}
