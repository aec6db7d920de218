//! `kube-apiserver` and `kubectl`: create, a stale update, a paged list, a watch and compaction. They must keep working
//! while a node and the sequencer are killed.

use std::fs;
use std::process::Command;
use std::time::Instant;

use ordino_tests::{Cluster, Process, free_port, wait_until};
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::{assert_has, endpoints, etcdctl, output_of};

const MAPS: &str = "/api/v1/namespaces/default/configmaps";

struct Kubernetes {
    server: Process,
    port: u16,
    folder: TempDir,
}

impl Kubernetes {
    fn start(cluster: &Cluster, flags: &[&str]) -> Self {
        let (port, folder) = (free_port(), TempDir::new().unwrap());
        let mut make_key = Command::new("openssl");
        make_key.args(["genrsa", "-out", "account.key", "2048"]).current_dir(folder.path());
        output_of(make_key).unwrap();
        fs::write(folder.path().join("tokens"), "secret,admin,admin,system:masters\n").unwrap();
        let mut command = Command::new("kube-apiserver");
        command.current_dir(folder.path()).args(flags);
        command.args([
            format!("--etcd-servers={}", endpoints(cluster, "http://")),
            format!("--secure-port={port}"),
        ]);
        command.args([
            "--bind-address=127.0.0.1",
            "--advertise-address=127.0.0.1",
            "--endpoint-reconciler-type=none",
        ]);
        command.args([
            "--cert-dir=.",
            "--token-auth-file=tokens",
            "--service-account-issuer=https://localhost",
        ]);
        command.args([
            "--service-account-key-file=account.key",
            "--service-account-signing-key-file=account.key",
        ]);
        let started = Self { server: Process::spawn(command), port, folder };
        wait_until("Kubernetes is ready", || {
            started.attempt("get --raw /readyz").is_ok()
                && started.attempt("get namespace default").is_ok()
        });
        started
    }

    fn kubectl(&self, words: &str) -> Command {
        let mut command = Command::new("kubectl");
        command
            .arg(format!("--server=https://127.0.0.1:{}", self.port))
            .args(["--insecure-skip-tls-verify", "--token=secret"]);
        command
            .args(words.split(' '))
            .current_dir(self.folder.path())
            .env("HOME", self.folder.path())
            .env_remove("KUBECONFIG");
        command
    }

    fn attempt(&self, words: &str) -> Result<String, String> {
        output_of(self.kubectl(words))
    }

    fn run(&self, words: &str) -> String {
        self.attempt(words).unwrap()
    }

    fn raw(&self, query: &str) -> Result<Value, String> {
        self.attempt(&format!("get --raw {MAPS}?{query}"))
            .map(|text| serde_json::from_str(&text).unwrap())
    }

    fn write_file(&self, name: &str, content: impl ToString) {
        fs::write(self.folder.path().join(name), content.to_string()).unwrap();
    }

    /// Pages through the labelled maps, and returns their names. `between_pages` runs after each page.
    fn list_in_pages(&self, between_pages: impl Fn(usize)) -> Vec<String> {
        let (mut names, mut next) = (Vec::new(), String::new());
        loop {
            let page = self.raw(&format!("limit=25&labelSelector=paged&continue={next}")).unwrap();
            names.extend(
                page["items"]
                    .as_array()
                    .unwrap()
                    .iter()
                    .map(|it| it["metadata"]["name"].as_str().unwrap().to_owned()),
            );
            let Some(token) = page["metadata"]["continue"].as_str() else { return names };
            next = token.into();
            between_pages(names.len());
        }
    }
}

fn labelled_map(name: &str) -> Value {
    json!({"apiVersion": "v1", "kind": "ConfigMap", "metadata": {"name": name, "labels": {"paged": ""}}, "data": {"text": "x".repeat(2000)}})
}

pub fn run(mut cluster: Cluster) {
    cluster.add_standby();
    let mut cached = Kubernetes::start(&cluster, &["--etcd-compaction-interval=0"]);
    let mut watch = Process::spawn(cached.kubectl("get configmaps --watch --output-watch-events"));

    cached.run("create configmap first --from-literal=a=1");
    assert_has(cached.attempt("create configmap first").unwrap_err(), "already exists");
    cached.write_file("stale.json", cached.run("get configmap first -o json"));
    cached.run("label configmap first changed=yes");
    assert_has(
        cached.attempt("replace -f stale.json").unwrap_err(),
        "the object has been modified",
    );
    watch.wait_for("MODIFIED");

    let names = Vec::from_iter((0..120).map(|number| format!("page-{number:03}")));
    cached.write_file("maps.json", json!({"apiVersion": "v1", "kind": "List", "items": Vec::from_iter(names.iter().map(|it| labelled_map(it)))}));
    cached.run("create -f maps.json");
    assert_eq!(
        cached.run("get configmaps -l paged --chunk-size=25 -o name").lines().count(),
        names.len()
    );

    // With no cache of its own, this server passes every list and every watch on to Ordino.
    let direct =
        Kubernetes::start(&cluster, &["--watch-cache=false", "--etcd-compaction-interval=0"]);
    let listed = direct
        .list_in_pages(|done| drop(cached.run(&format!("delete configmap {}", names[done + 1]))));
    assert_eq!(listed, names, "a list is of one revision, whatever is deleted meanwhile");
    let page = direct.raw("limit=10").unwrap();
    let total = direct.raw("").unwrap()["items"].as_array().unwrap().len();
    assert_eq!(page["metadata"]["remainingItemCount"], total - 10);
    // The server with the cache answers a consistent list only once Ordino has reported its watch's progress.
    direct.run("create secret generic elsewhere");
    assert_eq!(cached.raw("").unwrap()["items"].as_array().unwrap().len(), total);
    let metrics = cached.run("get --raw /metrics");
    let from_cache = Vec::from_iter(
        metrics.lines().filter(|it| it.starts_with("apiserver_watch_cache_consistent_read_total")),
    );
    assert!(
        !from_cache.is_empty() && from_cache.iter().all(|it| it.contains("fallback=\"false\"")),
        "{from_cache:?}"
    );

    let old = page["metadata"]["resourceVersion"].as_str().unwrap();
    drop(direct);
    let compacting =
        Kubernetes::start(&cluster, &["--watch-cache=false", "--etcd-compaction-interval=2s"]);
    let list_old = || compacting.raw(&format!("resourceVersion={old}&resourceVersionMatch=Exact"));
    wait_until("Kubernetes compacts", || list_old().is_err_and(|why| why.contains("too old")));
    assert_has(
        compacting.run(&format!("get --raw {MAPS}?watch=1&resourceVersion={old}")),
        r#""code":410"#,
    );
    assert_has(
        output_of(etcdctl::command(&endpoints(&cluster, ""), "get compact_rev_key")).unwrap(),
        "compact_rev_key",
    );
    drop(compacting);

    let leader = tokio::runtime::Handle::current().block_on(cluster.leader());
    let (mut failures, mut longest) = (0, 0.0f64);
    for number in 0..30 {
        match number {
            5 => cluster.nodes[0].process.kill(),
            10 => cluster.sequencers[leader].process.kill(),
            15 => cluster.nodes[0].process.restart(),
            25 => cluster.nodes[1].process.kill(),
            _ => {}
        }
        let (create, started) = (format!("create configmap during-{number}"), Instant::now());
        wait_until("Kubernetes takes a write", || {
            let refusal =
                cached.attempt(&create).err().filter(|why| !why.contains("already exists"));
            failures += usize::from(refusal.is_some());
            refusal.is_none()
        });
        longest = longest.max(started.elapsed().as_secs_f64());
    }
    println!(
        "kubernetes: while processes were killed, {failures} tries at 30 writes failed, and the longest write took {longest:.1} s"
    );
    watch.wait_for("during-29");
    assert_eq!(watch.output().matches("during-").count(), 30, "the watch has each map once");
    assert_eq!(cached.run("get configmaps -o name").matches("during-").count(), 30);
    assert!(cached.server.is_running());
}
