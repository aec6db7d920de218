//! The thesis's workload. Each worker has 1,000 keys of its own, and makes 1,000 random reads in each
//! transaction. A few transactions also write ten keys.
//!
//! A value holds its key and a count of its writes. A worker checks every value that it reads. It checks both
//! parts if the keys are its own, and only the key if the keys are shared.

use anyhow::{Result, ensure};
use rand::prelude::*;

use super::{Peer, Run};
use crate::measure::Worker;
use crate::report::Report;
use crate::systems::embedded::Embedded;
use crate::systems::{Key, Session, System, number, value};

const WORKERS: usize = 16;
const KEYS: usize = 1000;
const READS: usize = 1000;
const WRITES: usize = 10;
const VALUE_BYTES: usize = 100;

#[derive(Clone, Copy)]
pub struct Enterprise {
    /// The percentage of transactions that write.
    pub writers: u32,
    /// Whether every worker uses all the keys.
    pub shared: bool,
}

fn content(key: Key, writes: u32) -> i64 {
    i64::from(key) << 32 | i64::from(writes)
}

impl Enterprise {
    pub async fn run(self, run: &Run<'_>) -> Result<Vec<Report>> {
        let mut reports = Vec::new();
        for (name, batched) in [("ordino", false), ("ordino-batched", true)] {
            let ordino = Embedded { batched, ..run.embedded().await? };
            let report = self.measure(run, name, &ordino).await;
            ordino.remove().await?;
            reports.push(report?);
        }

        let peers = [("direct", false), ("batched", true)];
        match run.peer().await? {
            Some(Peer::Redis(mut redis)) => {
                // In this workload, a blocking connection is faster than the Redis client's async connection.
                redis.blocking = true;
                for (name, batched) in peers {
                    redis.batched = batched;
                    reports.push(self.measure(run, name, &redis).await?);
                }
                redis.remove((WORKERS * KEYS) as Key).await?;
            }
            Some(Peer::Postgres(mut postgres)) => {
                for (name, batched) in peers {
                    postgres.batched = batched;
                    reports.push(self.measure(run, name, &postgres).await?);
                }
                postgres.remove().await?;
            }
            None => {}
        }
        Ok(reports)
    }

    async fn measure(self, run: &Run<'_>, name: &str, system: &impl System) -> Result<Report> {
        system.load((WORKERS * KEYS) as Key, |key| value(content(key, 0), VALUE_BYTES)).await?;
        let worker = |(number, session)| Client {
            session,
            workload: self,
            first: if self.shared { 0 } else { (number * KEYS) as Key },
            writes: vec![0; if self.shared { WORKERS * KEYS } else { KEYS }],
            keys: vec![0; READS],
            rng: SmallRng::seed_from_u64(number as u64),
        };
        let mut workers =
            system.sessions(WORKERS).await?.into_iter().enumerate().map(worker).collect();
        let mut workload = "enterprise".to_owned();
        workload += &if self.writers == 1 { String::new() } else { format!("-{}%", self.writers) };
        workload += if self.shared { "-shared" } else { "" };
        run.measure((&workload, name), system, &mut workers).await
    }
}

struct Client<S> {
    session: S,
    workload: Enterprise,
    first: Key,
    /// How many times the worker has written each of its keys.
    writes: Vec<u32>,
    keys: Vec<Key>,
    rng: SmallRng,
}

impl<S: Session> Worker for Client<S> {
    fn blocks(&self) -> bool {
        self.session.blocks()
    }

    async fn transact(&mut self) -> Result<u64> {
        let Self { session, workload, first, writes, keys, rng } = self;
        let (first, own) = (*first, *first..*first + writes.len() as Key);
        keys.fill_with(|| rng.random_range(own.clone()));
        let count = if rng.random_ratio(workload.writers, 100) { WRITES } else { 0 };
        let mut written: Vec<_> = (0..count).map(|_| rng.random_range(own.clone())).collect();
        written.sort_unstable();
        written.dedup();

        let next = |key: Key| value(content(key, writes[(key - first) as usize] + 1), VALUE_BYTES);
        let rows: Vec<_> = written.iter().map(|&key| (key, next(key))).collect();
        let unknown = if workload.shared { i64::from(u32::MAX) } else { 0 };
        let check = |key: Key, found: Option<&[u8]>| {
            let difference = number(found)? ^ content(key, writes[(key - first) as usize]);
            let is_whole = found.is_some_and(|found| found.len() == VALUE_BYTES);
            ensure!(difference & !unknown == 0 && is_whole, "key {key} has the wrong value");
            Ok(())
        };
        let aborts = session.read_write(keys, check, &rows).await?;
        written.iter().for_each(|key| writes[(key - first) as usize] += 1);
        Ok(aborts)
    }
}
