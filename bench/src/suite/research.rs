//! The tables of `docs/research.md`.

use super::{Plan, figure, table};

/// A job, a workload in it, and the field to show.
const STM: [(&str, &str, &str); 11] = [
    ("array", "array", "per_second"),
    ("array", "array-writes", "per_second"),
    ("bank", "bank", "per_second"),
    ("list", "list", "per_second"),
    ("skip-list", "skip-list", "per_second"),
    ("tree", "tree", "per_second"),
    ("tree --threads=8", "tree", "per_second"),
    ("readers --threads=8", "readers", "per_second"),
    ("lee", "lee", "per_second"),
    ("long-writer", "long-writer", "per_second"),
    ("long-writer", "long-writer", "long_per_second"),
];

const VARIANTS: [&str; 9] =
    ["lock", "extended", "snapshot", "lazy", "release", "aggressive", "priority", "fair", "karma"];

pub(super) fn stm() -> Plan {
    let mut jobs = STM.map(|(job, ..)| format!("{job} --variants --no-peers")).to_vec();
    jobs.dedup();
    let render = |results: &super::Results, _: &_| {
        let row = |(job, workload, field): (&str, &str, &str)| {
            let get = |system: &str, field| {
                results.median(&format!("{job} --variants --no-peers"), (workload, system), field)
            };
            let name = match job.split_once(' ') {
                Some((_, flags)) => format!("`{workload} {flags}`"),
                None if field == "long_per_second" => format!("`{workload}`: the long one"),
                None => format!("`{workload}`"),
            };
            let ratios = VARIANTS.map(|variant| {
                figure(get(&format!("ordino-{variant}"), field) / get("ordino", field))
            });
            [name, figure(get("ordino", field))].into_iter().chain(ratios).collect()
        };
        Ok(table(&format!("Workload | Default, a second | {}", VARIANTS.join(" | ")), STM.map(row)))
    };
    Plan { jobs, seconds: 0.4, page: "research.md", render }
}

const ORDERINGS: [&str; 5] = [
    "enterprise",
    "enterprise --writers=5",
    "enterprise --writers=20",
    "transfer --keys=20000",
    "transfer --keys=20000 --nodes=1",
];
const RESENDS: [(&str, &str); 3] = [
    ("Fingerprints (the default)", "ordino"),
    ("Withheld, with benign lists", "ordino-benign"),
    ("Withheld, without", "ordino-no-benign"),
];

pub(super) fn protocol() -> Plan {
    fn both(job: &str) -> [String; 2] {
        [format!("{job} --no-peers"), format!("{job} --no-peers --lock")]
    }
    let jobs = ORDERINGS.into_iter().flat_map(both).chain(["resends".into()]).collect();
    let render = |results: &super::Results, _: &_| {
        let orderings = ORDERINGS.map(|job| {
            let [sequencer, lock] = both(job).map(|job| results.rate(&job, "ordino"));
            vec![
                format!("`{job}`"),
                figure(sequencer),
                figure(lock),
                figure(sequencer / lock) + "×",
            ]
        });
        let resends = RESENDS.map(|(name, system)| {
            let fields = ["requests_a_commit", "per_second"]
                .map(|field| figure(results.median("resends", ("", system), field)));
            [name.to_owned()].into_iter().chain(fields).collect()
        });
        Ok(table("Workload | Sequencer, a second | Lock, a second | Ratio", orderings)
            + "\n"
            + &table(
                "`resends`: the read set is | Requests for each commit | Commits a second",
                resends,
            ))
    };
    Plan { jobs, seconds: 1.0, page: "research.md", render }
}
