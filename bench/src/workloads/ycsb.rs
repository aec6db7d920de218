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
use crate::systems::embedded::Embedded;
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
    let ycsb = Ycsb { keys, runs, next_key: Arc::new(keys.into()) };
    match run.peer().await? {
        Some(Peer::Redis(mut redis)) => {
            redis.ordered = true;
            redis.load(keys, content).await?;
            let reports = ycsb.compare(run, Some(&redis)).await;
            redis.remove(keys).await.and(reports)
        }
        Some(Peer::Postgres(postgres)) => {
            postgres.load(keys, content).await?;
            postgres.run("VACUUM ANALYZE {}").await?;
            let reports = ycsb.compare(run, Some(&postgres)).await;
            postgres.remove().await.and(reports)
        }
        None => ycsb.compare(run, None::<&Embedded>).await,
    }
}

struct Ycsb {
    keys: Key,
    runs: usize,
    next_key: Arc<AtomicU32>,
}

impl Ycsb {
    async fn compare(
        &self,
        run: &Run<'_>,
        peer: Option<&impl System<Session: Scans>>,
    ) -> Result<Vec<Report>> {
        let (mut run, mut reports) = (run.clone(), Vec::new());
        run.options.cache_bytes = self.keys as usize * CACHED_BYTES * 11 / 10;
        let mut ordino = run.embedded().await?;
        // Loading the data leaves every key in every node's cache.
        ordino.load(self.keys, content).await?;
        ordino.cluster.settle().await?;
        ordino.scan_everything().await?;
        for mix in self.rounds() {
            for (name, optimistic) in [("ordino-optimistic", true), ("ordino", false)] {
                ordino.optimistic = optimistic;
                reports.push(self.measure(&run, mix, name, &ordino).await?);
            }
            if let Some(peer) = peer {
                reports.push(self.measure(&run, mix, "direct", peer).await?);
            }
        }

        ordino.cluster.options.cache_bytes = self.keys as usize * CACHED_BYTES / 10;
        ordino.replace_nodes(run.nodes, Default::default()).await?;
        // Read until the caches are full.
        let mut readers = self.clients(&ordino, MIXES[2]).await?;
        crate::measure::run_tasks(&mut readers, 10 * run.duration).await?;
        drop(readers);
        for mix in self.rounds() {
            reports.push(self.measure(&run, mix, "ordino-cache-10%", &ordino).await?);
        }
        ordino.remove().await?;
        reports.sort_by(|a, b| a.workload.cmp(&b.workload));
        Ok(reports)
    }

    fn rounds(&self) -> impl Iterator<Item = Mix> {
        MIXES.into_iter().cycle().take(MIXES.len() * self.runs)
    }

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
        mix: Mix,
        name: &str,
        system: &impl System<Session: Scans>,
    ) -> Result<Report> {
        run.measure((mix.0, name), system, &mut self.clients(system, mix).await?).await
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
