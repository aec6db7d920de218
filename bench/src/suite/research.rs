//! The tables of `docs/research.md`.

use std::path::Path;

use anyhow::Result;

use super::{Plan, Results, figure, table};

/// Each entry is a job, and one of the job's workloads.
const STM: [(&str, &str); 10] = [
    ("array", "array"),
    ("array", "array-writes"),
    ("bank", "bank"),
    ("list", "list"),
    ("skip-list", "skip-list"),
    ("tree", "tree"),
    ("tree --threads=8", "tree"),
    ("readers --threads=8", "readers"),
    ("lee", "lee"),
    ("long-writer", "long-writer"),
];

const VARIANTS: [&str; 9] =
    ["lock", "extended", "snapshot", "lazy", "release", "aggressive", "priority", "fair", "karma"];

/// Each entry has a paper's claim, the option that tests the claim, whether the claim favours the default over
/// that option, and the rows of `STM` to quote.
const STM_CLAIMS: [(&str, &str, bool, &[usize]); 6] = [
    (
        "Fernandes and Cachopo: the lock-free commit gains on the lock as the lock becomes contended, and scales to 192 cores",
        "lock",
        true,
        &[1, 2, 6],
    ),
    (
        "Carvalho and Cachopo: compact boxes are up to 1.36× as fast, 1.13× to 1.35× on Lee routing, and slower when writes abound",
        "extended",
        true,
        &[0, 8, 2],
    ),
    (
        "Riegel, Fetzer and Felber: snapshot isolation is faster on the linked list, and much the same on the skip list",
        "snapshot",
        false,
        &[3, 4],
    ),
    (
        "The same: extending a snapshot is meant to make aborts rarer. They give no figure",
        "lazy",
        false,
        &[3, 8],
    ),
    (
        "Gottschlich, Vachharajani and Siek: with 32 threads, their fair manager is 3.15× as fast on a list as TL2, an STM that validates its reads, and 1.6× with one writer among readers",
        "fair",
        false,
        &[3, 7],
    ),
    (
        "The thesis: early release removes the false conflicts of Lee routing",
        "release",
        false,
        &[8],
    ),
];

fn with_variants(job: &str) -> String {
    format!("{job} --variants --no-peers")
}

fn name((job, workload): (&str, &str)) -> String {
    job.split_once(' ')
        .map_or(format!("`{workload}`"), |(_, flags)| format!("`{workload} {flags}`"))
}

pub(super) fn stm() -> Plan {
    let mut jobs = STM.map(|(job, _)| with_variants(job)).to_vec();
    jobs.dedup();
    Plan { jobs, seconds: 0.4, page: "research.md", render: render_stm }
}

fn render_stm(results: &Results, _: &Path) -> Result<String> {
    // An empty `variant` means the default options.
    let get = |(job, workload): (&str, &str), variant: &str, field| {
        results.median(
            &with_variants(job),
            (workload, format!("ordino-{variant}").trim_end_matches('-')),
            field,
        )
    };
    let ratio = |case, variant| get(case, variant, "per_second") / get(case, "", "per_second");
    let claims = STM_CLAIMS.map(|(claim, variant, for_default, cases)| {
        let quote = |&case: &usize| {
            let ratio = ratio(STM[case], variant).powi(if for_default { -1 } else { 1 });
            format!("{}× on {}", figure(ratio), name(STM[case]))
        };
        let which = if for_default {
            format!("The default's speed, as a multiple of the speed with `{variant}`")
        } else {
            format!("The speed with `{variant}`, as a multiple of the default's")
        };
        vec![
            claim.into(),
            format!("{which}: {}", cases.iter().map(quote).collect::<Vec<_>>().join(", ")),
        ]
    });
    let speeds = STM.map(|case| {
        let ratios = VARIANTS.map(|variant| figure(ratio(case, variant)));
        [name(case), figure(get(case, "", "per_second"))].into_iter().chain(ratios).collect()
    });
    let shares = [
        (STM[8], "aborted", "abort_rate", 100.0),
        (STM[9], "long one commits", "long_success_percent", 1.0),
    ];
    let shares = shares.map(|(case, what, field, scale)| {
        let cells = [""]
            .into_iter()
            .chain(VARIANTS)
            .map(|variant| figure(scale * get(case, variant, field)));
        [format!("{}: {what}", name(case))].into_iter().chain(cells).collect()
    });
    let variants = VARIANTS.join(" | ");
    Ok(format!(
        "{}\nEach option's speed, as a multiple of the default's:\n\n{}\nAs a percentage of attempts:\n\n{}",
        table("Claim | Here", claims),
        table(&format!("Workload | Default, a second | {variants}"), speeds),
        table(&format!("Workload | Default | {variants}"), shares),
    ))
}

/// Each entry is a job, and what the thesis found in its most similar experiment.
const ORDERINGS: [(&str, &str); 5] = [
    ("enterprise", "NbTMM is 2.5× to 12× as fast on 12 nodes, and the same on one"),
    ("enterprise --writers=5", "Slightly faster on one node, above 24 threads"),
    ("enterprise --writers=20", "Much faster in a cluster. On one node TMM wins up to 8 threads"),
    ("transfer --keys=20000", ""),
    ("transfer --keys=20000 --nodes=1", ""),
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
    let jobs =
        ORDERINGS.into_iter().flat_map(|(job, _)| both(job)).chain(["resends".into()]).collect();
    let render = |results: &Results, _: &_| {
        let orderings = ORDERINGS.map(|(job, claim)| {
            let [sequencer, lock] = both(job).map(|job| results.rate(&job, "ordino"));
            vec![
                format!("`{job}`"),
                figure(sequencer),
                figure(lock),
                figure(sequencer / lock) + "×",
                claim.into(),
            ]
        });
        let resends = RESENDS.map(|(name, system)| {
            let fields = ["requests_a_commit", "per_second"]
                .map(|field| figure(results.median("resends", ("", system), field)));
            [name.to_owned()].into_iter().chain(fields).collect()
        });
        Ok(format!(
            "{}\nThe thesis adds benign lists to make resends rarer:\n\n{}",
            table(
                "Workload | NbTMM (sequencer), a second | TMM (lock), a second | Ratio | The thesis",
                orderings
            ),
            table(
                "`resends`: the read set is | Requests for each commit | Commits a second",
                resends
            ),
        ))
    };
    Plan { jobs, seconds: 1.0, page: "research.md", render }
}
