//! A workload of counters, a lock, a queue and keys that expire, through the Rust client.
//!
//! Each transaction also appends to a ledger. The ledgers say what really committed, so the final checks are exact
//! even if a client never learns an outcome.

use std::collections::BTreeSet;
use std::time::{Duration, SystemTime};

use ordino_client::{
    AddOptions, Begin, Bytes, Client, ErrorKind, LockOptions, Result, Scan, Transaction, Watch,
};
use ordino_tests::eventually;
use parking_lot::Mutex;
use tokio::time::sleep;

use crate::clients::Clients;

/// Every user's key of this workload starts with this.
pub const PREFIX: &str = "tool/";
const SECOND: Duration = Duration::from_secs(1);

struct Tools {
    client: Client,
    /// The ledger entries whose commits were acknowledged.
    acknowledged: Mutex<Vec<Bytes>>,
}

/// Runs once the cluster has been upgraded. Returns a summary.
pub async fn run(clients: &Clients, nodes: Vec<String>) -> String {
    let mut connected = None;
    eventually("a node answers", async || {
        connected = Client::connect(&nodes).await.ok();
        connected.is_some()
    })
    .await;
    let tools = Tools { client: connected.unwrap(), acknowledged: Mutex::default() };
    let work = clients.repeat(9, async |number| {
        let done = match number {
            0..3 => tools.trade().await,
            3..5 => tools.hold_the_lock().await,
            5 => tools.push().await,
            6..8 => tools.do_a_job(rand::random_bool(0.1)).await.map(drop),
            _ => tools.put_expiring().await,
        };
        let is_bug = |kind| {
            matches!(kind, ErrorKind::Invalid | ErrorKind::Corrupt | ErrorKind::Misconfigured)
        };
        done.unwrap_or_else(|error| assert!(!is_bug(error.kind()), "{error}"));
    });
    tokio::select! {
        summary = async { work.await; tools.check().await } => summary,
        () = tools.watch() => unreachable!(),
    }
}

fn number(value: &[u8]) -> i64 {
    str::from_utf8(value).unwrap().parse().unwrap()
}

fn now_ms() -> i64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap().as_millis() as i64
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
        let (trades, holders) = (self.ledger("trades").await, self.ledger("holders").await);
        let stock = self.scan("stock").await.pop().map_or(0, |(_, stock)| stock);
        assert_eq!(stock, trades.iter().sum::<i64>(), "the counter is not exact");
        assert!(holders.is_sorted(), "an earlier holder of the lock committed after a later one");
        let keys = BTreeSet::from_iter(self.scan("").await.into_iter().map(|(key, _)| key));
        assert!(
            self.acknowledged.lock().iter().all(|key| keys.contains(key)),
            "an append was lost"
        );
        format!(
            "{} adds, {} commits under a lock and {} jobs",
            trades.len(),
            holders.len(),
            done.len()
        )
    }
}
