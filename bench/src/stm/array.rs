//! A workload on a million boxes. A transaction reads 1,000 boxes at random. In `array-writes`, it also
//! increments ten more.

use std::hint::black_box;

use anyhow::{Result, ensure};
use ordino_stm::{Layout, VArray, read_only};
use rand::prelude::*;

use super::{Run, Variant};
use crate::measure::run_threads;
use crate::report::Report;

const BOXES: usize = 1_000_000;
const READS: usize = 1000;

/// The boxes that one transaction reads, and the boxes that it increments.
type Plan<'a> = (&'a [u32], &'a [u32]);

pub fn run(run: Run) -> Result<Vec<Report>> {
    let mut reports = Vec::new();
    for writes in [0, 10] {
        let case = Case { run, writes };
        // With no writes, only the layout matters.
        let matters =
            |it: &Variant| writes > 0 || it.name == "ordino" || it.layout == Layout::Extended;
        for variant in run.each_variant().filter(matters) {
            reports.push(case.ordino(variant)?);
        }
        if run.peers {
            reports.extend([case.stm()?, case.fast_stm()?]);
        }
    }
    Ok(reports)
}

struct Case {
    run: Run,
    writes: usize,
}

/// Defines a method that measures a peer crate. `stm` and `fast-stm` have the same API.
macro_rules! peer {
    ($name:ident, $system:literal) => {
        fn $name(&self) -> Result<Report> {
            let boxes: Vec<_> = (0..BOXES).map(|_| $name::TVar::new(1u64)).collect();
            let transact = |(reads, writes): Plan| {
                let runs = std::cell::Cell::new(0);
                let sum = $name::atomically(|txn| {
                    runs.set(runs.get() + 1);
                    let mut sum = 0;
                    for &index in reads {
                        sum += boxes[index as usize].read(txn)?;
                    }
                    for &index in writes {
                        boxes[index as usize].modify(txn, |value| value + 1)?;
                    }
                    Ok(sum)
                });
                (sum, runs.get() - 1)
            };
            self.measure($system, transact, || boxes.iter().map(|it| it.read_atomic()).sum())
        }
    };
}

impl Case {
    peer!(stm, "stm");
    peer!(fast_stm, "fast-stm");

    fn ordino(&self, variant: Variant) -> Result<Report> {
        let boxes = VArray::with_layout(vec![1u64; BOXES], variant.layout);
        let transact = |(reads, writes): Plan| {
            variant.run(|txn| {
                let sum = reads.iter().map(|&index| *txn.read(boxes.at(index as usize))).sum();
                for vbox in writes.iter().map(|&index| boxes.at(index as usize)) {
                    let value = txn.read(vbox);
                    txn.set(vbox, value + 1);
                }
                sum
            })
        };
        let total = || read_only(|snapshot| boxes.iter().map(|vbox| snapshot.read(vbox)).sum());
        self.measure(variant.name, transact, total)
    }

    fn measure(
        &self,
        system: &str,
        transact: impl Fn(Plan) -> (u64, u64) + Sync,
        total: impl Fn() -> u64,
    ) -> Result<Report> {
        let mut states = self.run.states(|_| (vec![0; READS + self.writes], 0));
        let (tallies, elapsed) = run_threads(&mut states, self.run.duration, |state| {
            let (plan, increments) = &mut state.own;
            plan.fill_with(|| state.rng.random_range(0..BOXES as u32));
            let (sum, aborts) = transact(plan.split_at(READS));
            ensure!(black_box(sum) >= READS as u64, "{system} read a wrong value");
            *increments += self.writes;
            Ok(aborts)
        })?;
        let increments: usize = states.iter().map(|state| state.own.1).sum();
        ensure!(total() == (BOXES + increments) as u64, "{system} lost an increment");
        Report::new(
            if self.writes == 0 { "array" } else { "array-writes" },
            system,
            &tallies,
            elapsed,
        )
    }
}
