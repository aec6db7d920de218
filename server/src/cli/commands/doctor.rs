//! `doctor`. It checks a store before its first use, and can also run beside a cluster.

use std::time::Duration;

use anyhow::{Result, ensure};
use ordino_repository::{
    Error, Finding, Location, Namespace, Read, Repository, Severity, Space, Write,
};
use serde_json::json;
use tokio::time::Instant;

use crate::cli::output::{self, Format};
use crate::cli::settings::Destination;
use crate::text::escape::escape;
use crate::text::table::table;

/// The most calls of each kind that are timed.
const CALLS: usize = 21;
/// No further call of a kind is timed after this long.
const TIMING: Duration = Duration::from_secs(2);
/// A store within one region answers a read sooner than this.
const SLOW_READ: Duration = Duration::from_millis(10);
/// A healthy disk syncs sooner than this.
const SLOW_SYNC: Duration = Duration::from_millis(50);

pub(super) async fn run(store: &Destination, format: Format) -> Result<()> {
    let findings = examine(&store.location()?, &store.namespace).await;
    let word = |finding: &Finding| match finding.severity {
        Severity::Good => "ok",
        Severity::Note => "note",
        Severity::Warning => "problem",
    };
    match format {
        Format::Text => {
            let row = |it: &Finding| [it.topic.into(), word(it).into(), escape(it.text.as_bytes())];
            output::print(
                &(table(["CHECK", "RESULT", "DETAIL"], findings.iter().map(row)) + "\n"),
            )?;
        }
        Format::Json => findings.iter().try_for_each(|it| {
            format.say(
                String::new,
                || json!({ "check": it.topic, "result": word(it), "detail": it.text }),
            )
        })?,
    }
    let problems = findings.iter().filter(|it| it.severity == Severity::Warning).count();
    ensure!(problems == 0, "the store has {problems} problem(s)");
    Ok(())
}

async fn examine(location: &Location, namespace: &Namespace) -> Vec<Finding> {
    let repository = match ordino_repository::open(location, namespace).await {
        Ok(repository) => repository,
        Err(error) => return vec![Finding::warning("connection", error)],
    };
    let mut findings = vec![Finding::good("connection", location)];
    match repository.check_settings().await {
        Ok(found) => findings.extend(found),
        Err(error) => findings.push(Finding::warning("settings", error)),
    }
    match time_calls(&*repository).await {
        Ok((read, write)) => {
            findings.push(Finding::good("calls", "Ordino may read, scan, write and delete rows"));
            findings.extend([judge_round_trip(read), judge_sync(write.saturating_sub(read))]);
        }
        Err(error) => findings.push(Finding::warning("calls", error)),
    }
    findings
}

/// The median times of a read and of a write. It writes a row that no cluster looks at, and deletes the row again.
async fn time_calls(repository: &dyn Repository) -> Result<(Duration, Duration), Error> {
    let key = Space::Meta.key("doctor");
    let read = Read::default().get(key.clone());
    repository.read(read.clone().scan(Space::Meta.scan(1))).await?;
    let reading = median_time(async || repository.read(read.clone()).await.map(drop)).await?;
    let change = async |value| {
        let mut write = Write::default();
        write.changes.insert(key.clone(), value);
        repository.write(write).await.map(drop)
    };
    let writing =
        median_time(async || change(Some(rand::random::<u64>().to_string().into())).await);
    let writing = writing.await;
    change(None).await.and(writing).map(|writing| (reading, writing))
}

async fn median_time(call: impl AsyncFn() -> Result<(), Error>) -> Result<Duration, Error> {
    let (mut times, started) = (Vec::new(), Instant::now());
    while times.is_empty() || (times.len() < CALLS && started.elapsed() < TIMING) {
        let called = Instant::now();
        call().await?;
        times.push(called.elapsed());
    }
    times.sort();
    Ok(times[times.len() / 2])
}

fn judge_round_trip(time: Duration) -> Finding {
    let (topic, fact) = ("round trip", format!("a read takes {time:.1?}"));
    match time < SLOW_READ {
        true => Finding::good(topic, fact),
        false => Finding::note(
            topic,
            fact + ", and each strict begin waits for one; move the nodes and sequencers nearer to the store",
        ),
    }
}

fn judge_sync(time: Duration) -> Finding {
    let (topic, fact) = ("sync time", format!("a write takes {time:.1?} longer than a read"));
    match time < SLOW_SYNC {
        true => Finding::good(topic, fact),
        false => Finding::note(
            topic,
            fact + ", and each commit waits for one; give the store a faster disk, or a nearer standby",
        ),
    }
}
