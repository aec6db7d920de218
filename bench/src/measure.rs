//! Timing workers, and printing what they did.

use std::time::{Duration, Instant};

use anyhow::Result;
use futures::future::try_join_all;
use hdrhistogram::Histogram;
use serde::Serialize;

/// One client of a workload.
pub trait Worker: Send + 'static {
    /// Runs one transaction to its commit. Returns how often it was aborted on the way.
    fn transact(&mut self) -> impl Future<Output = Result<u64>> + Send;
}

#[derive(Serialize)]
pub struct Report {
    workload: &'static str,
    system: &'static str,
    per_second: f64,
    p50_us: f64,
    p99_us: f64,
    /// Aborted attempts, of all attempts.
    abort_rate: f64,
}

/// Runs the workers side by side for `duration`, after a warm-up of a fifth of that.
pub async fn measure<W: Worker>(
    workload: &'static str,
    system: &'static str,
    workers: Vec<W>,
    duration: Duration,
) -> Result<Report> {
    let (workers, ..) = run_for(workers, duration / 5).await?;
    let started = Instant::now();
    let (_, nanoseconds, aborts) = run_for(workers, duration).await?;
    let commits = nanoseconds.len() as f64;
    let microseconds = |quantile| nanoseconds.value_at_quantile(quantile) as f64 / 1000.0;
    Ok(Report {
        workload,
        system,
        per_second: commits / started.elapsed().as_secs_f64(),
        p50_us: microseconds(0.5),
        p99_us: microseconds(0.99),
        abort_rate: aborts as f64 / (aborts as f64 + commits),
    })
}

async fn run_for<W: Worker>(
    workers: Vec<W>,
    duration: Duration,
) -> Result<(Vec<W>, Histogram<u64>, u64)> {
    let deadline = Instant::now() + duration;
    let tasks = workers.into_iter().map(|mut worker| {
        tokio::spawn(async move {
            let (mut times, mut aborts) = (Histogram::<u64>::new(3)?, 0);
            while let started = Instant::now()
                && started < deadline
            {
                aborts += worker.transact().await?;
                times.record(started.elapsed().as_nanos() as u64)?;
            }
            anyhow::Ok((worker, times, aborts))
        })
    });
    let mut all = (Vec::new(), Histogram::new(3)?, 0);
    for done in try_join_all(tasks).await? {
        let (worker, times, aborts) = done?;
        all.0.push(worker);
        all.1.add(times)?;
        all.2 += aborts;
    }
    Ok(all)
}

/// The first report is Ordino's, and the table compares the others with it.
pub fn print(reports: &[Report], json: bool) -> Result<()> {
    if !json {
        println!(
            "{:12}{:10}{:>12}{:>12}{:>12}{:>9}{:>11}",
            "workload", "system", "per second", "p50 µs", "p99 µs", "aborts", "Ordino is"
        );
    }
    for report in reports {
        if json {
            println!("{}", serde_json::to_string(report)?);
            continue;
        }
        let Report { workload, system, per_second, p50_us, p99_us, abort_rate } = report;
        let (aborts, ratio) = (abort_rate * 100.0, reports[0].per_second / per_second);
        println!(
            "{workload:12}{system:10}{per_second:12.0}{p50_us:12.0}{p99_us:12.0}{aborts:8.1}%{ratio:10.1}×"
        );
    }
    Ok(())
}
