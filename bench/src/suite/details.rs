//! The tables of `docs/performance.md` that follow the main comparison.

use std::path::Path;

use anyhow::Result;

use super::compare::{self, BATCHED, Comparison, DIRECT, NONE, OPTIMISTIC};
use super::{Plan, Results, chart, figure, table};

const STORES: [(&str, &str); 2] = [("Redis", "--store=redis"), ("Postgres", "--store=postgres")];

fn plan(
    jobs: impl IntoIterator<Item = impl Into<String>>,
    seconds: f64,
    render: fn(&Results, &Path) -> Result<String>,
) -> Plan {
    Plan {
        jobs: jobs.into_iter().map(Into::into).collect(),
        seconds,
        page: "performance.md",
        render,
    }
}

fn ordino(results: &Results, job: &str, field: &str) -> f64 {
    results.median(job, ("", "ordino"), field)
}

#[rustfmt::skip]
const TOOLS: &[Comparison] = &[
    ("counter --store=postgres", "counter", DIRECT, "Postgres, `UPDATE … SET n = n + 1`", 5.0),
    ("counter --store=postgres", "counter", ["ordino", "direct-16"], "Postgres with only 16 clients", NONE),
    ("counter", "counter", DIRECT, "Redis, `INCR`", NONE),
    ("queue --store=postgres", "queue", DIRECT, "Postgres, `SKIP LOCKED`", 1.0),
    ("queue --store=postgres", "queue", ["ordino", "direct-16"], "Postgres with only 16 clients", NONE),
];

pub(super) fn tools() -> Plan {
    plan(compare::jobs(TOOLS), 3.0, |results, _| Ok(compare::to_table(results, TOOLS)))
}

const GRPCIO: [&str; 2] = ["ordino-grpcio", "direct"];

#[rustfmt::skip]
const PYTHON: &[Comparison] = &[
    ("python", "python-reads", DIRECT, "Embedded, to `redis-py`", 20.0),
    ("python", "python-get", DIRECT, "Remote, to `redis-py`", 0.2),
    ("python", "python-get", GRPCIO, "The same with no native part", NONE),
    ("python --store=postgres", "python-reads", DIRECT, "Embedded, to `psycopg`", NONE),
    ("python --store=postgres", "python-get", DIRECT, "Remote, to `psycopg`", NONE),
    ("python --store=postgres", "python-transfer", DIRECT, "Remote, to `psycopg`", 0.7),
    ("python --store=postgres", "python-transfer", OPTIMISTIC, "Optimistic, to the same", NONE),
    ("python --store=postgres", "python-transfer", GRPCIO, "The same with no native part", NONE),
];

pub(super) fn python() -> Plan {
    plan(compare::jobs(PYTHON), 2.0, |results, _| Ok(compare::to_table(results, PYTHON)))
}

const ON_ETCD: &str = "etcd --store=postgres";
const TO_ETCD: [&str; 2] = ["ordino", "etcd"];

#[rustfmt::skip]
const ETCD: &[Comparison] = &[
    (ON_ETCD, "etcd-put", TO_ETCD, "Puts of random keys", 2.0),
    (ON_ETCD, "etcd-put-new", TO_ETCD, "Puts of new keys", 2.0),
    (ON_ETCD, "etcd-cas", TO_ETCD, "Compare-and-swap", 2.0),
    (ON_ETCD, "etcd-get", TO_ETCD, "Linearizable gets", 2.0),
    (ON_ETCD, "etcd-list", TO_ETCD, "A list of 10,000 keys", 1.0),
    (ON_ETCD, "etcd-list-paged", TO_ETCD, "The same in pages of 500", 1.0),
    (ON_ETCD, "etcd-watch", TO_ETCD, "A put reaches 1,000 watchers on 10 streams", 1.0),
    (ON_ETCD, "etcd-watch-streams", TO_ETCD, "The same on 1,000 streams", 1.0),
    (ON_ETCD, "etcd-put-alone", TO_ETCD, "Puts from one client", NONE),
    (ON_ETCD, "etcd-put-one-key", TO_ETCD, "Puts of one key, from all the clients", NONE),
];

pub(super) fn etcd() -> Plan {
    plan(compare::jobs(ETCD), 2.0, |results, _| Ok(compare::to_table(results, ETCD)))
}

#[rustfmt::skip]
const DISTANT: &[Comparison] = &[
    ("transfer --distance-ms=1", "transfer", DIRECT, "Redis, `WATCH`/`MULTI`", NONE),
    ("transfer --distance-ms=1", "transfer", OPTIMISTIC, "Optimistic, to the same", NONE),
    ("transfer --distance-ms=1", "transfer", ["ordino-optimistic", "lua"], "Optimistic, to one Lua script", NONE),
    ("transfer --distance-ms=1 --store=postgres", "transfer", DIRECT, "Postgres, `SERIALIZABLE`", NONE),
    ("transfer --distance-ms=1 --store=postgres", "transfer", OPTIMISTIC, "Optimistic, to the same", NONE),
    ("latency --distance-ms=1 --keys=10000", "latency", DIRECT, "Redis, `WATCH`/`MULTI`", NONE),
    ("latency --distance-ms=1 --keys=10000", "latency", OPTIMISTIC, "Optimistic, to the same", NONE),
    ("latency --distance-ms=1 --keys=10000 --store=postgres", "latency", DIRECT, "Postgres, `SERIALIZABLE`", NONE),
    ("latency --distance-ms=1 --keys=10000 --store=postgres", "latency", OPTIMISTIC, "Optimistic, to the same", NONE),
    ("enterprise --distance-ms=1", "enterprise", DIRECT, "`get` to Redis's `GET`", NONE),
    ("enterprise --distance-ms=1", "enterprise", BATCHED, "`get_many` to one `MGET`", NONE),
    ("enterprise --distance-ms=1 --store=postgres", "enterprise", DIRECT, "`get` to Postgres, key by key", NONE),
    ("enterprise --distance-ms=1 --store=postgres", "enterprise", BATCHED, "`get_many` to one `ANY()`", NONE),
];

pub(super) fn distant() -> Plan {
    plan(compare::jobs(DISTANT), 2.0, |results, _| Ok(compare::to_table(results, DISTANT)))
}

#[rustfmt::skip]
const COLLECTING: &[Comparison] = &[
    ("transfer --history=1", "transfer", DIRECT, "Redis, `WATCH`/`MULTI`", NONE),
    ("transfer --history=1", "transfer", OPTIMISTIC, "Optimistic, to the same", NONE),
    ("transfer --history=1 --store=postgres", "transfer", DIRECT, "Postgres, `SERIALIZABLE`", NONE),
    ("transfer --history=1 --store=postgres", "transfer", OPTIMISTIC, "Optimistic, to the same", NONE),
];

pub(super) fn collecting() -> Plan {
    plan(compare::jobs(COLLECTING), 3.0, |results, _| Ok(compare::to_table(results, COLLECTING)))
}

const VARIATIONS: [(&str, &str); 3] = [
    ("5% writers", "--writers=5"),
    ("20% writers", "--writers=20"),
    ("1% writers, keys shared", "--shared"),
];

pub(super) fn variations() -> Plan {
    fn cases() -> impl Iterator<Item = (&'static str, &'static str, String)> {
        let on = |(store, flag)| {
            VARIATIONS.map(|(name, flags)| (store, name, format!("enterprise {flag} {flags}")))
        };
        STORES.into_iter().flat_map(on)
    }
    plan(cases().map(|(.., job)| job), 1.0, |results, _| {
        let row = |(store, name, job): (&str, &str, String)| {
            let [ours, direct, ours_batched, batched] =
                ["ordino", "direct", "ordino-batched", "batched"].map(|it| results.rate(&job, it));
            let aborts = 100.0 * ordino(results, &job, "abort_rate");
            vec![
                store.into(),
                name.into(),
                figure(ours),
                figure(aborts) + "%",
                figure(ours / direct) + "×",
                figure(ours_batched),
                figure(ours_batched / batched) + "×",
            ]
        };
        Ok(table(
            "Store | `enterprise` with | `get`, a second | Aborts | To one key at a time | `get_many`, a second | To one call",
            cases().map(row),
        ))
    })
}

pub(super) fn anatomy() -> Plan {
    type Fields<'a> = &'a dyn Fn(&str) -> f64;
    fn jobs() -> Vec<String> {
        STORES
            .map(|(_, flag)| {
                [1, 64].map(|clients| format!("anatomy {flag} --clients={clients} --keys=20000"))
            })
            .concat()
    }
    plan(jobs(), 1.0, |results, _| {
        let row = |name: &str, cell: &dyn Fn(Fields) -> String| {
            let cells = jobs().into_iter().map(|job| cell(&|field| ordino(results, &job, field)));
            [name.to_owned()].into_iter().chain(cells).collect::<Vec<_>>()
        };
        let mut rows = vec![row("A transfer, median, µs", &|get| figure(get("p50_us")))];
        let purposes =
            [("begin", "Reading the head"), ("append", "Appending"), ("index", "Indexing")];
        for (purpose, name) in &purposes[..2] {
            rows.push(row(&format!("{name}: one call, mean, µs"), &|get| {
                figure(get(&format!("{purpose}_call_us")))
            }));
        }
        for (purpose, name) in purposes {
            let cell = |get: Fields| {
                ["calls", "bytes"].map(|what| figure(get(&format!("{purpose}_{what}")))).join("; ")
            };
            rows.push(row(&format!("{name}: calls; bytes, for each commit"), &cell));
        }
        Ok(table(" | Redis, 1 client | Redis, 64 | Postgres, 1 client | Postgres, 64", rows))
    })
}

const SCALING: [(&str, &str); 7] = [
    ("As above: 2 nodes", "transfer --no-peers"),
    ("1,000,000 accounts", "transfer --no-peers --keys=1000000 --cache-mib=1024"),
    ("640 clients", "transfer --no-peers --clients=640"),
    ("20 accounts in each", "transfer --no-peers --size=20"),
    ("1 node", "transfer --no-peers --nodes=1"),
    ("4 nodes", "transfer --no-peers --nodes=4"),
    ("8 nodes", "transfer --no-peers --nodes=8"),
];

pub(super) fn scaling() -> Plan {
    plan(SCALING.map(|(_, job)| job), 3.0, |results, _| {
        let row = |(name, job): (&str, &str)| {
            let fields = [
                "per_second",
                "p50_us",
                "p99_us",
                "clients_cpu_us",
                "sequencer_cpu_us",
                "store_cpu_us",
            ];
            [name.to_owned()]
                .into_iter()
                .chain(fields.map(|field| figure(ordino(results, job, field))))
                .collect()
        };
        let header = "`transfer` on Redis | A second | Median, µs | 99th, µs | All nodes and clients, CPU µs | Sequencer, CPU µs | Store, CPU µs";
        Ok(table(header, SCALING.map(row)))
    })
}

const YCSB_REDIS: &str = "ycsb --store=redis";
const YCSB_POSTGRES: &str = "ycsb --store=postgres";

#[rustfmt::skip]
const YCSB: &[Comparison] = &[
    (YCSB_REDIS, "ycsb-a", DIRECT, "Redis", 0.8),
    (YCSB_REDIS, "ycsb-a", OPTIMISTIC, "Optimistic, to Redis", 1.0),
    (YCSB_REDIS, "ycsb-b", DIRECT, "Redis", NONE),
    (YCSB_REDIS, "ycsb-c", DIRECT, "Redis", NONE),
    (YCSB_REDIS, "ycsb-e", DIRECT, "Redis", 3.0),
    (YCSB_REDIS, "ycsb-f", DIRECT, "Redis", 0.8),
    (YCSB_REDIS, "ycsb-f", OPTIMISTIC, "Optimistic, to Redis", 1.0),
    (YCSB_POSTGRES, "ycsb-a", DIRECT, "Postgres", NONE),
    (YCSB_POSTGRES, "ycsb-a", OPTIMISTIC, "Optimistic, to Postgres", NONE),
    (YCSB_POSTGRES, "ycsb-b", DIRECT, "Postgres", NONE),
    (YCSB_POSTGRES, "ycsb-c", DIRECT, "Postgres", NONE),
    (YCSB_POSTGRES, "ycsb-e", DIRECT, "Postgres", 3.0),
    (YCSB_POSTGRES, "ycsb-f", DIRECT, "Postgres", NONE),
    (YCSB_POSTGRES, "ycsb-f", OPTIMISTIC, "Optimistic, to Postgres", NONE),
];

pub(super) fn ycsb() -> Plan {
    plan(compare::jobs(YCSB), 1.0, |results, docs| {
        chart::ratios(
            &docs.join("charts/ycsb.svg"),
            "YCSB: Ordino's speed, as a multiple of the store's (the mark is the target)",
            &compare::bars(results, YCSB),
        )?;
        let small_cache = |(store, job): (&str, &str)| {
            let rates = ["a", "b", "c", "e", "f"].map(|mix| {
                figure(results.median(
                    job,
                    (&format!("ycsb-{mix}"), "ordino-cache-10%"),
                    "per_second",
                ))
            });
            [store.to_owned()].into_iter().chain(rates).collect()
        };
        Ok(format!(
            "![YCSB ratios](charts/ycsb.svg)\n\n{}\nOperations a second, when the cache holds a tenth of the \
             data:\n\n{}",
            compare::to_table(results, YCSB),
            table(
                "Store | A | B | C | E | F",
                [("Redis", YCSB_REDIS), ("Postgres", YCSB_POSTGRES)].map(small_cache)
            ),
        ))
    })
}
