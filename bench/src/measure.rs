//! Times workers, which run as tasks or on threads.

use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow};
use futures::future::try_join_all;

use crate::report::Tally;

/// One client of a workload.
pub trait Worker: Send + 'static {
    /// Whether the worker blocks, and so needs its own thread.
    fn blocks(&self) -> bool;

    /// Runs one transaction until it commits. Returns how many of its attempts were aborted.
    fn transact(&mut self) -> impl Future<Output = Result<u64>> + Send;
}

/// Each worker's tally, and the elapsed time.
pub type Timed = (Vec<Tally>, Duration);

/// Runs the workers side by side for `duration`, each as a task.
pub async fn run_tasks<W: Worker>(workers: &mut Vec<W>, duration: Duration) -> Result<Timed> {
    let started = Instant::now();
    let tasks = workers.drain(..).map(|mut worker| {
        let blocks = worker.blocks();
        let work = async move {
            let (mut tally, mut now) = (Tally::new()?, Instant::now());
            while now < started + duration {
                tally.aborts += worker.transact().await?;
                tally.commits += 1;
                let before = std::mem::replace(&mut now, Instant::now());
                tally.nanoseconds.record((now - before).as_nanos() as u64)?;
            }
            anyhow::Ok((worker, tally))
        };
        match blocks {
            true => {
                tokio::task::spawn_blocking(|| tokio::runtime::Handle::current().block_on(work))
            }
            false => tokio::spawn(work),
        }
    });
    let done = try_join_all(tasks).await?.into_iter().collect::<Result<Vec<_>>>()?;
    let tallies;
    (*workers, tallies) = done.into_iter().unzip();
    Ok((tallies, started.elapsed()))
}

/// Runs `transact` repeatedly for `duration`, with one thread for each of `states`. A warm-up of a fifth of
/// `duration` comes first. `transact` returns how many of its attempts were aborted.
pub fn run_threads<S: Send>(
    states: &mut [S],
    duration: Duration,
    transact: impl Fn(&mut S) -> Result<u64> + Sync,
) -> Result<Timed> {
    /// Only one short transaction in this many is timed, because reading the clock costs as much
    /// as a short transaction.
    const SAMPLE: u64 = 8;
    let work = |state: &mut S, until: Instant| {
        let mut tally = Tally::new()?;
        while let before = Instant::now()
            && before < until
        {
            tally.aborts += transact(state)?;
            let took = before.elapsed();
            tally.nanoseconds.record(took.as_nanos() as u64)?;
            let untimed = if took < Duration::from_micros(10) { SAMPLE - 1 } else { 0 };
            for _ in 0..untimed {
                tally.aborts += transact(state)?;
            }
            tally.commits += 1 + untimed;
        }
        anyhow::Ok(tally)
    };
    let mut run = |duration| {
        let started = Instant::now();
        let tallies = thread::scope(|scope| {
            let spawn = |state| scope.spawn(move || work(state, started + duration));
            let threads: Vec<_> = states.iter_mut().map(spawn).collect();
            let joined = threads
                .into_iter()
                .map(|thread| thread.join().map_err(|_| anyhow!("a worker panicked"))?);
            joined.collect::<Result<_>>()
        });
        anyhow::Ok((tallies?, started.elapsed()))
    };
    run(duration / 5)?;
    run(duration)
}
