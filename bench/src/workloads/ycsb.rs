//! YCSB's core workloads A, B, C, E and F. Each key has one value of 100 bytes, and keys are drawn from a
//! scrambled Zipfian distribution. Every read checks that the value belongs to its key.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use anyhow::{Result, ensure};
use rand::prelude::*;
use rand_distr::Zipf;

use super::{Peer, Run};
use crate::measure::Worker;
use crate::report::Report;
use crate::systems::{Key, Scans, System, number, value};

const CLIENTS: usize = 64;
const VALUE_BYTES: usize = 100;
const LONGEST_SCAN: usize = 100;
/// The bytes that one key takes in a node's cache. See `docs/guarantees.md`.
const CACHED_BYTES: usize = 416 + 17 + 80;

#[derive(Clone, Copy)]
enum Operation {
    Read,
    Update,
    ReadModifyWrite,
    Scan,
    Insert,
}

/// A workload's name, the share of its first operation, and its two operations.
type Mix = (&'static str, f64, [Operation; 2]);

/// E is last, because it adds keys.
const MIXES: [Mix; 5] = [
    ("ycsb-a", 0.5, [Operation::Read, Operation::Update]),
    ("ycsb-b", 0.95, [Operation::Read, Operation::Update]),
    ("ycsb-c", 1.0, [Operation::Read, Operation::Read]),
    ("ycsb-f", 0.5, [Operation::Read, Operation::ReadModifyWrite]),
    ("ycsb-e", 0.95, [Operation::Scan, Operation::Insert]),
];

/// A key's value. The key is in the high half of the value's number, so that an increment does
/// not change the key.
fn content(key: Key) -> Vec<u8> {
    value(i64::from(key) << 32, VALUE_BYTES)
}

fn check(key: Key, found: Option<&[u8]>) -> Result<()> {
    ensure!(number(found)? >> 32 == i64::from(key), "key {key} has the wrong value");
    Ok(())
}

/// Loads each system once, and then runs every workload `runs` times.
pub async fn run(run: &Run<'_>, keys: Key, runs: usize) -> Result<Vec<Report>> {
    let (mut run, mut reports) = (run.clone(), Vec::new());
    let ycsb = Ycsb { keys, runs, next_key: Arc::new(keys.into()) };
    run.options.cache_bytes = keys as usize * CACHED_BYTES * 11 / 10;
    let mut ordino = run.embedded().await?;
    // Loading the data leaves every key in every node's cache.
    ordino.load(keys, content).await?;
    ordino.cluster.settle().await?;
    ordino.scan_everything().await?;
    reports.extend(ycsb.measure(&run, "ordino", &ordino).await?);
    ordino.optimistic = true;
    reports.extend(ycsb.measure(&run, "ordino-optimistic", &ordino).await?);
    ordino.optimistic = false;

    ordino.cluster.options.cache_bytes = keys as usize * CACHED_BYTES / 10;
    ordino.replace_nodes(run.nodes, Default::default()).await?;
    // Read until the caches are full.
    let mut readers = ycsb.clients(&ordino, MIXES[2]).await?;
    crate::measure::run_tasks(&mut readers, 10 * run.duration).await?;
    reports.extend(ycsb.measure(&run, "ordino-cache-10%", &ordino).await?);
    drop(readers);
    ordino.remove().await?;

    match run.peer().await? {
        Some(Peer::Redis(mut redis)) => {
            redis.ordered = true;
            redis.load(keys, content).await?;
            reports.extend(ycsb.measure(&run, "direct", &redis).await?);
            redis.remove(keys).await?;
        }
        Some(Peer::Postgres(postgres)) => {
            postgres.load(keys, content).await?;
            postgres.run("VACUUM ANALYZE {}").await?;
            reports.extend(ycsb.measure(&run, "direct", &postgres).await?);
            postgres.remove().await?;
        }
        None => {}
    }
    reports.sort_by(|a, b| a.workload.cmp(&b.workload));
    Ok(reports)
}

struct Ycsb {
    keys: Key,
    runs: usize,
    next_key: Arc<AtomicU32>,
}

impl Ycsb {
    async fn clients<S: System<Session: Scans>>(
        &self,
        system: &S,
        mix: Mix,
    ) -> Result<Vec<Client<S::Session>>> {
        let ranks = Zipf::new(self.keys.into(), 0.99)?;
        let client = |session| Client {
            session,
            mix,
            ranks,
            keys: self.keys,
            next_key: Arc::clone(&self.next_key),
            rng: rand::make_rng(),
        };
        Ok(system.sessions(CLIENTS).await?.into_iter().map(client).collect())
    }

    async fn measure(
        &self,
        run: &Run<'_>,
        name: &str,
        system: &impl System<Session: Scans>,
    ) -> Result<Vec<Report>> {
        let (mut reports, mut clients) = (Vec::new(), self.clients(system, MIXES[0]).await?);
        for mix in MIXES.into_iter().cycle().take(MIXES.len() * self.runs) {
            clients.iter_mut().for_each(|client| client.mix = mix);
            reports.push(run.measure((mix.0, name), system, &mut clients).await?);
        }
        Ok(reports)
    }
}

struct Client<S> {
    session: S,
    mix: Mix,
    ranks: Zipf<f64>,
    keys: Key,
    next_key: Arc<AtomicU32>,
    rng: SmallRng,
}

impl<S: Scans> Worker for Client<S> {
    fn blocks(&self) -> bool {
        self.session.blocks()
    }

    async fn transact(&mut self) -> Result<u64> {
        // Multiplying the rank by a prime spreads the popular keys over the range.
        let key =
            (self.rng.sample(self.ranks) as u64 * 2_654_435_761 % u64::from(self.keys)) as Key;
        let (_, share, operations) = self.mix;
        match operations[usize::from(!self.rng.random_bool(share))] {
            Operation::Read => self.session.read_write(&[key], check, &[]).await,
            Operation::Update => self.session.read_write(&[], check, &[(key, content(key))]).await,
            Operation::ReadModifyWrite => self.session.add(&[(key, 1)]).await,
            Operation::Insert => {
                let key = self.next_key.fetch_add(1, Relaxed);
                self.session.insert(&[(key, content(key))]).await
            }
            Operation::Scan => {
                let limit = self.rng.random_range(1..=LONGEST_SCAN).min((self.keys - key) as usize);
                let values = self.session.scan(key, limit).await?;
                ensure!(values.len() == limit, "a scan from {key} is short");
                (key..)
                    .zip(values)
                    .try_for_each(|(key, value)| check(key, Some(&value)))
                    .map(|()| 0)
            }
        }
    }
}
