//! Patroni keeps two Postgres servers, and fails over when the primary dies. It logs in with a token, and uses the
//! JSON gateway.

use std::fs;
use std::process::Command;

use ordino_tests::{
    Cluster, Process, free_port, postgres_program, psql, run_as_postgres_user, wait_until,
};
use rustix::process::{Pid, Signal, kill_process};
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::{endpoints, output_of};

struct Member {
    process: Process,
    api: String,
    url: String,
    folder: TempDir,
}

impl Member {
    fn start(name: &str, cluster: &Cluster, password: &str) -> Self {
        let ([api, postgres], folder) = (
            [free_port(), free_port()].map(|port| format!("127.0.0.1:{port}")),
            TempDir::new().unwrap(),
        );
        let settings = json!({
            "scope": "shop",
            "name": name,
            "etcd3": {"hosts": endpoints(cluster, ""), "username": "patroni", "password": password},
            "restapi": {"listen": api, "connect_address": api},
            "bootstrap": {"dcs": {"ttl": 20, "loop_wait": 2, "retry_timeout": 5}, "initdb": ["no-sync", {"locale": "C"}, {"encoding": "UTF8"}]},
            "postgresql": {
                "listen": postgres,
                "connect_address": postgres,
                "data_dir": folder.path().join("data"),
                "bin_dir": postgres_program("initdb").parent().filter(|it| it.is_absolute()),
                "pgpass": folder.path().join("pgpass"),
                "parameters": {"unix_socket_directories": "."},
                "basebackup": {"checkpoint": "fast"},
                "pg_hba": ["host all all 127.0.0.1/32 scram-sha-256", "host replication all 127.0.0.1/32 scram-sha-256"],
                "authentication": {
                    "superuser": {"username": "postgres", "password": "hunter2"},
                    "replication": {"username": "replicator", "password": "hunter2"},
                },
            },
            "watchdog": {"mode": "off"},
        });
        fs::write(folder.path().join("patroni.yml"), settings.to_string()).unwrap();
        let mut command = Command::new("patroni");
        command.arg("patroni.yml").env("HOME", folder.path());
        run_as_postgres_user(&mut command, folder.path());
        Self {
            process: Process::spawn(command),
            api,
            url: format!("postgres://postgres:hunter2@{postgres}/postgres"),
            folder,
        }
    }

    /// Whether Patroni's health check for `role` passes.
    fn is(&self, role: &str) -> bool {
        let mut curl = Command::new("curl");
        curl.args(["-sf", "--noproxy", "*", &format!("http://{}/{role}", self.api)]);
        output_of(curl).is_ok()
    }

    fn patronictl(&self, words: &str) -> String {
        let mut command = Command::new("patronictl");
        command.args(["-c", "patroni.yml"]).args(words.split(' ')).current_dir(self.folder.path());
        output_of(command).unwrap()
    }

    /// Kills Patroni and its Postgres, as the loss of their machine would.
    fn kill(&mut self) {
        self.process.kill();
        let Ok(ids) = fs::read_to_string(self.folder.path().join("data/postmaster.pid")) else {
            return;
        };
        fs::remove_file(self.folder.path().join("data/postmaster.pid")).unwrap();
        let postmaster = ids.lines().next().and_then(|id| Pid::from_raw(id.parse().ok()?));
        // This signal makes Postgres end its own children too, with no checkpoint.
        postmaster.map(|id| kill_process(id, Signal::QUIT));
    }
}

impl Drop for Member {
    fn drop(&mut self) {
        self.kill();
    }
}

pub fn run(cluster: &Cluster, password: &str) {
    let mut first = Member::start("first", cluster, password);
    wait_until("the first member leads", || first.is("primary"));
    let second = Member::start("second", cluster, password);
    wait_until("the second member follows", || second.is("replica"));
    psql(&first.url, "CREATE TABLE orders AS SELECT 1 AS id");
    wait_until("the table is replicated", || {
        psql(&second.url, "SELECT to_regclass('orders')") == "orders"
    });
    assert!(!second.is("primary"));

    // The leader's key goes only when its lease runs out.
    first.kill();
    wait_until("the second member takes over", || {
        second.is("primary") && psql(&second.url, "SELECT pg_is_in_recovery()") == "f"
    });
    assert_eq!(
        psql(&second.url, "INSERT INTO orders VALUES (2); SELECT count(*) FROM orders"),
        "2"
    );
    wait_until("Patroni lists the new leader alone", || {
        let members: Value = serde_json::from_str(&second.patronictl("list -f json")).unwrap();
        members
            .as_array()
            .unwrap()
            .iter()
            .map(|it| (&it["Member"], &it["Role"]))
            .eq([(&json!("second"), &json!("Leader"))])
    });
    for member in [&first, &second] {
        let log = member.process.output();
        assert!(
            !log.contains("patroni/dcs/") && !log.contains("Failed to get list of machines"),
            "{log}"
        );
    }
}
