//! The tools on the command line and in the shell.

use serde_json::json;

use crate::command_line::{fails, succeeds};
use crate::support::{Process, Server, connect, eventually, json_lines, on, piped, write};

async fn server() -> Server {
    Server::start("serve", "memory:", &[]).await
}

#[tokio::test]
async fn counters_appends_and_versions() {
    let node = server().await;
    let run = |line: &str| on(&node, &Vec::from_iter(line.split(' ')));
    for line in ["add n 5", "add n -7 --floor -2", "max n 3", "min n 1"] {
        succeeds(run(line));
    }
    fails(run("add n -2 --floor 0"), "floor");
    assert_eq!(succeeds(run("get n --versions")), "1\t4\n");
    let key = "log/00000000000000000005.00000";
    assert_eq!(
        succeeds(run("append log/ text")),
        format!("committed at version 5\nappended {key}\n")
    );
    fails(run(&format!("add {key} 1")), "integer");
    assert_eq!(succeeds(run("scan --keys-only")), format!("{key}\nn\n"));
    assert_eq!(succeeds(run(&format!("scan --cursor {key} --versions"))), "n\t1\t4\n");
    assert_eq!(json_lines(&succeeds(run("count log/ --json"))), [json!({ "count": 1 })]);
}

#[tokio::test]
async fn expiry_leases_and_queues() {
    let node = server().await;
    let run = |line: &str| on(&node, &Vec::from_iter(line.split(' ')));
    let lease = succeeds(run("lease grant 1h")).trim().to_owned();
    for line in
        ["put brief x --ttl 100ms", &format!("put leased x --lease {lease}"), "push jobs work"]
    {
        succeeds(run(line));
    }
    eventually("one key expires", async || succeeds(run("count")) == "1\n").await;
    let claim = json_lines(&succeeds(run(&format!("claim jobs --json --lease {lease}")))).remove(0);
    assert_eq!(claim["value"], "work");
    fails(run("claim jobs --timeout 50ms"), "no job is free");
    assert_eq!(succeeds(run(&format!("lease renew {lease}"))), "renewed\n");
    assert_eq!(succeeds(run(&format!("lease revoke {lease}"))), "revoked\n");
    fails(run(&format!("lease renew {lease}")), "has ended");
    fails(run("get leased"), "no such key");
    fails(run(&format!("ack jobs {}", claim["job"].as_str().unwrap())), "has run out");
    let claim = succeeds(run("claim jobs"));
    succeeds(run(&format!("acknowledge jobs {}", claim.strip_suffix("\twork\n").unwrap())));
}

#[tokio::test]
async fn delete_clears_more_keys_than_one_commit_can() {
    let node = [server().await];
    let client = connect(&node).await;
    for part in 0..2 {
        write(&client, (0..55_000).map(|n| (format!("old/{part}/{n}"), Some("")))).await;
    }
    write(&client, ["old", "old0", "p"].map(|key| (key, Some("")))).await;
    fails(on(&node[0], &["delete", "--prefix", ""]), "pass --all");
    assert_eq!(succeeds(on(&node[0], &["delete", "--prefix", "old/"])), "deleted 110000 keys\n");
    assert_eq!(
        succeeds(on(&node[0], &["delete", "--start", "old0", "--end", "p"])),
        "deleted 1 key\n"
    );
    assert_eq!(succeeds(on(&node[0], &["scan", "--keys-only"])), "old\np\n");
}

#[tokio::test]
async fn lock_holds_the_lock_while_its_command_runs() {
    let node = server().await;
    let fence = succeeds(on(&node, &["lock", "name", "--", "sh", "-c", "echo $ORDINO_FENCE"]));
    fails(on(&node, &["lock", "name", "--", "false"]), "the command failed");
    fails(on(&node, &["lock", "name", "--", "/no/such/program"]), "cannot run");

    let mut holder = Process::spawn(on(&node, &["lock", "name", "--ttl", "1h"]));
    let later = holder.wait_for("locked with fencing version ");
    assert!(later.parse::<u64>().unwrap() > fence.trim().parse().unwrap());
    fails(on(&node, &["lock", "name", "--timeout", "100ms", "--", "true"]), "was not free in time");
    assert!(holder.terminate().success());

    // A holder that is paused for longer than its time to live loses the lock, and then kills its command.
    let script = "echo started; exec sleep 60";
    let mut paused =
        Process::spawn(on(&node, &["lock", "name", "--ttl", "1s", "--", "sh", "-c", script]));
    paused.wait_for("started");
    paused.pause();
    succeeds(on(&node, &["lock", "name", "--", "true"]));
    paused.resume();
    assert!(!paused.wait().success() && paused.output().contains("the lock was lost"));
}

#[tokio::test]
async fn the_shell_has_the_tools_inside_a_transaction() {
    let node = server().await;
    let script = "lock name\nbegin\nrequire name\nadd n 2\nget n\nput t/1 x --ttl 1h\nput t/2 x\ncount t/\n\
                  delete --prefix t/\nappend log/ a\npush jobs b\ncommit\nunlock name\nclaim jobs\n\
                  begin\nrequire name 2\nput never x\ncommit";
    let printed = "locked with fencing version 2\nbegan at version 2\n2\n2\ndeleted 2 keys\n\
                   committed at version 3\nappended log/00000000000000000003.00000\n";
    let (succeeded, output, error) = piped(on(&node, &["shell"]), script);
    assert!(output.starts_with(printed) && output.contains("@5\tb\n"), "{output}");
    assert!(!succeeded && error.contains("line 18") && error.contains("is not held"), "{error}");
}

#[tokio::test]
async fn watch_prints_previous_values() {
    let node = server().await;
    for value in ["old", "new"] {
        succeeds(on(&node, &["put", "key", value]));
    }
    let mut watch = Process::spawn(on(&node, &["watch", "--after", "1", "--previous", "--json"]));
    watch.wait_for("new");
    assert!(watch.output().contains(r#""previous":"old""#), "{}", watch.output());
}
