//! Runs a rolling upgrade from the last release, under load. `scripts/test-mixed` builds both releases.
//!
//! 1. Each release has one sequencer and one node. Every process is restarted in turn, so that each release gets
//!    to lead and to index.
//! 2. `ordino upgrade` must refuse while a released node reports, and while the released sequencer leads.
//! 3. The upgrade succeeds, though a released standby is running and a released node is paused.
//! 4. Those two processes, and any released process that starts later, can no longer use the store.

mod load;

use std::process::Command;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures::future::join_all;
use ordino_client::Client;
use ordino_sequencer::format::FormatVersion;
use ordino_tests::{Postgres, Process, Redis, create_cluster, free_port, open, wait_until};
use tokio::runtime::Handle;
use tokio::task::spawn_blocking;

const TELLERS: usize = 6;
/// How long the load runs between two steps. It is longer than the history, so garbage is collected.
const PHASE: Duration = Duration::from_secs(5);
const REFUSAL: &str = "has storage format 2, and this release reads up to format 1";

#[tokio::main]
async fn main() {
    let [released, new] = <[String; 2]>::try_from(Vec::from_iter(std::env::args().skip(1)))
        .expect("give the paths of the released `ordino` and of the new `ordino`");
    for is_created_by_release in [true, false] {
        let (redis, postgres) = (Redis::start(), Postgres::start());
        for (store, url) in [("Redis", redis.url()), ("Postgres", postgres.url())] {
            if !is_created_by_release {
                create_cluster(&*open(&url).await, FormatVersion::FIRST).await;
            }
            let transfers =
                run(Releases { released: released.clone(), new: new.clone(), url }).await;
            let creator = if is_created_by_release { "the release" } else { "this checkout" };
            println!("{store}, created by {creator}: {transfers} transfers, no error");
        }
    }
}

/// The two binaries, and the store that they share.
struct Releases {
    released: String,
    new: String,
    url: String,
}

struct Server {
    process: Process,
    address: String,
}

impl Releases {
    fn spawn(&self, binary: &str, role: &str, address: &str) -> Process {
        let mut command = Command::new(binary);
        command.args([role, "--repository", &self.url, "--listen", address]).env_clear();
        if role == "node" {
            command.args(["--history", "3s"]);
        }
        Process::spawn(command)
    }

    fn start(&self, binary: &str, role: &str) -> Server {
        let address = format!("127.0.0.1:{}", free_port());
        let mut process = self.spawn(binary, role, &address);
        process.address();
        Server { process, address }
    }

    /// Runs the new release's command on `node`. Returns whether it succeeded, and its output.
    fn command(&self, name: &str, node: &Server) -> (bool, String) {
        let mut command = Command::new(&self.new);
        command.args([name, "--node", &node.address]).env_clear();
        let mut process = Process::spawn(command);
        (process.wait().success(), process.output())
    }

    /// Restarts the sequencer `from`, and makes sure that the sequencer `to` leads afterwards.
    fn hand_over(&self, from: &mut Server, to: &Server, node: &Server) {
        stop(from);
        let line = format!("leader      {},", to.address);
        wait_until("the other sequencer leads", || self.command("status", node).1.contains(&line));
        from.process.restart();
        from.process.address();
    }

    #[track_caller]
    fn check_upgrade_names(&self, older: &Server, node: &Server) {
        let (succeeded, output) = self.command("upgrade", node);
        assert!(!succeeded && output.contains("cannot read storage format 2"), "{output}");
        assert!(
            output.contains(&format!("{}\"; restart", older.address)) && !output.contains("\", "),
            "{output}"
        );
    }
}

/// Returns the number of transfers.
async fn run(releases: Releases) -> u64 {
    let binaries = [&releases.released, &releases.new];
    let sequencers = binaries.map(|binary| releases.start(binary, "sequencer"));
    let nodes = binaries.map(|binary| releases.start(binary, "node"));
    let mut clients = Vec::new();
    for node in &nodes {
        clients.push(Client::connect([&node.address]).await.unwrap());
    }

    let is_over = AtomicBool::new(false);
    let tellers = (0..TELLERS).map(|teller| {
        load::make_transfers(teller, &clients[teller % 2], &clients[1 - teller % 2], &is_over)
    });
    let operator = async {
        let running = spawn_blocking(move || operate(&releases, sequencers, nodes)).await.unwrap();
        is_over.store(true, Relaxed);
        running
    };
    let (counts, running) = tokio::join!(join_all(tellers), operator);
    running.iter().for_each(check_log);
    counts.into_iter().map(|count| count.unwrap()).sum()
}

/// Takes the steps that are listed at the top of this file. In each pair, the released process comes first.
/// Returns the new release's processes.
fn operate(releases: &Releases, sequencers: [Server; 2], mut nodes: [Server; 2]) -> [Server; 3] {
    let [mut released_sequencer, mut sequencer] = sequencers;
    for restarted in [0, 1] {
        std::thread::sleep(PHASE);
        releases.hand_over(&mut sequencer, &released_sequencer, &nodes[1]);
        restart(&mut nodes[restarted]);
        std::thread::sleep(PHASE);
        releases.hand_over(&mut released_sequencer, &sequencer, &nodes[1]);
    }
    let [mut first_node, node] = nodes;

    releases.check_upgrade_names(&first_node, &node);
    let (succeeded, output) = releases.command("upgrade", &first_node);
    assert!(!succeeded && output.contains("or is an older one"), "{output}");

    stop(&mut first_node);
    first_node.process = releases.spawn(&releases.new, "node", &first_node.address);
    releases.hand_over(&mut sequencer, &released_sequencer, &node);
    releases.check_upgrade_names(&released_sequencer, &node);

    releases.hand_over(&mut released_sequencer, &sequencer, &node);
    let mut paused = releases.start(&releases.released, "node");
    wait_until("the node reports", || {
        releases.command("status", &node).1.contains(&paused.address)
    });
    let (runtime, client) = (Handle::current(), ordino_tests::Client::new(&paused.address));
    wait_until("the node is serving", || runtime.block_on(client.is_serving()));
    let mut open = runtime.block_on(client.begin()).unwrap();
    paused.process.pause();
    let (succeeded, output) = releases.command("upgrade", &node);
    assert!(succeeded && output.contains("from storage format 1 to 2"), "{output}");

    paused.process.resume();
    runtime.block_on(async {
        open.commit_with([("late".into(), "1".into())]).await.unwrap_err();
        assert_eq!(ordino_tests::Client::new(&node.address).get("late").await.unwrap(), None);
        let error = client.get("count/0").await.unwrap_err();
        assert!(error.message().contains("row \"head\" is missing"), "{error}");
    });
    released_sequencer.process.wait_for(REFUSAL);
    // The released standby must not take over, even though the lease is free for a while.
    restart(&mut sequencer);
    for role in ["node", "sequencer"] {
        let mut process = releases.spawn(&releases.released, role, "127.0.0.1:0");
        assert!(
            !process.wait().success() && process.output().contains(REFUSAL),
            "{}",
            process.output()
        );
    }
    std::thread::sleep(PHASE);
    [sequencer, first_node, node]
}

fn stop(server: &mut Server) {
    assert!(server.process.terminate().success());
    check_log(server);
}

fn restart(server: &mut Server) {
    stop(server);
    server.process.restart();
    server.process.address();
}

fn check_log(server: &Server) {
    let output = server.process.output();
    assert!(!output.contains("ERROR") && !output.contains("panicked"), "{output}");
}
