//! Compares Ordino with its peers, and gives the ratio that each comparison is meant to reach.

use std::path::Path;

use anyhow::Result;

use super::{Plan, Results, chart, figure, table};
use crate::operations::median;

/// A job, one of its workloads, the names of Ordino's system and of a peer, a label for the comparison, and the
/// target: the lowest acceptable ratio of Ordino's speed to the peer's.
type Target = (&'static str, &'static str, [&'static str; 2], &'static str, f64);

const DIRECT: [&str; 2] = ["ordino", "direct"];
const OPTIMISTIC: [&str; 2] = ["ordino-optimistic", "direct"];
const BATCHED: [&str; 2] = ["ordino-batched", "batched"];
const UNBATCHED: [&str; 2] = ["ordino", "batched"];
const ON_POSTGRES: &str = "enterprise --store=postgres";
const HOT_KEY_GRPC: &str = "hot-key-grpc --store=postgres";
/// Stands for the target of a comparison that has no target.
const NONE: f64 = 0.0;

#[rustfmt::skip]
const TARGETS: &[Target] = &[
    ("enterprise", "enterprise", DIRECT, "`get` to Redis's `GET`", 100.0),
    ("enterprise", "enterprise", BATCHED, "`get_many` to one `MGET`", 8.0),
    ("enterprise", "enterprise", UNBATCHED, "`get` to one `MGET`", 8.0),
    (ON_POSTGRES, "enterprise", DIRECT, "`get` to Postgres, key by key", 200.0),
    (ON_POSTGRES, "enterprise", BATCHED, "`get_many` to one `ANY()`", 20.0),
    (ON_POSTGRES, "enterprise", UNBATCHED, "`get` to one `ANY()`", 20.0),
    ("transfer", "transfer", DIRECT, "Redis, `WATCH`/`MULTI`", 0.8),
    ("transfer", "transfer", OPTIMISTIC, "Optimistic, to the same", 1.1),
    ("transfer", "transfer", ["ordino-optimistic", "lua"], "Optimistic, to one Lua script", NONE),
    ("transfer --store=postgres", "transfer", DIRECT, "Postgres, `SERIALIZABLE`", 2.5),
    ("transfer --store=postgres", "transfer", OPTIMISTIC, "Optimistic, to the same", 3.5),
    ("transfer-grpc --store=postgres", "transfer-grpc", DIRECT, "Postgres, `SERIALIZABLE`", 1.5),
    ("transfer-grpc --store=postgres", "transfer-grpc", OPTIMISTIC, "Optimistic, to the same", 2.0),
    ("transfer-grpc --store=postgres", "transfer-grpc", ["ordino", "etcd"], "etcd (Ordino on Postgres)", 5.0),
    ("latency", "latency", DIRECT, "Redis, `WATCH`/`MULTI`", 0.5),
    ("latency", "latency", OPTIMISTIC, "Optimistic, to the same", 0.714),
    ("latency --store=postgres", "latency", DIRECT, "Postgres, `SERIALIZABLE`", 0.5),
    ("latency --store=postgres", "latency", OPTIMISTIC, "Optimistic, to the same", 0.714),
    ("hot-key --store=postgres", "hot-key", DIRECT, "Postgres, `SERIALIZABLE`", 1.0),
    (HOT_KEY_GRPC, "hot-key-grpc", DIRECT, "Postgres, `SERIALIZABLE`", 1.5),
    ("read", "read", ["ordino", "hashmap"], "`get` to a `HashMap`, cloning", 0.5),
    ("read", "read", ["ordino", "hashmap-borrowed"], "`get` to a `HashMap`, borrowing", 0.5),
    ("read", "read", ["ordino-batched", "hashmap-borrowed"], "`get_many` to the same", 0.5),
    ("array", "array", ["ordino", "stm"], "`stm`", 10.0),
    ("array", "array", ["ordino", "fast-stm"], "`fast-stm`", 10.0),
    ("array", "array-writes", ["ordino", "stm"], "`stm`", 5.0),
    ("array", "array-writes", ["ordino", "fast-stm"], "`fast-stm`", 5.0),
];

pub(super) fn plan() -> Plan {
    let mut jobs: Vec<_> = TARGETS.iter().map(|(job, ..)| job.to_string()).collect();
    jobs.dedup();
    Plan { jobs, seconds: 3.0, page: "performance.md", render }
}

fn render(results: &Results, docs: &Path) -> Result<String> {
    let (mut rows, mut bars) = (Vec::new(), Vec::new());
    for &(job, workload, [ours, peer], name, target) in TARGETS {
        let by_time = workload == "latency";
        let pairs = results.of(job, workload, ours).zip(results.of(job, workload, peer));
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
            speed(ours),
            speed(peer),
            format!("**{}×**", figure(ratio)),
            format!("{} to {}", figure(least), figure(most)),
            match target {
                NONE => "–".into(),
                _ => format!("{target}×{}", if ratio >= target { "" } else { ", **missed**" }),
            },
        ]);
        bars.push((
            format!("{workload}: {}", name.replace('`', "")),
            ratio,
            (target != NONE).then_some(target),
        ));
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
         equal share on Ordino (the target is 0.25), and {} on Postgres. In `hot-key-grpc` a commit took {} runs \
         (the target is at most 4).\n",
        table("Workload | Compared | Ordino | Peer | Ratio | Range | Target", rows),
        share("ordino"),
        share("direct"),
        figure(1.0 / (1.0 - results.median(HOT_KEY_GRPC, ("", "ordino"), "abort_rate"))),
    ))
}
