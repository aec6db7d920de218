//! Redis servers, and a sentinel.

use std::process::Command;

use tempfile::TempDir;

use crate::{Process, free_port, wait_until};

const READY: &str = "Ready to accept connections";

/// A private Redis server, which syncs every write to disk.
pub struct Redis {
    pub process: Process,
    pub port: u16,
    pub directory: TempDir,
}

impl Redis {
    pub fn start() -> Self {
        Self::start_with(&[])
    }

    /// `arguments` come last on the command line, so they override the defaults.
    pub fn start_with(arguments: &[&str]) -> Self {
        let (port, directory) = (free_port(), TempDir::new().unwrap());
        let mut command = Command::new("redis-server");
        command.args(["--bind", "127.0.0.1", "--port", &port.to_string(), "--save", ""]);
        command
            .args(["--appendonly", "yes", "--appendfsync", "always", "--dir"])
            .arg(directory.path());
        command.args(arguments);
        let mut process = Process::spawn(command);
        process.wait_for(READY);
        Self { process, port, directory }
    }

    /// Starts a replica of this server, and waits until the replica has all the data.
    pub fn start_replica(&self) -> Self {
        self.ask("CONFIG SET repl-diskless-sync-delay 0");
        let replica = Self::start_with(&["--repl-diskless-sync-delay", "0"]);
        // Use a command, because a `--replicaof` flag would turn the server back into a replica if it were
        // promoted and then restarted.
        replica.ask(&format!("REPLICAOF 127.0.0.1 {}", self.port));
        replica.wait_until_following();
        replica
    }

    /// Waits until this replica receives its master's writes. They start to arrive up to a second after the
    /// replication link is up.
    pub fn wait_until_following(&self) {
        let field = |port, name: &str| -> Option<u64> {
            let info = ask(port, "INFO replication");
            info.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(':')?.parse().ok())
        };
        wait_until("the link is up", || self.ask("INFO replication").contains("link_status:up"));
        let master = field(self.port, "master_port").unwrap() as u16;
        ask(master, "PUBLISH replicas hello");
        let sent = field(master, "master_repl_offset");
        wait_until("the replica follows", || field(self.port, "slave_repl_offset") >= sent);
    }

    /// What `redis-cli` prints for a command whose words are separated by spaces.
    pub fn ask(&self, words: &str) -> String {
        ask(self.port, words)
    }

    pub fn url(&self) -> String {
        format!("redis://127.0.0.1:{}", self.port)
    }

    pub fn restart(&mut self) {
        self.process.restart();
        self.process.wait_for(READY);
    }
}

/// One sentinel, which watches a master under the name `main`. It fails over only when told to.
pub struct Sentinel {
    pub port: u16,
    _process: Process,
    _directory: TempDir,
}

impl Sentinel {
    /// `master` must have a replica.
    pub fn start(master: &Redis) -> Self {
        let (port, directory) = (free_port(), TempDir::new().unwrap());
        let config = directory.path().join("sentinel.conf");
        let watch = format!("monitor main 127.0.0.1 {} 1", master.port);
        let patience = "down-after-milliseconds main 600000";
        let settings =
            format!("bind 127.0.0.1\nport {port}\nsentinel {watch}\nsentinel {patience}\n");
        std::fs::write(&config, settings).unwrap();
        let mut command = Command::new("redis-server");
        command.arg(config).arg("--sentinel");
        let mut process = Process::spawn(command);
        process.wait_for("+slave");
        Self { port, _process: process, _directory: directory }
    }

    pub fn url(&self) -> String {
        format!("redis+sentinel://127.0.0.1:{}/main", self.port)
    }

    /// Runs `SENTINEL FAILOVER`, and waits until the sentinel names `replica` as the master.
    pub fn fail_over_to(&self, replica: &Redis) {
        let names_replica = || {
            ask(self.port, "SENTINEL GET-MASTER-ADDR-BY-NAME main")
                .ends_with(&replica.port.to_string())
        };
        // The sentinel refuses to fail over until it has seen that the replica is healthy.
        wait_until("the failover starts", || ask(self.port, "SENTINEL FAILOVER main") == "OK");
        wait_until("the sentinel names the replica", names_replica);
    }
}

pub(crate) fn ask(port: u16, words: &str) -> String {
    ask_in_words(port, words.split(' '))
}

pub(crate) fn ask_in_words<'a>(port: u16, words: impl Iterator<Item = &'a str>) -> String {
    let mut command = Command::new("redis-cli");
    command.args(["-h", "127.0.0.1", "-p", &port.to_string()]).args(words);
    String::from_utf8_lossy(&command.output().unwrap().stdout).trim().to_owned()
}
