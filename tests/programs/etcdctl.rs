//! `etcdctl`: keys, a transaction, a lease, a watch, `lock` and `elect`.

use std::fs;
use std::process::Command;

use ordino_tests::{Cluster, Process, wait_until};
use rustix::process::Signal;
use tempfile::TempDir;

use crate::{assert_has, endpoints, output_of};

pub fn command(endpoints: &str, words: &str) -> Command {
    let mut command = Command::new("sh");
    command
        .args(["-c", &format!("exec etcdctl --endpoints={endpoints} {words}")])
        .env("ETCDCTL_API", "3");
    command
}

pub fn run(mut cluster: Cluster) {
    let (both, folder) = (endpoints(&cluster, ""), TempDir::new().unwrap());
    let spawn = |words: &str| Process::spawn(command(&both, words));
    let attempt = |words: &str| output_of(command(&both, words));
    let run = |words: &str| attempt(words).unwrap();

    assert_eq!(run("put fruit/apple red") + &run("put fruit/lime green"), "OK\nOK\n");
    assert_eq!(run("get --prefix fruit/ --order=DESCEND --limit=1"), "fruit/lime\ngreen\n");
    let urls = endpoints(&cluster, "http://");
    assert_eq!(output_of(command(&urls, "get fruit/lime")).unwrap(), "fruit/lime\ngreen\n");
    let mut watch = spawn("watch --prefix fruit/ --rev=1 --prev-kv");
    let txn = "txn <<END\nvalue(\"fruit/apple\") = \"red\"\n\nput fruit/apple ripe\ndel fruit/lime\n\nget fruit/apple\n\nEND";
    assert_eq!(run(txn), "SUCCESS\n\nOK\n\n1\n");
    assert_eq!(run(txn), "FAILURE\n\nfruit/apple\nripe\n");
    watch.wait_for("PUT\nfruit/apple\nred\nfruit/apple\nripe\nDELETE\nfruit/lime\ngreen");
    assert_eq!(run("get fruit/apple --rev=2 --print-value-only"), "red\n");
    run("compact 3");
    assert_has(
        attempt("get fruit/apple --rev=2").unwrap_err(),
        "required revision has been compacted",
    );

    let lease = run("lease grant 600").split(' ').nth(1).unwrap().to_owned();
    run(&format!("put --lease={lease} session open"));
    assert_has(run(&format!("lease timetolive --keys {lease}")), "attached keys([session])");
    assert_has(run(&format!("lease keep-alive --once {lease}")), "TTL(600)");
    run(&format!("lease revoke {lease}"));
    assert_eq!(run("get session") + &run("alarm list"), "");
    wait_until("both nodes are members", || run("member list").lines().count() == 2);
    assert_eq!(run("endpoint health --cluster").matches("is healthy").count(), 2);
    assert_eq!(run("endpoint status --cluster").matches("3.5.21").count(), 2);
    assert_has(attempt("user add ana:secret").unwrap_err(), "ordino token new");

    // Without the lock, the pause would make the programs lose increments.
    let counter = folder.path().join("counter");
    fs::write(&counter, "0").unwrap();
    let increment = format!(
        "lock counter -- sh -c 'n=$(cat {0}); sleep 0.1; echo $((n + 1)) >{0}'",
        counter.display()
    );
    let contenders = Vec::from_iter((0..8).map(|_| spawn(&increment)));
    contenders.into_iter().for_each(|mut it| assert!(it.wait().success()));
    assert_eq!(fs::read_to_string(&counter).unwrap(), "8\n");

    let mut ana = spawn("elect mayor ana");
    ana.wait_for("\nana");
    let (mut observer, mut bo) = (spawn("elect --listen mayor"), spawn("elect mayor bo"));
    observer.wait_for("\nana");
    wait_until("both stand", || {
        run("get --prefix mayor/ --keys-only").matches("mayor/").count() == 2
    });
    cluster.nodes[0].process.kill();
    assert!(!bo.output().contains("\nbo"));
    wait_until("the other node answers", || attempt("get mayor").is_ok());
    ana.signal(Signal::INT);
    bo.wait_for("\nbo");
    observer.wait_for("\nbo");
}
