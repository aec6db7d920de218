//! Ordino beside its peers, and the ratio that each pair is meant to reach.

use std::path::Path;

use anyhow::Result;

use super::{Plan, Results, chart, figure, table};
use crate::operations::median;

/// A job, a workload in it, a peer, what to call that, and the least ratio of Ordino's speed to its.
const TARGETS: &[(&str, &str, &str, &str, f64)] = &[
    ("enterprise", "enterprise", "direct", "Redis, one `GET` at a time", 100.0),
    ("enterprise", "enterprise", "batched", "Redis, one `MGET`", 8.0),
    ("enterprise --store=postgres", "enterprise", "direct", "Postgres, one key at a time", 200.0),
    ("enterprise --store=postgres", "enterprise", "batched", "Postgres, one `ANY()`", 20.0),
    ("transfer", "transfer", "direct", "Redis, `WATCH`/`MULTI`", 1.0),
    ("transfer --store=postgres", "transfer", "direct", "Postgres, `SERIALIZABLE`", 3.0),
    ("transfer-grpc --store=postgres", "transfer-grpc", "direct", "Postgres, `SERIALIZABLE`", 1.5),
    ("transfer-grpc --store=postgres", "transfer-grpc", "etcd", "etcd (Ordino on Postgres)", 5.0),
    ("latency", "latency", "direct", "Redis, `WATCH`/`MULTI`", 0.4),
    ("latency --store=postgres", "latency", "direct", "Postgres, `SERIALIZABLE`", 0.4),
    ("hot-key --store=postgres", "hot-key", "direct", "Postgres, `SERIALIZABLE`", 1.0),
    ("read", "read", "hashmap", "`HashMap`, value cloned", 0.5),
    ("read", "read", "hashmap-borrowed", "`HashMap`, value borrowed", 0.5),
    ("array", "array", "stm", "`stm`", 10.0),
    ("array", "array", "fast-stm", "`fast-stm`", 10.0),
    ("array", "array-writes", "stm", "`stm`", 5.0),
    ("array", "array-writes", "fast-stm", "`fast-stm`", 5.0),
];

pub(super) fn plan() -> Plan {
    let mut jobs: Vec<_> = TARGETS.iter().map(|(job, ..)| job.to_string()).collect();
    jobs.dedup();
    Plan { jobs, seconds: 3.0, page: "performance.md", render }
}

fn render(results: &Results, docs: &Path) -> Result<String> {
    let (mut rows, mut bars) = (Vec::new(), Vec::new());
    for &(job, workload, peer, name, target) in TARGETS {
        let by_time = workload == "latency";
        let pairs = results.of(job, workload, "ordino").zip(results.of(job, workload, peer));
        let ratios: Vec<_> = pairs
            .map(|(ours, theirs)| {
                if by_time {
                    theirs.p50_us / ours.p50_us
                } else {
                    ours.per_second / theirs.per_second
                }
            })
            .collect();
        let [least, most] =
            [f64::min, f64::max].map(|pick| ratios.iter().copied().fold(f64::NAN, pick));
        let ratio = median(ratios);
        let speed = |system| {
            let (field, unit) = if by_time { ("p50_us", " µs") } else { ("per_second", "/s") };
            figure(results.median(job, (workload, system), field)) + unit
        };
        rows.push(vec![
            format!("`{workload}`"),
            name.into(),
            speed("ordino"),
            speed(peer),
            format!("**{}×**", figure(ratio)),
            format!("{} to {}", figure(least), figure(most)),
            format!("{target}×{}", if ratio >= target { "" } else { ", **missed**" }),
        ]);
        bars.push((format!("{workload}: {}", name.replace('`', "")), ratio, Some(target)));
    }
    chart::ratios(
        &docs.join("charts/targets.svg"),
        "Ordino's speed, as a multiple of the peer's (the mark is the target)",
        &bars,
    )?;

    let share =
        |system| figure(results.median("hot-key --store=postgres", ("", system), "least_share"));
    Ok(format!(
        "![Each ratio beside its target](charts/targets.svg)\n\n{}\nIn `hot-key` the unluckiest client got {} of an \
         equal share on Ordino (the target is 0.25), and {} on Postgres.\n",
        table("Workload | Peer | Ordino | Peer | Ratio | Range | Target", rows),
        share("ordino"),
        share("direct"),
    ))
}
