//! The `ordino` command, as a person uses it.

use std::fs;
use std::net::TcpListener;
use std::process::Command;

use ordino_tests::{Process, Redis, free_port};
use tempfile::TempDir;

use crate::support::{Server, ordino};

/// Checks that a command succeeds, and returns its output.
#[track_caller]
pub fn succeeds(command: Command) -> String {
    let mut process = Process::spawn(command);
    assert!(process.wait().success());
    process.output()
}

/// Checks that a command fails with one line that holds `message`, and returns the line.
#[track_caller]
pub fn fails(command: Command, message: &str) -> String {
    let mut process = Process::spawn(command);
    assert_eq!(process.wait().code(), Some(1));
    let output = process.output();
    assert!(
        output.starts_with("error: ") && output.contains(message) && output.lines().count() == 1,
        "{output}"
    );
    output
}

#[test]
fn serve_needs_nothing_and_keeps_its_data_across_a_clean_stop() {
    let directory = TempDir::new().unwrap();
    let mut command = ordino(&["serve", "--listen", "127.0.0.1:0"]);
    command.current_dir(directory.path());
    let mut server = Process::spawn(command);
    let address = server.address();
    let run = |address: &str, words: &[&str]| ordino(&[words, &["--node", address]].concat());
    assert_eq!(server.wait_for("put greeting hello"), format!(" --node {address}"));

    for (key, value) in
        [("user/a", "-1"), ("user/b", r"two\nlines\xff"), ("user/c", ""), ("zone", "olá")]
    {
        assert!(succeeds(run(&address, &["put", key, value])).starts_with("committed at version"));
    }
    succeeds(run(&address, &["delete", "user/c"]));
    fails(run(&address, &["get", "user/c"]), "no such key: user/c");
    fails(run(&address, &["put", "", "x"]), "at least 1 byte");
    assert!(server.terminate().success());
    assert!(!server.output().contains("WARN"), "{}", server.output());
    assert!(directory.path().join("ordino-data").is_dir());
    fails(run(&address, &["get", "zone"]), "cannot reach a node at");

    server.restart();
    let address = server.address();
    assert_eq!(succeeds(run(&address, &["get", "zone"])), "olá\n");
    assert_eq!(
        succeeds(run(&address, &["scan", "user/"])),
        "user/a\t-1\nuser/b\ttwo\\nlines\\xff\n"
    );
    assert_eq!(succeeds(run(&address, &["scan", "--reverse", "--limit", "1"])), "zone\tolá\n");
}

#[tokio::test]
async fn a_node_and_a_sequencer_stop_cleanly_with_a_client_connected() {
    let redis = Redis::start();
    let mut sequencer = Server::spawn("sequencer", &redis.url(), &[]);
    let mut node = Server::start("node", &redis.url(), &[]).await;
    let _open = node.client().begin().await.unwrap();
    assert!(node.process.terminate().success());
    assert!(sequencer.process.terminate().success());
}

#[test]
fn a_bad_repository_is_one_clear_line() {
    let directory = TempDir::new().unwrap();
    fs::write(directory.path().join("notes.txt"), "mine").unwrap();
    let unreachable = format!("redis://:hunter2@127.0.0.1:{}", free_port());
    let start = |role, url: &str| {
        ordino(&[role, "--repository", url, "--listen", "127.0.0.1:0", "--startup-wait", "200ms"])
    };
    for role in ["serve", "node", "sequencer"] {
        fails(start(role, "reddis://127.0.0.1"), "unknown scheme \"reddis\"");
        assert!(!fails(start(role, &unreachable), "refused").contains("hunter2"));
    }
    fails(start("serve", &format!("file:{}", directory.path().display())), "holds other files");
    fails(
        start("serve", &format!("file:{}/notes.txt", directory.path().display())),
        "Not a directory",
    );
    fails(start("sequencer", "memory:"), "use `ordino serve`");
    fails(ordino(&["node"]), "pass --repository");
    assert_eq!(fs::read_dir(directory.path()).unwrap().count(), 1);
}

#[test]
fn a_port_in_use_is_one_clear_line() {
    let (redis, port) = (Redis::start(), free_port());
    let _taken = TcpListener::bind(("127.0.0.1", port + 1)).unwrap();
    for (role, listen) in
        [("serve", port + 1), ("node", port + 1), ("sequencer", port + 1), ("sequencer", port)]
    {
        let command = ordino(&[
            role,
            "--repository",
            &redis.url(),
            "--listen",
            &format!("127.0.0.1:{listen}"),
        ]);
        fails(command, &format!("cannot listen on 127.0.0.1:{}: Address already in use", port + 1));
    }
}

#[tokio::test]
async fn a_node_waits_for_a_store_that_starts_after_it() {
    let mut redis = Redis::start();
    redis.process.kill();
    let mut server =
        Server::spawn("serve", &redis.url(), &["--startup-wait", "1m", "--log", "debug"]);
    server.process.wait_for("waiting for the store");
    redis.restart();
    server.serving().await;
    server.client().put("k", "v").await.unwrap();
}

#[tokio::test]
async fn a_wrong_address_is_explained() {
    let store = Server::start("store", "memory:", &[]).await;
    fails(
        ordino(&["get", "k", "--node", &store.address]),
        "does not answer as an Ordino node does",
    );
    let url = format!("store://{}", store.address);
    let flags = ["sequencer", "--repository", &url, "--listen", "127.0.0.1:0", "--advertise"];
    fails(
        ordino(&[&flags[..], &["http://127.0.0.1:1"]].concat()),
        "a sequencer's address is HOST:PORT",
    );
}
