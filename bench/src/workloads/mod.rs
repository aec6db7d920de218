//! Workloads that need a store. They run on Ordino, and on the store used directly.

pub mod anatomy;
pub mod counter;
pub mod enterprise;
pub mod etcd;
pub mod expiry;
pub mod python;
pub mod queue;
pub mod read;
pub mod transfer;
pub mod ycsb;

use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use ordino_node::Options;
use ordino_tests::Store;

use crate::measure::{Worker, run_tasks};
use crate::report::Report;
use crate::systems::System;
use crate::systems::embedded::Embedded;
use crate::systems::postgres::Postgres;
use crate::systems::redis::Redis;

/// Where and how to run a workload.
#[derive(Clone)]
pub struct Run<'a> {
    pub url: String,
    /// The server, if the benchmark started it.
    pub server: Option<&'a Store>,
    pub duration: Duration,
    pub nodes: usize,
    pub options: Options,
    /// Whether to measure the store used directly too.
    pub peers: bool,
}

/// The store of a run, to be used directly.
pub enum Peer {
    Redis(Redis),
    Postgres(Postgres),
}

impl Run<'_> {
    async fn embedded(&self) -> Result<Embedded> {
        Embedded::start(&self.url, self.nodes, self.options.clone()).await
    }

    /// `None` if the run is to have no peers.
    async fn peer(&self) -> Result<Option<Peer>> {
        Ok(match self.url.split_once("://") {
            _ if !self.peers => None,
            Some(("redis" | "rediss", _)) => Some(Peer::Redis(Redis::new(&self.url)?)),
            Some(("postgres" | "postgresql", _)) => {
                Some(Peer::Postgres(Postgres::new(&self.url).await?))
            }
            _ => bail!("only Redis and Postgres can be used directly; pass --no-peers"),
        })
    }

    /// Warms up, and then measures.
    async fn measure<W: Worker>(
        &self,
        names: (&str, &str),
        system: &impl System,
        workers: &mut Vec<W>,
    ) -> Result<Report> {
        self.warm_up(workers).await?;
        self.measure_warm(names, system, workers).await
    }

    /// Runs the workers for a fifth of the duration, and for 2 s at most.
    async fn warm_up<W: Worker>(&self, workers: &mut Vec<W>) -> Result<()> {
        run_tasks(workers, Duration::from_secs(2).min(self.duration / 5)).await.map(drop)
    }

    async fn measure_warm<W: Worker>(
        &self,
        (workload, name): (&str, &str),
        system: &impl System,
        workers: &mut Vec<W>,
    ) -> Result<Report> {
        let processor_time = || {
            let store = self.server.map(|store| ("store", store.processor_time()));
            let own = ("clients", ordino_tests::processor_time(std::process::id()));
            system.processor_time().into_iter().chain(store).chain([own]).collect::<Vec<_>>()
        };
        let (catch_up, before, started) =
            (system.start_measurement().await?, processor_time(), Instant::now());
        let (tallies, _) = run_tasks(workers, self.duration).await?;
        catch_up.await?;
        let mut report = Report::new(workload, name, &tallies, started.elapsed())?;

        let commits = tallies.iter().map(|tally| tally.commits as f64);
        let (total, least) = (commits.clone().sum::<f64>(), commits.fold(f64::MAX, f64::min));
        for ((process, before), (_, after)) in before.into_iter().zip(processor_time()) {
            report =
                report.with(&format!("{process}_cpu_us"), (after - before).max(0.0) * 1e6 / total);
        }
        Ok(report.with("measured", total).with("least_share", least * tallies.len() as f64 / total))
    }

    /// Gives each of a peer's configurations a short trial, and returns the fastest.
    async fn fastest<C: Clone>(
        &self,
        choices: &[C],
        trial: impl AsyncFn(&Self, C) -> Result<Report>,
    ) -> Result<C> {
        let (short, mut best) = (Self { duration: self.duration / 5, ..self.clone() }, (0.0, 0));
        for (place, choice) in choices.iter().enumerate().filter(|_| choices.len() > 1) {
            let per_second = trial(&short, choice.clone()).await?.per_second;
            best = if per_second > best.0 { (per_second, place) } else { best };
        }
        Ok(choices[best.1].clone())
    }
}
