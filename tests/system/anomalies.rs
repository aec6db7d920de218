//! Runs the scripts of `tests/anomalies`. `t1`, `t2` and `t3` are transactions on three different nodes.
//!
//! Each script runs at both isolation levels. If snapshot isolation gives a different result, the script of the
//! same name in `snapshot/` has that result.
//!
//! The commands are `begin`, `get KEY...`, `put KEY=VALUE...`, `delete KEY...`, `scan [PREFIX] [limit=N]`,
//! `release`, `commit` and `rollback`. A read can take `mode=update` or `mode=peek`. A command that names no
//! transaction runs in a transaction of its own.

use std::collections::BTreeMap;
use std::error::Error;
use std::fs;
use std::path::Path;

use goldenscript::{Command, Context, Runner};
use ordino_proto::v1::{Isolation, ReadMode, ScanRequest};
use tokio::runtime::Handle;
use tokio::task::block_in_place;
use tonic::Status;

use crate::support::{Cluster, Store, Txn, reason};

pub async fn no_anomaly_occurs(store: Store) {
    let cluster = Cluster::start(store, 3, &[]).await;
    let folder = Path::new(concat!(env!("CARGO_MANIFEST_DIR"), "/anomalies"));
    let scripts = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    let mut runs = Vec::new();
    for script in scripts.filter(|path| path.is_file()) {
        let other = folder.join("snapshot").join(script.file_name().unwrap());
        runs.push((if other.exists() { other } else { script.clone() }, Isolation::Snapshot));
        runs.push((script, Isolation::Serializable));
    }
    assert!(runs.len() >= 20);
    for (path, isolation) in runs {
        let state = State { cluster: &cluster, isolation, open: BTreeMap::new() };
        state.clear().await.unwrap();
        let expected = fs::read_to_string(&path).unwrap();
        let output =
            block_in_place(|| goldenscript::generate(&mut Blocking(state), &expected)).unwrap();
        assert!(output == expected, "{} ran at {isolation:?} as:\n{output}", path.display());
    }
}

struct State<'a> {
    cluster: &'a Cluster,
    isolation: Isolation,
    open: BTreeMap<String, Txn>,
}

impl State<'_> {
    async fn clear(&self) -> Result<(), Status> {
        let mut txn = self.cluster.client(0).begin().await?;
        for (key, _) in txn.scan("").await? {
            txn.delete(&key).await?;
        }
        txn.commit().await.map(drop)
    }

    async fn run(&mut self, command: &Command, name: Option<&str>) -> Result<String, Status> {
        let Some(name) = name else {
            let mut txn = self.cluster.client(0).begin().await?;
            let output = step(&mut txn, command).await?;
            return txn.commit().await.and(Ok(output));
        };
        if command.name == "begin" {
            let node = name.strip_prefix('t').unwrap().parse().unwrap();
            self.open
                .insert(name.to_owned(), self.cluster.client(node).begin_at(self.isolation).await?);
            return Ok(String::new());
        }
        step(self.open.get_mut(name).unwrap(), command).await
    }
}

async fn step(txn: &mut Txn, command: &Command) -> Result<String, Status> {
    let (mut arguments, mut found) = (command.consume_args(), Vec::new());
    let mode =
        arguments.take_key("mode").map_or(ReadMode::Unspecified, |mode| match &*mode.to_string() {
            "update" => ReadMode::ForUpdate,
            "peek" => ReadMode::Peek,
            other => panic!("unknown mode {other}"),
        });
    match command.name.as_str() {
        "get" => {
            while let Some(key) = arguments.next_pos() {
                found.push(format!(
                    "{key}={}",
                    txn.get_with(key, mode).await?.unwrap_or("(none)".into())
                ));
            }
        }
        "put" => {
            while let Some((key, value)) = arguments.next_key() {
                txn.put(key, value).await?;
            }
        }
        "delete" => {
            while let Some(key) = arguments.next_pos() {
                txn.delete(key).await?;
            }
        }
        "scan" => {
            let limit = arguments.take_key("limit").map_or(0, |limit| limit.parse().unwrap());
            let prefix = arguments.next_pos().unwrap_or_default().to_owned().into();
            let entries = txn
                .scan_with(ScanRequest { prefix, limit, mode: mode.into(), ..Default::default() })
                .await?;
            found.extend(entries.iter().map(|(key, value)| format!("{key}={value}")));
            found.extend(entries.is_empty().then(|| "(nothing)".into()));
        }
        "commit" => found.push(txn.commit().await.map(|_| "committed".into())?),
        "release" => txn.release_reads().await?,
        "rollback" => txn.rollback().await?,
        other => panic!("unknown command {other}"),
    }
    arguments.reject_next().unwrap();
    Ok(found.join(" "))
}

struct Blocking<'a>(State<'a>);

impl Runner for Blocking<'_> {
    type Command = Command;

    fn run(&mut self, command: &Command, context: &Context) -> Result<String, Box<dyn Error>> {
        let output = Handle::current().block_on(self.0.run(command, context.prefix.as_deref()));
        Ok(output.unwrap_or_else(|status| format!("{:?}: {}", status.code(), reason(&status))))
    }
}
