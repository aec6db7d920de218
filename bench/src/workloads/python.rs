//! Starts a cluster for the Python workloads, which are in `bench/python/workloads.py`.

use std::process::Stdio;

use anyhow::{Context, Result, ensure};

use super::Run;
use crate::report::Report;
use crate::systems::cluster::Cluster;

pub async fn run(run: &Run<'_>) -> Result<Vec<Report>> {
    let cluster = Cluster::start(&run.url, run.options.clone()).await?;
    let (nodes, addresses): (Vec<_>, Vec<_>) =
        (0..run.nodes).map(|_| cluster.spawn("node", &[])).unzip();
    let mut python = std::process::Command::new("python");
    python.arg(ordino_tests::checkout().join("bench/python/workloads.py")).args([
        run.url.clone(),
        cluster.options.namespace.to_string(),
        addresses.join(","),
        run.duration.as_secs_f64().to_string(),
    ]);
    let output = python.stderr(Stdio::inherit()).output();
    drop(nodes);
    cluster.remove().await?;
    let help = "run this workload with: scripts/bench python";
    let output = output.context(help)?;
    ensure!(output.status.success(), "Python failed; {help}");
    Ok(serde_json::Deserializer::from_slice(&output.stdout)
        .into_iter()
        .collect::<Result<_, _>>()?)
}
