//! Runs the examples, and every code block of the pages in `blocks::PAGES`. A block runs as
//! written, but on free ports.
//!
//! In a `console` block, the lines after a command are the output that it must print. In that output, `…`
//! matches any text, and a time matches any other time. Each page starts with `ordino serve` running. A block
//! that starts servers first stops the servers that are running.

mod blocks;
mod links;

use std::fs;
use std::process::Command;

use tempfile::TempDir;

use crate::command_line::succeeds;
use crate::support::{Client, Postgres, Process, Redis, Server};
use crate::support::{built, checkout, eventually, free_port, ordino, python};

/// The Postgres URL that the manual uses.
const POSTGRES: &str = "postgres://user:password@127.0.0.1:5432/database";

#[tokio::test(flavor = "multi_thread")]
async fn every_block_runs() {
    for page in blocks::PAGES {
        let text = fs::read_to_string(checkout().join(page)).unwrap();
        let (blocks, mut desk) = (blocks::of(&text), Sandbox::new(&text));
        assert!(!blocks.is_empty(), "{page}");
        desk.shell("ordino serve --repository memory:").await;

        let all = |language: &str| {
            String::from_iter(
                blocks.iter().filter(|it| it.language == language).map(|it| &*it.code),
            )
        };
        for (place, block) in blocks.iter().enumerate() {
            let is_first = blocks[..place].iter().all(|earlier| earlier.language != block.language);
            match &*block.language {
                "sh" => desk.shell(&block.code).await,
                "console" => desk.console(&block.code),
                "python" if is_first => desk.python(&all("python")),
                "rust" if is_first => Box::pin(rust(page, |text| desk.local(text))).await.unwrap(),
                "python" | "rust" => {}
                other => check_run_by(page, other),
            }
        }
    }
}

async fn rust(
    page: &str,
    local: impl Fn(&str) -> String,
) -> Result<(), Box<dyn std::error::Error>> {
    include!(concat!(env!("OUT_DIR"), "/manual.rs"));
    Ok(())
}

/// A block that installs Ordino or needs Docker is run by the script that the block's comment names. This
/// checks that the script takes the block from the page.
fn check_run_by(page: &str, comment: &str) {
    let script = comment.strip_prefix("<!-- run by ").and_then(|rest| rest.strip_suffix(" -->"));
    let script = script.unwrap_or_else(|| panic!("nothing runs the {comment:?} block of {page}"));
    let text = fs::read_to_string(checkout().join(script)).unwrap();
    assert!(
        text.contains(&format!("scripts/blocks {page} {script}")),
        "{script} does not run {page}"
    );
}

/// The machine on which a reader follows the manual. The fields are dropped in order.
struct Sandbox {
    servers: Vec<Process>,
    _stores: (Redis, Option<Postgres>),
    /// Each address in the manual, and the address that replaces it in this test.
    addresses: Vec<(String, String)>,
    folder: TempDir,
}

impl Sandbox {
    fn new(page: &str) -> Self {
        let (redis, postgres) = (Redis::start(), page.contains(POSTGRES).then(Postgres::start));
        let mut addresses = Vec::from_iter(postgres.as_ref().map(|it| (POSTGRES.into(), it.url())));
        let ports = [2379, 7400, 7401, 7410, 7412, 9400].map(|port| (port, free_port()));
        for (theirs, ours) in ports.into_iter().chain([(6379, redis.port)]) {
            addresses.push((format!("127.0.0.1:{theirs}"), format!("127.0.0.1:{ours}")));
        }
        let folder = TempDir::new().unwrap();
        std::os::unix::fs::symlink(ordino(&[]).get_program(), folder.path().join("ordino"))
            .unwrap();
        Self { servers: Vec::new(), _stores: (redis, postgres), addresses, folder }
    }

    fn local(&self, text: &str) -> String {
        self.addresses.iter().fold(text.into(), |text, (theirs, ours)| text.replace(theirs, ours))
    }

    fn bash(&self, script: &str) -> Command {
        let (mut bash, folder) = (Command::new("bash"), self.folder.path());
        let listen =
            if script.contains("ordino sequencer") { "127.0.0.1:7410" } else { "127.0.0.1:7400" };
        bash.args(["-eo", "pipefail", "-c", &self.local(script)]).current_dir(folder).env_clear();
        let path = format!("{}:{}", folder.display(), std::env::var("PATH").unwrap());
        bash.env("PATH", path).env("HOME", folder);
        bash.env("ORDINO_NODE", self.local("127.0.0.1:7400"))
            .env("ORDINO_LISTEN", self.local(listen));
        bash
    }

    async fn shell(&mut self, script: &str) {
        let starts = |line: &str, roles: &[&str]| {
            roles.iter().any(|role| line.starts_with(&format!("ordino {role}")))
        };
        if !starts(script, &["serve", "node", "sequencer"]) {
            return drop(succeeds(self.bash(script)));
        }
        self.servers = Vec::new();
        self.servers =
            script.lines().map(|line| Process::spawn(self.bash(&format!("exec {line}")))).collect();
        for (line, server) in script.lines().zip(&mut self.servers) {
            let node = Client::new(&server.address());
            if line.contains("--tls-cert") {
                server.wait_for("following the sequencer");
            } else if starts(line, &["serve", "node"]) {
                eventually(line, async || node.is_serving().await).await;
            }
        }
    }

    fn console(&self, session: &str) {
        for step in format!("\n{session}").split("\n$ ").skip(1) {
            let (first, rest) = step.split_once('\n').unwrap_or((step, ""));
            let (typed, expected): (Vec<_>, Vec<_>) =
                rest.lines().partition(|line| line.starts_with("> "));
            let script =
                typed.iter().fold(first.to_owned(), |script, line| script + "\n" + &line[2..]);
            let mut process = Process::spawn(self.bash(&script));
            let fails = expected.last().is_some_and(|line| line.starts_with("error: "));
            assert_eq!(process.wait().success(), !fails, "{script}");

            let printed = process.output();
            let is_same = printed.lines().count() == expected.len()
                && printed
                    .lines()
                    .zip(&expected)
                    .all(|(ours, theirs)| fits(&plain(ours), &plain(&self.local(theirs))));
            assert!(is_same, "{script}\nprinted:\n{printed}\nnot:\n{}", expected.join("\n"));
        }
    }

    fn python(&self, program: &str) {
        let file = self.folder.path().join("page.py");
        fs::write(&file, self.local(program)).unwrap();
        let mut python = python(file);
        python.current_dir(self.folder.path());
        succeeds(python);
    }
}

/// Collapses the whitespace in `line`, and replaces each time with `TIME`.
fn plain(line: &str) -> String {
    let is_time = |word: &str| word.starts_with("20") && word.ends_with('Z');
    Vec::from_iter(line.split_whitespace().map(|word| if is_time(word) { "TIME" } else { word }))
        .join(" ")
}

fn fits(text: &str, pattern: &str) -> bool {
    let Some((start, pattern)) = pattern.split_once('…') else { return text == pattern };
    text.strip_prefix(start).is_some_and(|text| {
        (0..=text.len()).any(|at| text.get(at..).is_some_and(|rest| fits(rest, pattern)))
    })
}

#[tokio::test]
async fn the_bank_keeps_its_total() {
    let server = Server::start("serve", "memory:", &[]).await;
    for mut bank in
        [Command::new(built("debug/examples/bank")), python("clients/python/examples/bank.py")]
    {
        bank.arg(&server.address);
        let printed = succeeds(bank);
        assert!(
            printed.ends_with("transfers were made; the total is 1000\n")
                && !printed.starts_with("0 ")
        );
    }
}

#[tokio::test]
async fn only_snapshot_isolation_lets_the_players_meet() {
    let (server, mut remote) =
        (Server::start("serve", "memory:", &[]).await, python("clients/python/examples/game.py"));
    remote.arg(&server.address);
    for game in [Command::new(built("debug/examples/game")), remote] {
        let expected =
            "snapshot: .. P1 P2 ..\nP2 is stopped: …game/2,2…\nserializable: .. P1 .. P2\n";
        let printed = succeeds(game);
        assert!(fits(&printed, expected), "{printed}");
    }
}

#[tokio::test]
async fn the_shops_books_balance_every_time() {
    let server = Server::start("serve", "memory:", &[]).await;
    let expected = "12 customers signed up, and can buy: cup, teapot, kettle\n\
                    one customer got 2 of 3 orders in\n\
                    the others got 6 of 11 orders in before the stock ran out\n\
                    8 orders were shipped for 221, and 8 receipts add up to 221\n";
    for _ in 0..2 {
        let mut shop = python("clients/python/examples/shop.py");
        shop.arg(&server.address);
        assert_eq!(succeeds(shop), expected);
    }
}
