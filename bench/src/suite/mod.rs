//! Runs each workload several times, and writes the medians into the tables and charts of `docs/`.

mod chart;
mod compare;
mod details;
mod research;
mod targets;

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};
use clap::{Parser, ValueEnum};
use indicatif::{ProgressBar, ProgressStyle};

use crate::operations::median;
use crate::report::Report;

/// Runs the benchmarks, and rewrites the tables in the manual.
#[derive(Parser)]
#[command(name = "ordino-bench suite")]
pub struct Suite {
    /// The parts to run [default: all]
    parts: Vec<Part>,
    /// How many times to run each workload
    #[arg(long, default_value = "5", value_parser = clap::value_parser!(u8).range(1..))]
    runs: u8,
    /// How long to measure each system in each run [default: 3 for the targets, and less for the rest]
    #[arg(long, value_name = "N")]
    seconds: Option<f64>,
    /// The folder of the manual
    #[arg(long, default_value = "docs")]
    docs: PathBuf,
}

#[derive(Clone, Copy, ValueEnum)]
enum Part {
    Targets,
    Tools,
    Python,
    Etcd,
    Distant,
    Collecting,
    Variations,
    Anatomy,
    Scaling,
    Ycsb,
    Stm,
    Protocol,
}

/// What a part runs, and what it writes.
struct Plan {
    /// The arguments of each benchmark command to run.
    jobs: Vec<String>,
    seconds: f64,
    page: &'static str,
    /// Returns the text for the page. It may also write charts into the manual's folder.
    render: fn(&Results, &Path) -> Result<String>,
}

/// Every report of every run, by job.
#[derive(Default)]
struct Results(BTreeMap<String, Vec<Report>>);

impl Results {
    /// The reports of one system in one job, one report for each run. If the job has several workloads,
    /// `workload` picks which.
    fn of(&self, job: &str, workload: &str, system: &str) -> impl Iterator<Item = &Report> {
        let reports = self.0.get(job).into_iter().flatten();
        reports.filter(move |it| {
            it.system == system && (workload.is_empty() || it.workload == workload)
        })
    }

    /// The median of `field` over the runs, or NaN if no report has that field.
    fn median(&self, job: &str, (workload, system): (&str, &str), field: &str) -> f64 {
        let values: Vec<_> =
            self.of(job, workload, system).filter_map(|it| it.field(field)).collect();
        if values.is_empty() { f64::NAN } else { median(values) }
    }

    fn rate(&self, job: &str, system: &str) -> f64 {
        self.median(job, ("", system), "per_second")
    }
}

/// Formats `value` with three significant figures, and with commas between the thousands.
fn figure(value: f64) -> String {
    if !value.is_finite() {
        return "–".into();
    }
    let digits = if value == 0.0 { 3 } else { value.abs().log10().floor() as i32 + 1 };
    if digits <= 3 {
        return format!("{value:.*}", (3 - digits).min(3) as usize);
    }
    let unit = 10f64.powi(digits - 3);
    let whole = format!("{:.0}", (value / unit).round() * unit);
    let groups: Vec<_> = whole.as_bytes().rchunks(3).rev().map(String::from_utf8_lossy).collect();
    groups.join(",")
}

/// A table in Markdown. `header` has `|` between its cells.
fn table(header: &str, rows: impl IntoIterator<Item = Vec<String>>) -> String {
    let rule = "---|".repeat(header.split('|').count());
    let rows: String = rows.into_iter().map(|row| format!("| {} |\n", row.join(" | "))).collect();
    format!("| {header} |\n|{rule}\n{rows}")
}

impl Suite {
    pub fn run(&self) -> Result<()> {
        for part in if self.parts.is_empty() { Part::value_variants() } else { &self.parts } {
            let name =
                part.to_possible_value().context("a part has no name")?.get_name().to_owned();
            let plan = match part {
                Part::Targets => targets::plan(),
                Part::Tools => details::tools(),
                Part::Python => details::python(),
                Part::Etcd => details::etcd(),
                Part::Distant => details::distant(),
                Part::Collecting => details::collecting(),
                Part::Variations => details::variations(),
                Part::Anatomy => details::anatomy(),
                Part::Scaling => details::scaling(),
                Part::Ycsb => details::ycsb(),
                Part::Stm => research::stm(),
                Part::Protocol => research::protocol(),
            };
            let (page, seconds) = (self.docs.join(plan.page), self.seconds.unwrap_or(plan.seconds));
            // Look for the marker before measuring, so that a wrong folder is reported at once.
            let marker = format!("<!-- scripts/bench {name} -->\n");
            split(&page, &marker)?;
            let text = (plan.render)(&self.measure(&name, &plan.jobs, seconds)?, &self.docs)?;
            let text = format!("{text}\nMedians of {} runs of {seconds} s.\n", self.runs);
            let (before, after) = split(&page, &marker)?;
            fs::write(&page, format!("{before}{marker}{text}<!-- end -->{after}"))?;
            println!("{text}");
        }
        Ok(())
    }

    /// Runs all the jobs once in each round, so that a slow period of the machine affects every job alike.
    fn measure(&self, name: &str, jobs: &[String], seconds: f64) -> Result<Results> {
        // YCSB's data takes a long time to load, so one YCSB job makes all the runs itself.
        let (rounds, repeats) = if name == "ycsb" { (1, self.runs) } else { (self.runs, 1) };
        let style =
            ProgressStyle::with_template("{prefix} {bar:30} {pos}/{len}, {eta} left: {msg}")?;
        let progress = ProgressBar::new(jobs.len() as u64 * u64::from(rounds)).with_style(style);
        progress.set_prefix(name.to_owned());
        let mut results = Results::default();
        for job in (0..rounds).flat_map(|_| jobs) {
            progress.set_message(job.clone());
            let mut command = Command::new(std::env::current_exe()?);
            command.args(job.split(' ')).args([
                "--json".into(),
                format!("--seconds={seconds}"),
                format!("--runs={repeats}"),
            ]);
            let output = command.output()?;
            ensure!(
                output.status.success(),
                "{job} failed: {}",
                String::from_utf8_lossy(&output.stderr)
            );
            for report in serde_json::Deserializer::from_slice(&output.stdout).into_iter() {
                results.0.entry(job.clone()).or_default().push(report?);
            }
            progress.inc(1);
        }
        progress.finish_and_clear();
        Ok(results)
    }
}

/// Returns the text of `page` before `marker`, and the text after the next `<!-- end -->`.
fn split(page: &Path, marker: &str) -> Result<(String, String)> {
    let text =
        fs::read_to_string(page).with_context(|| format!("cannot read {}", page.display()))?;
    let parts = text
        .split_once(marker)
        .and_then(|(before, rest)| Some((before, rest.split_once("<!-- end -->")?.1)));
    let (before, after) =
        parts.with_context(|| format!("{} has no place for {}", page.display(), marker.trim()))?;
    Ok((before.into(), after.into()))
}

#[cfg(test)]
mod tests {
    #[test]
    fn figures_have_three_digits() {
        let figures =
            [0.0, 0.0456, 2.5, 47.26, 999.0, 1234.0, 1_234_567.0, f64::NAN].map(super::figure);
        assert_eq!(figures, ["0", "0.046", "2.50", "47.3", "999", "1,230", "1,230,000", "–"]);
    }
}
