//! Runs the processes of two releases in one cluster under load. `scripts/test-mixed` builds them.
//!
//! Each release has one sequencer and one node. Every process is restarted in turn, so that each release
//! gets to lead and to index.

use std::process::Command;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures::future::join_all;
use ordino_client::{Client, Result, Scan, Transaction};
use ordino_tests::{Postgres, Process, Redis, free_port};
use tokio::task::spawn_blocking;
use tokio::time::sleep;

const ACCOUNTS: u32 = 40;
const TELLERS: usize = 6;
/// How long the load runs between restarts. It is longer than the history, so garbage is collected.
const PHASE: Duration = Duration::from_secs(5);

#[tokio::main]
async fn main() {
    let [released, new] = <[String; 2]>::try_from(Vec::from_iter(std::env::args().skip(1)))
        .expect("give the paths of the released `ordino` and of the new one");
    for (founder, binaries) in [("released", [&released, &new]), ("new", [&new, &released])] {
        let (redis, postgres) = (Redis::start(), Postgres::start());
        for (store, url) in [("Redis", redis.url()), ("Postgres", postgres.url())] {
            let transfers = run(&url, binaries).await;
            println!(
                "{store}, founded by the {founder} sequencer: {transfers} transfers, no error"
            );
        }
    }
}

/// Returns the number of transfers. The first of `binaries` founds the cluster.
async fn run(url: &str, binaries: [&String; 2]) -> u64 {
    let start = |binary: &String, role: &str, flags: &[&str]| {
        let (mut command, address) = (Command::new(binary), format!("127.0.0.1:{}", free_port()));
        command.args([role, "--repository", url, "--listen", &address]).args(flags).env_clear();
        let mut process = Process::spawn(command);
        process.address();
        (process, address)
    };
    let sequencers = binaries.map(|binary| start(binary, "sequencer", &[]));
    let nodes = binaries.map(|binary| start(binary, "node", &["--history", "3s"]));
    let mut clients = Vec::new();
    for (_, address) in &nodes {
        clients.push(Client::connect([address]).await.unwrap());
    }

    let is_over = AtomicBool::new(false);
    let tellers = (0..TELLERS).map(|teller| {
        make_transfers(teller, &clients[teller % 2], &clients[1 - teller % 2], &is_over)
    });
    let restarts = async {
        let mut running = Vec::new();
        for (process, _) in sequencers.into_iter().chain(nodes) {
            sleep(PHASE).await;
            running.push(spawn_blocking(|| restart(process)).await.unwrap());
        }
        sleep(PHASE).await;
        is_over.store(true, Relaxed);
        running
    };
    let (counts, running) = tokio::join!(join_all(tellers), restarts);
    running.iter().for_each(check_log);
    counts.into_iter().map(|count| count.unwrap()).sum()
}

fn restart(mut process: Process) -> Process {
    assert!(process.terminate().success());
    check_log(&process);
    process.restart();
    process.address();
    process
}

fn check_log(process: &Process) {
    let output = process.output();
    assert!(!output.contains("ERROR") && !output.contains("panicked"), "{output}");
}

/// Makes transfers on one node. After each, the other node must show that transfer, and the right total.
async fn make_transfers(
    teller: usize,
    writer: &Client,
    reader: &Client,
    is_over: &AtomicBool,
) -> Result<u64> {
    let (counter, mut made) = (format!("count/{teller}"), 0);
    while !is_over.load(Relaxed) {
        let [from, to] = [(); 2].map(|()| rand::random_range(0..ACCOUNTS));
        let transfer = async |txn: &mut Transaction| {
            add(txn, &format!("account/{from}"), -1).await?;
            add(txn, &format!("account/{to}"), 1).await?;
            add(txn, &counter, 1).await
        };
        writer.transact(transfer).await?;
        made += 1;

        let audit = async |txn: &mut Transaction| {
            let balances = txn.scan_json::<i64>(Scan::prefix("account/")).await?;
            let total: i64 = balances.iter().map(|(_, balance)| balance).sum();
            Ok((total, txn.get_json::<u64>(&counter).await?))
        };
        assert_eq!(reader.transact(audit).await?, (0, Some(made)));
    }
    Ok(made)
}

/// A balance of 0 is deleted, and an odd one is padded until it is too large to travel in a request.
async fn add(txn: &mut Transaction, key: &str, amount: i64) -> Result<()> {
    match txn.get_json::<i64>(key).await?.unwrap_or(0) + amount {
        0 => txn.delete(key),
        balance if balance % 2 == 0 => txn.put_json(key, &balance),
        balance => txn.put(key, format!("{balance:2000}")),
    }
}
