//! The results of a run, and the code that prints them.

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::Result;
use hdrhistogram::Histogram;
use serde::{Deserialize, Serialize};

/// The results of one system on one workload.
#[derive(Clone, Serialize, Deserialize)]
pub struct Report {
    pub workload: String,
    /// The system's name. The names of Ordino's variants start with `ordino`.
    pub system: String,
    pub per_second: f64,
    pub p50_us: f64,
    pub p99_us: f64,
    /// The fraction of all attempts that were aborted.
    pub abort_rate: f64,
    /// Whatever else the workload measures.
    #[serde(flatten)]
    pub more: BTreeMap<String, f64>,
}

/// What one worker did.
pub struct Tally {
    pub commits: u64,
    pub aborts: u64,
    /// The latencies of all the worker's transactions, or of a sample of them.
    pub nanoseconds: Histogram<u64>,
}

impl Tally {
    pub fn new() -> Result<Self> {
        Ok(Self { commits: 0, aborts: 0, nanoseconds: Histogram::new(3)? })
    }
}

impl Report {
    pub fn new(workload: &str, system: &str, tallies: &[Tally], elapsed: Duration) -> Result<Self> {
        let mut all = Tally::new()?;
        for tally in tallies {
            (all.commits, all.aborts) = (all.commits + tally.commits, all.aborts + tally.aborts);
            all.nanoseconds.add(&tally.nanoseconds)?;
        }
        let microseconds = |quantile| all.nanoseconds.value_at_quantile(quantile) as f64 / 1000.0;
        Ok(Self {
            workload: workload.into(),
            system: system.into(),
            per_second: all.commits as f64 / elapsed.as_secs_f64(),
            p50_us: microseconds(0.5),
            p99_us: microseconds(0.99),
            abort_rate: all.aborts as f64 / (all.aborts + all.commits).max(1) as f64,
            more: BTreeMap::new(),
        })
    }

    /// A figure, by its name in the JSON.
    pub fn field(&self, name: &str) -> Option<f64> {
        serde_json::to_value(self).ok()?.get(name)?.as_f64()
    }

    pub fn with(mut self, what: &str, value: f64) -> Self {
        self.more.insert(what.into(), value);
        self
    }
}

/// Prints the reports. The table compares each report with the first report of the same workload.
pub fn print(reports: &[Report], json: bool) -> Result<()> {
    if !json {
        println!(
            "{:24}{:20}{:>12}{:>10}{:>10}{:>9}{:>10}",
            "workload", "system", "per second", "p50 µs", "p99 µs", "aborts", "first is"
        );
    }
    for report in reports {
        if json {
            println!("{}", serde_json::to_string(report)?);
            continue;
        }
        let Report { workload, system, per_second, p50_us, p99_us, abort_rate, more } = report;
        let first = reports.iter().find(|other| other.workload == *workload).unwrap_or(report);
        let (aborts, ratio) = (abort_rate * 100.0, first.per_second / per_second);
        let more: String =
            more.iter().map(|(what, value)| format!("  {what} {value:.2}")).collect();
        println!(
            "{workload:24}{system:20}{per_second:12.0}{p50_us:10.1}{p99_us:10.1}{aborts:8.1}%{ratio:9.2}×{more}"
        );
    }
    Ok(())
}
