//! Tests `shell` with piped input, `watch`, `--json` and completions. The Python tests cover the
//! shell at a terminal.

use std::process::Command;

use serde_json::json;

use crate::command_line::succeeds;
use crate::support::{
    Cluster, Process, Server, Store, connect, json_lines, on, ordino, piped, write,
};

#[tokio::test]
async fn a_script_stops_at_its_first_error_and_leaves_no_half_transaction() {
    let server = Server::start("serve", "memory:", &[]).await;
    let script = "\u{feff}# A comment\r\nbegin\r\nput a 1\r\nput 'b b' {\"n\":2}\r\nscan\r\ncommit\r\n\r\n\
                  BEGIN\ndelete a\nget a\nrollback\nget a\nexit\nput never 1";
    let printed = "began at version 0\na\t1\n\"b b\"\t{\"n\":2}\ncommitted at version 1\n\
                   began at version 1\n(none)\nrolled back\n1\n";
    assert_eq!(piped(on(&server, &["shell"]), script), (true, printed.into(), "".into()));

    for (rest, why) in [
        ("put a 2 3\ncommit", "line 3: unexpected argument '3'"),
        ("pt a 2\ncommit", "line 3: there is no command \"pt\""),
        ("put \"\" 2\ncommit", "line 3: a key must have at least 1 byte"),
        ("put \"a 2\ncommit", "line 3: a quote is not closed"),
        ("begin\ncommit", "line 3: a transaction is open already"),
        ("", "the script ended with no `commit`"),
    ] {
        let (succeeded, _, error) =
            piped(on(&server, &["shell"]), format!("begin\nput c 3\n{rest}"));
        assert!(!succeeded && error.starts_with(&format!("error: {why}")), "{error}");
    }
    assert_eq!(succeeds(on(&server, &["scan"])).lines().count(), 2);
}

#[tokio::test]
async fn what_is_printed_is_harmless_and_can_be_typed_back_in() {
    let servers = [
        Server::start("serve", "memory:", &[]).await,
        Server::start("serve", "memory:", &[]).await,
    ];
    let awkward: [&[u8]; 8] = [
        b"\x1b[2J\x07",
        b"\xff\x00",
        b"a b\t\n",
        b"\"'\\",
        b"--limit",
        b"#",
        b"(none)",
        "\u{9b}\u{202e}é".as_bytes(),
    ];
    write(&connect(&servers[..1]).await, awkward.map(|bytes| (bytes, Some(bytes)))).await;

    let (_, listed, _) = piped(on(&servers[0], &["shell"]), "scan");
    let script = String::from_iter(listed.lines().map(|line| format!("put {line}\n")));
    assert!(piped(on(&servers[1], &["shell"]), script).0);
    assert_eq!(succeeds(on(&servers[1], &["scan"])), succeeds(on(&servers[0], &["scan"])));

    let watch = ["watch", "--after", "0", "--limit", "1"];
    for words in [
        &["scan"][..],
        &["export"],
        &watch,
        &[&watch[..], &["--json"]].concat(),
        &["history", r"\x1b[2J\x07"],
    ] {
        let printed = succeeds(on(&servers[0], words)) + &listed;
        assert!(
            !printed.contains(|c: char| c == '\u{202e}' || c.is_control() && !"\t\n".contains(c)),
            "{printed:?}"
        );
    }
}

#[tokio::test]
async fn every_command_prints_json() {
    let server = Server::start("serve", "memory:", &[]).await;
    let run = |words: &[&str]| json_lines(&succeeds(on(&server, &[words, &["--json"]].concat())));
    let put = run(&["put", "a", r"\xff"]).remove(0);
    let entry = json!({ "key": "a", "value_base64": "/w==" });
    assert_eq!([run(&["get", "a"]), run(&["scan"])].concat(), [entry.clone(), entry.clone()]);
    assert_eq!(run(&["delete", "a"])[0]["version"], 2);
    assert_eq!(run(&["get", "a", "--at", "1"])[0], entry);
    let history = run(&["history", "a"]);
    assert_eq!((&history[0]["value"], &history[1]["version"]), (&json!(null), &json!(1)));
    assert_eq!(run(&["scan", "--at", history[1]["time"].as_str().unwrap()])[0], entry);

    let resumed =
        run(&["watch", "--after", "1", "--stamp", put["stamp"].as_str().unwrap(), "--limit", "1"]);
    assert_eq!(resumed[0]["writes"], json!([{ "key": "a", "value": null }]));
    assert_eq!(run(&["health"]), [json!({ "serving": true })]);
    assert_eq!(run(&["backup", "/dev/null"]), [json!({ "keys": 0, "version": 2 })]);
    assert!(
        run(&["config", "node"])
            .contains(&json!({ "name": "history", "value": "10m", "source": "default" }))
    );

    let (_, printed, error) =
        piped(on(&server, &["--json", "shell"]), "begin\nget a\nrollback\nbegin --at 9");
    assert_eq!(
        json_lines(&printed)[1..],
        [json!({ "key": "a", "value": null }), json!({ "rolled_back": true })]
    );
    assert_eq!(json_lines(&error)[0]["kind"], "out_of_range");
}

#[tokio::test]
async fn watch_and_the_other_commands_outlive_a_node() {
    let mut cluster = Cluster::start(Store::redis(), 2, &[]).await;
    let both = format!("--node={},{}", cluster.nodes[0].address, cluster.nodes[1].address);
    let mut watch = Process::spawn(ordino(&["watch", "k", "--progress", "--limit", "3", &both]));
    watch.wait_for("0");
    for (node, words) in
        [(0, &["put", "k", "1"][..]), (1, &["delete", "k"]), (0, &["put", "k", "3"])]
    {
        cluster.nodes[node].process.kill();
        succeeds(ordino(&[words, &[&both]].concat()));
        cluster.nodes[node].process.restart();
        cluster.serving().await;
    }
    assert!(watch.wait().success());
    let output = watch.output();
    assert_eq!(
        Vec::from_iter(output.lines().filter(|line| line.contains('k'))),
        ["1\tput\tk\t1", "2\tdelete\tk", "3\tput\tk\t3"]
    );
}

#[test]
fn bash_completes_commands_and_flags() {
    let script = succeeds(ordino(&["completions", "bash"]));
    let complete = |line: &str| {
        let mut bash = Command::new("bash");
        bash.arg("-s");
        let (before, word) = line.rsplit_once(' ').unwrap();
        let ask = format!(
            "COMP_WORDS=({line}); COMP_CWORD={}; _ordino ordino {word} x",
            before.split(' ').count()
        );
        piped(bash, format!("{script}\n{ask}; echo \"${{COMPREPLY[@]}}\"")).1
    };
    assert_eq!([complete("ordino bac"), complete("ordino watch --af")], ["backup\n", "--after\n"]);
    for shell in ["zsh", "fish"] {
        assert!(succeeds(ordino(&["completions", shell])).contains("restore"));
    }
}
