//! Transfers between accounts, which run concurrently with transactions that read every account.

use anyhow::{Result, ensure};
use ordino_stm::{Transaction, VArray, read_only};
use rand::prelude::*;

use super::{Run, Variant};
use crate::measure::run_threads;
use crate::report::Report;

const ACCOUNTS: usize = 1024;

fn transfer(variant: Variant, accounts: &VArray<i64>, rng: &mut SmallRng) -> u64 {
    let [from, to] = [(); 2].map(|()| accounts.at(rng.random_range(0..accounts.len())));
    let ((), aborts) = variant.run(|txn| {
        for (account, change) in [(from, -1), (to, 1)] {
            let balance = txn.read(account);
            txn.set(account, balance + change);
        }
    });
    aborts
}

fn audit(accounts: &VArray<i64>) -> Result<()> {
    let total: i64 = read_only(|snapshot| accounts.iter().map(|it| snapshot.read(it)).sum());
    ensure!(total == 0, "the accounts add up to {total}");
    Ok(())
}

/// One transaction in ten is read-only, and adds up every account.
pub fn long_readers(run: Run) -> Result<Vec<Report>> {
    run.on_each_variant(|variant| {
        let accounts = VArray::with_layout([0; ACCOUNTS], variant.layout);
        let (tallies, elapsed) = run_threads(&mut run.states(|_| ()), run.duration, |state| {
            match state.rng.random_bool(0.1) {
                true => audit(&accounts).map(|()| 0),
                false => Ok(transfer(variant, &accounts, &mut state.rng)),
            }
        })?;
        audit(&accounts)?;
        Report::new("bank", variant.name, &tallies, elapsed)
    })
}

/// One thread adds up every account and writes the total. The other threads make transfers.
pub fn long_writer(run: Run) -> Result<Vec<Report>> {
    /// The long writer gives up after this many attempts. Otherwise a starved writer would never
    /// let the run end.
    const GIVE_UP_AFTER: u64 = 100;
    run.on_each_variant(|variant| {
        // There are so many accounts that a transfer almost always commits while the long writer
        // is reading them.
        let accounts = VArray::with_layout(vec![0; 64 * ACCOUNTS], variant.layout);
        let ledger = VArray::with_layout([0], variant.layout);
        let mut states = run.states(|thread| (thread == 0, 0u64, 0u64));
        let (tallies, elapsed) = run_threads(&mut states, run.duration, |state| {
            let (true, finished, attempts) = &mut state.own else {
                return Ok(transfer(variant, &accounts, &mut state.rng));
            };
            let mut runs = 0;
            let (total, aborts) = variant.run(|txn: &mut Transaction| {
                runs += 1;
                (runs <= GIVE_UP_AFTER).then(|| {
                    let total: i64 = accounts.iter().map(|account| txn.read(account)).sum();
                    txn.set(ledger.at(0), total);
                    total
                })
            });
            ensure!(total.unwrap_or(0) == 0, "the accounts add up to {total:?}");
            *finished += u64::from(total.is_some());
            *attempts += runs.min(GIVE_UP_AFTER);
            Ok(aborts)
        })?;
        let (_, finished, attempts) = states[0].own;
        let long = 100.0 * finished as f64 / attempts as f64;
        audit(&accounts)?;
        Ok(Report::new("long-writer", variant.name, &tallies[1..], elapsed)?
            .with("long_success_percent", long))
    })
}
