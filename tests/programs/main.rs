//! Runs real programs that were written for etcd, unchanged, on two nodes over Postgres.
//! `scripts/test-etcd-programs` installs the programs, and runs this. The arguments pick some of the three parts.

mod etcdctl;
mod kubernetes;
mod patroni;

use std::process::{Command, ExitCode};

use ordino_tests::{Cluster, Process, Store, WITH_ETCD};

fn main() -> ExitCode {
    let parts = Vec::from_iter(std::env::args().skip(1));
    // The harness runs this program as the servers too.
    if parts.first().is_some_and(|role| ["node", "sequencer", "token"].contains(&&**role)) {
        return ordino::main();
    }
    let is_wanted = |name: &str| parts.is_empty() || parts.iter().any(|part| part == name);
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let _inside = runtime.enter();
    let start = |flags: &[&str]| {
        runtime.block_on(Cluster::start(Store::postgres(), 2, &[&[WITH_ETCD], flags].concat()))
    };
    if is_wanted("etcdctl") {
        etcdctl::run(start(&[]));
        println!("etcdctl: passed");
    }
    if is_wanted("kubernetes") {
        kubernetes::run(start(&[]));
        println!("kubernetes: passed");
    }
    if is_wanted("patroni") {
        let tokens = ordino_tests::Tokens::default();
        let password = tokens.add("patroni --write=/service/");
        patroni::run(&start(&[&tokens.flag()]), &password);
        println!("patroni: passed");
    }
    ExitCode::SUCCESS
}

fn endpoints(cluster: &Cluster, scheme: &str) -> String {
    Vec::from_iter(cluster.nodes.iter().map(|node| format!("{scheme}{}", node.etcd_address())))
        .join(",")
}

/// What a command prints, as an error if the command fails.
fn output_of(command: Command) -> Result<String, String> {
    let mut process = Process::spawn(command);
    if process.wait().success() { Ok(process.output()) } else { Err(process.output()) }
}

#[track_caller]
fn assert_has(text: impl AsRef<str>, wanted: &str) {
    assert!(text.as_ref().contains(wanted), "there is no {wanted:?} in: {}", text.as_ref());
}
