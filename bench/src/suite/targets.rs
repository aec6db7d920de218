//! Compares Ordino with its peers, and gives the ratio that each comparison is meant to reach.

use std::path::Path;

use anyhow::Result;

use super::compare::{self, BATCHED, Comparison, DIRECT, NONE, OPTIMISTIC};
use super::{Plan, Results, chart, figure};

const UNBATCHED: [&str; 2] = ["ordino", "batched"];
const ON_POSTGRES: &str = "enterprise --store=postgres";
const HOT_KEY_GRPC: &str = "hot-key-grpc --store=postgres";

#[rustfmt::skip]
const TARGETS: &[Comparison] = &[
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
    Plan { jobs: compare::jobs(TARGETS), seconds: 3.0, page: "performance.md", render }
}

fn render(results: &Results, docs: &Path) -> Result<String> {
    chart::ratios(
        &docs.join("charts/targets.svg"),
        "Ordino's speed, as a multiple of the peer's (the mark is the target)",
        &compare::bars(results, TARGETS),
    )?;

    let share =
        |system| figure(results.median("hot-key --store=postgres", ("", system), "least_share"));
    Ok(format!(
        "![Each ratio beside its target](charts/targets.svg)\n\n{}\nIn `hot-key` the unluckiest client got {} of an \
         equal share on Ordino (the target is 0.25), and {} on Postgres. In `hot-key-grpc` a commit took {} runs \
         (the target is at most 4).\n",
        compare::to_table(results, TARGETS),
        share("ordino"),
        share("direct"),
        figure(1.0 / (1.0 - results.median(HOT_KEY_GRPC, ("", "ordino"), "abort_rate"))),
    ))
}
