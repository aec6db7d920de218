//! The tables of `docs/performance.md` that have no target.

use std::path::Path;

use anyhow::Result;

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

const SCALING: [(&str, &str); 9] = [
    ("As above: 2 nodes", "transfer --no-peers"),
    ("GC in steady state (`--history 1`)", "transfer --no-peers --history=1"),
    ("1,000,000 accounts", "transfer --no-peers --keys=1000000 --cache-mib=1024"),
    ("640 clients", "transfer --no-peers --clients=640"),
    ("20 accounts in each", "transfer --no-peers --size=20"),
    ("1 node", "transfer --no-peers --nodes=1"),
    ("4 nodes", "transfer --no-peers --nodes=4"),
    ("8 nodes", "transfer --no-peers --nodes=8"),
    ("Postgres, GC in steady state", "transfer --no-peers --history=1 --store=postgres"),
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

pub(super) fn ycsb() -> Plan {
    plan(STORES.map(|(_, flag)| format!("ycsb {flag}")), 1.0, |results, docs| {
        let (mut rows, mut bars) = (Vec::new(), Vec::new());
        for (store, flag) in STORES {
            for mix in ["a", "b", "c", "e", "f"] {
                let rate = |system| {
                    results.median(
                        &format!("ycsb {flag}"),
                        (&format!("ycsb-{mix}"), system),
                        "per_second",
                    )
                };
                let (rates, mix) = (
                    ["ordino", "ordino-optimistic", "ordino-cache-10%", "direct"].map(rate),
                    mix.to_uppercase(),
                );
                bars.push((format!("{mix} on {store}, cache 100%"), rates[0] / rates[3], None));
                bars.push((format!("{mix} on {store}, cache 10%"), rates[2] / rates[3], None));
                rows.push([store.into(), mix].into_iter().chain(rates.map(figure)).collect());
            }
        }
        chart::ratios(
            &docs.join("charts/ycsb.svg"),
            "YCSB: Ordino's speed, as a multiple of the store's",
            &bars,
        )?;
        let table = table(
            "Store | Workload | Ordino, cache 100% | The same, optimistic | Ordino, cache 10% | The store itself",
            rows,
        );
        Ok(format!("![YCSB ratios](charts/ycsb.svg)\n\n{table}"))
    })
}
