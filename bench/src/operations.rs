//! Measures how a cluster of real processes recovers, and how much memory and storage it needs.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use futures::future::try_join_all;
use ordino_repository::Space;
use ordino_tests::{Client, Cluster, Process, Server, Store, indexed, open, progress, rows};
use rand::prelude::*;
use tokio::time::{sleep, sleep_until};

/// What was measured, and its value.
pub type Figures = Vec<(String, f64)>;

pub fn print(figures: &Figures, json: bool) {
    for (what, value) in figures {
        match json {
            true => println!("{}", serde_json::json!({ "figure": what, "value": value })),
            false => println!("{what:60}{value:12.2}"),
        }
    }
}

pub fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    (values[(values.len() - 1) / 2] + values[values.len() / 2]) / 2.0
}

/// Sends a signal to the leading sequencer, and at once begins a commit. Measures the time from the signal
/// until the commit is acknowledged.
pub async fn failover(store: Store) -> Result<Figures> {
    let mut cluster = Cluster::start(store, 2, &[]).await;
    cluster.add_standby();
    let mut figures = Figures::new();
    for (signal, strike) in
        [("SIGKILL", Process::kill as fn(&mut Process)), ("SIGSTOP", Process::pause)]
    {
        let mut seconds = Vec::new();
        for round in 0..20 {
            let (leader, client) = (cluster.leader().await, cluster.client(round));
            // Commit just before the signal, so that the whole lease is left.
            client.put("before", round).await?;
            let started = Instant::now();
            strike(&mut cluster.sequencers[leader].process);
            client.put("after", round).await?;
            seconds.push(started.elapsed().as_secs_f64());
            cluster.sequencers[leader].process.restart();
            cluster.sequencers[leader].process.wait_for("standing by");
            sleep(Duration::from_millis(rand::random_range(200..500))).await;
        }
        figures
            .push((format!("{signal}: slowest, s"), seconds.iter().copied().fold(0.0, f64::max)));
        figures.push((format!("{signal}: median of 20, s"), median(seconds)));
    }
    Ok(figures)
}

/// Overwrites keys at a steady rate, with a short history. Compares the last third of the run
/// with the middle third.
pub async fn soak(store: Store, duration: Duration, stop_a_node: bool) -> Result<Figures> {
    const CLIENTS: usize = 32;
    const PACE: Duration = Duration::from_millis(64);
    let mut cluster = Cluster::start(store, 3, &["--history", "10s"]).await;
    cluster.add_standby();
    let repository = open(&cluster.store.url()).await;
    let epoch = progress(&*repository).await.0.epoch;
    if stop_a_node {
        cluster.nodes[2].process.pause();
    }

    let (started, commits) = (tokio::time::Instant::now(), Arc::new(AtomicU64::new(0)));
    let clients = (0..CLIENTS).map(|number| {
        let (client, commits) =
            (cluster.client(number % if stop_a_node { 2 } else { 3 }), Arc::clone(&commits));
        tokio::spawn(async move {
            let mut pace =
                tokio::time::interval_at(started + PACE * number as u32 / CLIENTS as u32, PACE);
            while pace.tick().await < started + duration && started.elapsed() < duration {
                // One value in twenty is too large to be stored inline in the log.
                let size = || if rand::random_bool(0.05) { 4000 } else { 100 };
                let puts = [(); 4]
                    .map(|()| (rand::random_range(0..10_000).to_string(), "v".repeat(size())));
                client.begin().await?.commit_with(puts).await?;
                commits.fetch_add(1, Relaxed);
            }
            anyhow::Ok(())
        })
    });
    let clients = try_join_all(clients);

    let mut samples = BTreeMap::<String, Vec<f64>>::new();
    for sample in 21..=60 {
        sleep_until(started + duration * sample / 60).await;
        let mut note = |what: String, value| samples.entry(what).or_default().push(value);
        for (role, servers) in
            [("node", &mut cluster.nodes), ("sequencer", &mut cluster.sequencers)]
        {
            servers.iter_mut().enumerate().for_each(|(n, server)| {
                note(format!("{role} {n}, MiB"), server.process.memory().0)
            });
        }
        note("store, MiB".into(), cluster.store.process().memory().0);
        let mut stored = 0;
        for &space in Space::ALL {
            stored += rows(&*repository, space).await;
        }
        note("store, rows".into(), stored as f64);
    }
    clients.await?.into_iter().collect::<Result<()>>()?;
    let takeovers = progress(&*repository).await.0.epoch - epoch;
    cluster.nodes[2].process.resume();
    cluster.client(2).begin().await?.scan("").await?;

    let mut figures = vec![
        ("commits a second".to_owned(), commits.load(Relaxed) as f64 / duration.as_secs_f64()),
        ("takeovers".to_owned(), takeovers as f64),
    ];
    for (what, values) in samples {
        let [middle, last] =
            [&values[..20], &values[20..]].map(|third| third.iter().sum::<f64>() / 20.0);
        figures.push((format!("{what}: last third"), last));
        figures.push((
            format!("{what}: change from the middle third, %"),
            100.0 * (last - middle) / middle,
        ));
    }
    Ok(figures)
}

pub fn key(number: usize) -> String {
    format!("key/{number:08}")
}

/// Text that depends on the key, and that a store cannot compress much.
pub fn value(number: usize, bytes: usize) -> String {
    let rng = SmallRng::seed_from_u64(number as u64);
    rng.sample_iter(rand::distr::Alphanumeric).take(bytes).map(char::from).collect()
}

pub async fn load(client: &Client, keys: std::ops::Range<usize>, value_bytes: usize) -> Result<()> {
    let batch = ((2 << 20) / value_bytes).min(5000);
    for first in keys.clone().step_by(batch) {
        let puts = (first..keys.end.min(first + batch))
            .map(|number| (key(number), value(number, value_bytes)));
        client.begin().await?.commit_with(puts).await?;
    }
    Ok(())
}

/// Writes 2 GiB through a node with a cache of 128 MiB, and reads all of it back in random order.
pub async fn capacity(store: Store) -> Result<Figures> {
    const VALUE_BYTES: usize = 8 << 10;
    const KEYS: usize = (2 << 30) / VALUE_BYTES;
    let mut cluster = Cluster::start(store, 1, &["--cache-size", "128MiB"]).await;
    load(&cluster.client(0), 0..KEYS, VALUE_BYTES).await?;
    let after_writing = cluster.nodes[0].process.memory().1;

    let mut order: Vec<_> = (0..KEYS).collect();
    order.shuffle(&mut rand::rng());
    let readers = order.chunks(KEYS / 16).map(|numbers| {
        let (client, numbers) = (cluster.client(0), numbers.to_vec());
        tokio::spawn(async move {
            let mut txn = client.begin().await?;
            for number in numbers {
                ensure!(
                    txn.get(&key(number)).await? == Some(value(number, VALUE_BYTES)),
                    "{} is wrong",
                    key(number)
                );
            }
            Ok(())
        })
    });
    try_join_all(readers).await?.into_iter().collect::<Result<()>>()?;
    Ok(vec![
        ("values read back and checked".into(), KEYS as f64),
        ("node's peak memory after writing, MiB".into(), after_writing),
        ("node's peak memory after reading, MiB".into(), cluster.nodes[0].process.memory().1),
    ])
}

/// The time from starting a node until it has read a key and committed.
pub async fn join(store: Store) -> Result<Figures> {
    let cluster = Cluster::start(store, 1, &[]).await;
    let (mut figures, mut loaded) = (Figures::new(), 0);
    for keys in [100_000, 1_000_000] {
        load(&cluster.client(0), loaded..keys, 100).await?;
        loaded = keys;
        indexed(&*open(&cluster.store.url()).await).await;
        let mut seconds = Vec::new();
        for _ in 0..5 {
            let started = Instant::now();
            let node = Server::start("node", &cluster.store.url(), &[]).await;
            ensure!(
                node.client().get(&key(7)).await? == Some(value(7, 100)),
                "the new node reads wrongly"
            );
            node.client().put("joined", keys).await?;
            seconds.push(started.elapsed().as_secs_f64());
        }
        figures.push((format!("with {keys} keys: median of 5, s"), median(seconds)));
    }
    Ok(figures)
}
