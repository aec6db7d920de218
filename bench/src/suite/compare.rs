//! Tables that compare Ordino with a peer, run by run.

use super::{Results, figure, table};
use crate::operations::median;

/// A job, one of its workloads, the names of Ordino's system and of a peer, a label for the comparison, and the
/// target: the lowest acceptable ratio of Ordino's speed to the peer's.
pub(super) type Comparison = (&'static str, &'static str, [&'static str; 2], &'static str, f64);

pub(super) const DIRECT: [&str; 2] = ["ordino", "direct"];
pub(super) const OPTIMISTIC: [&str; 2] = ["ordino-optimistic", "direct"];
pub(super) const BATCHED: [&str; 2] = ["ordino-batched", "batched"];
/// Stands for the target of a comparison that has no target.
pub(super) const NONE: f64 = 0.0;

/// The jobs that `comparisons` need. Comparisons with the same job must be next to each other.
pub(super) fn jobs(comparisons: &[Comparison]) -> Vec<String> {
    let mut jobs = Vec::from_iter(comparisons.iter().map(|(job, ..)| job.to_string()));
    jobs.dedup();
    jobs
}

/// Ordino's speed as a multiple of the peer's, in each run.
fn ratios(results: &Results, &(job, workload, [ours, peer], ..): &Comparison) -> Vec<f64> {
    let pairs = results.of(job, workload, ours).zip(results.of(job, workload, peer));
    Vec::from_iter(pairs.map(|(ours, theirs)| match workload {
        "latency" => theirs.p50_us / ours.p50_us,
        _ => ours.per_second / theirs.per_second,
    }))
}

/// The label, the ratio and the target of each comparison, for a chart.
pub(super) fn bars(
    results: &Results,
    comparisons: &[Comparison],
) -> Vec<(String, f64, Option<f64>)> {
    Vec::from_iter(comparisons.iter().map(|comparison @ &(_, workload, _, name, target)| {
        let label = format!("{workload}: {}", name.replace('`', ""));
        (label, median(ratios(results, comparison)), (target != NONE).then_some(target))
    }))
}

/// A table with a row for each comparison. It has a column of targets if any comparison has a target.
pub(super) fn to_table(results: &Results, comparisons: &[Comparison]) -> String {
    let has_targets = comparisons.iter().any(|&(.., target)| target != NONE);
    let row = |comparison @ &(job, workload, [ours, peer], name, target): &Comparison| {
        let ratios = ratios(results, comparison);
        let [least, most] =
            [f64::min, f64::max].map(|pick| ratios.iter().copied().fold(f64::NAN, pick));
        let ratio = median(ratios);
        let (field, unit) =
            if workload == "latency" { ("p50_us", " µs") } else { ("per_second", "/s") };
        let speed = |system| figure(results.median(job, (workload, system), field)) + unit;
        let mut cells = vec![
            format!("`{workload}`"),
            name.into(),
            speed(ours),
            speed(peer),
            format!("**{}×**", figure(ratio)),
            format!("{} to {}", figure(least), figure(most)),
        ];
        cells.extend(has_targets.then(|| match target {
            NONE => "–".into(),
            _ => format!("{target}×{}", if ratio >= target { "" } else { ", **missed**" }),
        }));
        cells
    };
    let last = if has_targets { " | Target" } else { "" };
    table(
        &format!("Workload | Compared | Ordino | Peer | Ratio | Range{last}"),
        comparisons.iter().map(row),
    )
}
