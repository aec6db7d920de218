//! A workload of counters, a lock, a queue and keys that expire, through the Rust client. The counter is
//! also changed in JSON over HTTP, and by a node that is embedded in Python.
//!
//! Each transaction also appends to a ledger. The ledgers say what really committed, so the final checks are exact
//! even if a client never learns an outcome.

use std::collections::BTreeSet;
use std::time::{Duration, SystemTime};

use ordino_client::{
    AddOptions, Begin, Bytes, Client, ErrorKind, LockOptions, Result, Scan, Transaction, Watch,
};
use ordino_tests::{Process, eventually, python};
use parking_lot::Mutex;
use serde_json::{Value, json};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::{sleep, timeout};

use crate::clients::{CALL_TIMEOUT, Clients};

/// Every user's key of this workload starts with this.
pub const PREFIX: &str = "tool/";
const SECOND: Duration = Duration::from_secs(1);

struct Tools {
    client: Client,
    /// The ledger entries whose commits were acknowledged.
    acknowledged: Mutex<Vec<Bytes>>,
}

/// Runs once the cluster has been upgraded. The embedded node takes the store's URL and the flag for the ordering.
/// Returns a summary.
pub async fn run(clients: &Clients, nodes: Vec<String>, (store, ordering): (&str, &str)) -> String {
    let mut python = python("tests/faults/embedded.py");
    python.args([store, ordering.trim_start_matches("--ordering=")]);
    let mut python = Process::spawn(python);
    let mut connected = None;
    eventually("a node answers", async || {
        connected = Client::connect(&nodes).await.ok();
        connected.is_some()
    })
    .await;
    let tools = Tools { client: connected.unwrap(), acknowledged: Mutex::default() };
    let work = clients.repeat(10, async |number| {
        let done = match number {
            0..3 => tools.trade().await,
            3..5 => tools.hold_the_lock().await,
            5 => tools.push().await,
            6..8 => tools.do_a_job(rand::random_bool(0.1)).await.map(drop),
            8 => tools.put_expiring().await,
            _ => return tools.trade_over_http(&nodes).await,
        };
        let is_bug = |kind| {
            matches!(kind, ErrorKind::Invalid | ErrorKind::Corrupt | ErrorKind::Misconfigured)
        };
        done.unwrap_or_else(|error| assert!(!is_bug(error.kind()), "{error}"));
    });
    tokio::select! {
        summary = async {
            work.await;
            eventually("Python has committed", async || python.output().contains("acknowledged")).await;
            assert!(python.is_running());
            // It may be killed in the middle of a commit.
            python.kill();
            let output = python.output();
            let keys = output.lines().filter_map(|line| line.strip_prefix("acknowledged ")?.strip_suffix('.'));
            tools.acknowledged.lock().extend(keys.map(|key| Bytes::from(key.to_owned())));
            tools.check().await
        } => summary,
        () = tools.watch() => unreachable!(),
    }
}

fn number(value: &[u8]) -> i64 {
    str::from_utf8(value).unwrap().parse().unwrap()
}

fn now_ms() -> i64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap().as_millis() as i64
}

/// The answer to `POST /v1/execute`, unless the connection fails.
async fn post(node: &str, body: &str) -> Option<Value> {
    let head = "POST /v1/execute HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\nContent-Type: application/json";
    let (mut stream, mut answer) = (TcpStream::connect(node).await.ok()?, String::new());
    stream
        .write_all(format!("{head}\r\nContent-Length: {}\r\n\r\n{body}", body.len()).as_bytes())
        .await
        .ok()?;
    stream.read_to_string(&mut answer).await.ok()?;
    serde_json::from_str(answer.split_once("\r\n\r\n")?.1).ok()
}

impl Tools {
    /// Commits what `body` writes, and appends `entry` to a ledger.
    async fn record(
        &self,
        ledger: &str,
        entry: i64,
        body: impl Fn(&mut Transaction) -> Result<()>,
    ) -> Result<()> {
        let begin = if rand::random() { Begin::default().optimistic() } else { Begin::default() };
        let appended = self.client.transact_with(begin, async |txn| {
            body(txn).and_then(|()| txn.append(format!("{PREFIX}{ledger}/"), entry.to_string()))
        });
        let key = appended.await?.key().unwrap();
        self.acknowledged.lock().push(key);
        Ok(())
    }

    /// Sales outnumber deliveries, so the stock is often at its floor.
    async fn trade(&self) -> Result<()> {
        let amount = rand::random_range(-3..3);
        self.record("trades", amount, |txn| {
            txn.add_with("tool/stock", amount, AddOptions::default().floor(0))
        })
        .await
    }

    /// Sends one request to one node after another, under the same idempotency key, until it gets an answer.
    async fn trade_over_http(&self, nodes: &[String]) {
        let (amount, id) = (rand::random_range(-3..3), rand::random_range(0..i64::MAX));
        let writes = json!([
            {"op": "add", "key": "tool/stock", "amount": amount, "floor": 0},
            {"op": "append", "prefix": "tool/trades/", "value": amount},
            {"op": "append", "prefix": "tool/requests/", "value": id},
        ]);
        let request = json!({"writes": writes, "idempotency_key": id.to_string()}).to_string();
        for node in nodes.iter().cycle().skip(id as usize % nodes.len()).take(20) {
            let Ok(Some(answer)) = timeout(CALL_TIMEOUT, post(node, &request)).await else {
                continue;
            };
            match (answer["appended"][0]["key"].as_str(), answer["reason"].as_str()) {
                (Some(key), _) => return self.acknowledged.lock().push(key.to_owned().into()),
                (None, Some("OUT_OF_BOUNDS")) => return,
                (
                    None,
                    Some("UNAVAILABLE" | "OUTCOME_UNKNOWN" | "OVERLOADED" | "NEEDS_UPGRADE"),
                ) => sleep(SECOND / 10).await,
                _ => panic!("{answer}"),
            }
        }
    }

    async fn hold_the_lock(&self) -> Result<()> {
        let options = LockOptions::default().ttl(SECOND).timeout(2 * SECOND);
        let Some(lock) = self.client.lock_with("tool/lock", options).await? else { return Ok(()) };
        for _ in 0..2 {
            self.record("holders", lock.fence().version as i64, |txn| txn.require(lock.fence()))
                .await?;
        }
        lock.release().await
    }

    async fn push(&self) -> Result<()> {
        let job = rand::random_range(0..i64::MAX);
        self.record("pushed", job, |txn| txn.push("tool/jobs", job.to_string())).await
    }

    /// Returns whether a job was free. A worker that `dies` does not acknowledge its job.
    async fn do_a_job(&self, dies: bool) -> Result<bool> {
        let Some(job) = self.client.queue("tool/jobs").claim_for(SECOND / 2, SECOND).await? else {
            return Ok(false);
        };
        if !dies {
            self.record("done", number(&job.value), |txn| txn.acknowledge(&job)).await?;
        }
        Ok(true)
    }

    /// The value is the time before which the key must not be deleted.
    async fn put_expiring(&self) -> Result<()> {
        let (key, ttl) =
            (format!("tool/ttl/{}", rand::random_range(0..50)), rand::random_range(1..3000));
        let due = (now_ms() + ttl).to_string();
        self.client
            .transact(async |txn| txn.put_expiring(&key, &due, Duration::from_millis(ttl as u64)))
            .await
    }

    /// Checks every commit as it happens. It never returns.
    async fn watch(&self) {
        let mut watcher = loop {
            match self.client.watch(Watch::prefix(PREFIX).with_previous()).await {
                Ok(watcher) => break watcher,
                Err(_) => sleep(SECOND / 10).await,
            }
        };
        loop {
            let change = watcher.next().await.unwrap();
            for ((key, value), previous) in change.writes.iter().zip(&change.previous) {
                match value {
                    Some(stock) if key == "tool/stock" => {
                        assert!(number(stock) >= 0, "the stock is below its floor")
                    }
                    None => assert!(
                        now_ms() >= number(previous.as_ref().unwrap()),
                        "{key:?} expired early"
                    ),
                    Some(_) => {}
                }
            }
        }
    }

    async fn scan(&self, prefix: &str) -> Vec<(Bytes, i64)> {
        let scan = Scan::prefix(format!("{PREFIX}{prefix}"));
        self.client.transact(async |txn| txn.scan_json(scan).await).await.unwrap()
    }

    async fn ledger(&self, name: &str) -> Vec<i64> {
        self.scan(&format!("{name}/")).await.into_iter().map(|(_, entry)| entry).collect()
    }

    async fn check(&self) -> String {
        eventually("every job is done", async || {
            while self.do_a_job(false).await.unwrap_or(false) {}
            self.ledger("done").await.len() >= self.ledger("pushed").await.len()
        })
        .await;
        let [mut pushed, mut done] = [self.ledger("pushed").await, self.ledger("done").await];
        pushed.sort();
        done.sort();
        assert!(pushed == done, "a job was lost, or was acknowledged twice");

        eventually("every key expires", async || self.scan("ttl/").await.is_empty()).await;
        // A commit that was given up on may still land, so one snapshot gives both the counter and its ledger.
        let (all, holders, requests) =
            (self.scan("").await, self.ledger("holders").await, self.ledger("requests").await);
        let under = |prefix: &str| {
            Vec::from_iter(
                all.iter().filter(|(key, _)| key.starts_with(prefix.as_bytes())).map(|(_, it)| *it),
            )
        };
        let (trades, stock) = (under("tool/trades/"), under("tool/stock").pop().unwrap_or(0));
        assert_eq!(stock, trades.iter().sum::<i64>(), "the counter is not exact");
        assert_eq!(
            BTreeSet::from_iter(&requests).len(),
            requests.len(),
            "a request over HTTP was applied twice"
        );
        assert!(holders.is_sorted(), "an earlier holder of the lock committed after a later one");
        let keys = BTreeSet::from_iter(all.iter().map(|(key, _)| key));
        assert!(
            self.acknowledged.lock().iter().all(|key| keys.contains(key)),
            "an append was lost"
        );
        format!(
            "{} adds, of which {} over HTTP, {} commits under a lock and {} jobs",
            trades.len(),
            requests.len(),
            holders.len(),
            done.len()
        )
    }
}
