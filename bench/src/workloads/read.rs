//! Compares one cached read with a lookup in a plain `HashMap` that has the same keys and hasher. One thread
//! reads random keys, 1,000 in each transaction. The figures are for one read.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use ordino_node::{Bytes, Node};
use rand::prelude::*;

use crate::report::{Report, Tally};
use crate::systems::{Key, key_bytes, number, value};

const READS: usize = 1000;
const VALUE_BYTES: usize = 100;

pub async fn run(keys: Key, duration: Duration) -> Result<Vec<Report>> {
    let row = |key: Key| (key_bytes(0, key), value(key.into(), VALUE_BYTES));
    let mut options = ordino_node::Options::default();
    options.cache_bytes = options.cache_bytes.max(keys as usize * 1000);
    let node = Node::open_with("memory:", options).await?;
    for some in Vec::from_iter(0..keys).chunks(2000) {
        let rows: Vec<_> = some.iter().copied().map(row).collect();
        node.transact(async |txn| rows.iter().try_for_each(|(key, value)| txn.put(key, value)))
            .await?;
    }
    let map: HashMap<Bytes, Bytes, foldhash::fast::RandomState> = (0..keys)
        .map(row)
        .map(|(key, value)| (Bytes::copy_from_slice(&key), value.into()))
        .collect();

    let ordino = async |plan: &[Key]| {
        let (mut txn, mut sum) = (node.begin().await?, 0);
        for &key in plan {
            sum += number(txn.get(&key_bytes(0, key)[..]).await?.as_deref())?;
        }
        Ok(sum)
    };
    let batched = async |plan: &[Key]| {
        let values =
            node.begin().await?.get_many(plan.iter().map(|&key| key_bytes(0, key))).await?;
        values.iter().map(|value| number(value.as_deref())).sum()
    };
    // Like a read from Ordino, this lookup returns a value that the caller owns.
    let owned = async |plan: &[Key]| {
        plan.iter().map(|&key| number(map.get(&key_bytes(0, key)[..]).cloned().as_deref())).sum()
    };
    let borrowed = async |plan: &[Key]| {
        plan.iter().map(|&key| number(map.get(&key_bytes(0, key)[..]).map(|it| &it[..]))).sum()
    };
    Ok(vec![
        measure("ordino", keys, duration, ordino).await?,
        measure("ordino-batched", keys, duration, batched).await?,
        measure("hashmap", keys, duration, owned).await?,
        measure("hashmap-borrowed", keys, duration, borrowed).await?,
    ])
}

/// `read` adds up the values of some keys.
async fn measure(
    system: &str,
    keys: Key,
    duration: Duration,
    read: impl AsyncFn(&[Key]) -> Result<i64>,
) -> Result<Report> {
    let (mut rng, mut plan) = (SmallRng::seed_from_u64(0), vec![0; READS]);
    let mut run = async |duration| {
        let (mut tally, mut spent) = (Tally::new()?, Duration::ZERO);
        while spent < duration {
            plan.fill_with(|| rng.random_range(0..keys));
            let started = Instant::now();
            let (sum, took) = (read(&plan).await?, started.elapsed());
            ensure!(
                sum == plan.iter().map(|&key| i64::from(key)).sum::<i64>(),
                "{system} read a wrong value"
            );
            tally.nanoseconds.record(took.as_nanos() as u64 / READS as u64)?;
            (tally.commits, spent) = (tally.commits + READS as u64, spent + took);
        }
        Report::new("read", system, &[tally], spent)
    };
    run(duration / 5).await?;
    Ok(run(duration).await?.with("keys", keys.into()))
}
