//! Runs a transaction until its outcome is known, whatever faults occur.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use futures::future::join_all;
use ordino_proto::v1::{BeginRequest, Isolation, Outcome};
use ordino_tests::{Client, Txn, eventually, reason};
use parking_lot::Mutex;
use tokio::time::{Instant, sleep, timeout};
use tonic::{Code, Status};

/// The time limit of a call. It is shorter than some pauses, so that clients also give up on
/// commits that are still in progress.
pub const CALL_TIMEOUT: Duration = Duration::from_millis(1500);

#[derive(Clone, Default)]
pub struct Tally {
    /// The version of each transaction that committed a write, by id.
    pub committed: BTreeMap<String, u64>,
    pub resolved_committed: u64,
    pub resolved_aborted: u64,
}

pub struct Clients {
    nodes: Vec<Client>,
    is_stopped: AtomicBool,
    tally: Mutex<Tally>,
}

impl Clients {
    pub fn new(nodes: Vec<Client>) -> Self {
        Self { nodes, is_stopped: AtomicBool::new(false), tally: Mutex::default() }
    }

    /// Ends the workloads.
    pub fn stop(&self) {
        self.is_stopped.store(true, SeqCst);
    }

    pub fn tally(&self) -> Tally {
        self.tally.lock().clone()
    }

    fn any(&self) -> &Client {
        &self.nodes[rand::random_range(0..self.nodes.len())]
    }

    /// Runs `count` clients. Each client calls `step` with its number, over and over until the faults end.
    pub async fn repeat(&self, count: usize, step: impl AsyncFn(usize)) {
        let client = async |number| {
            while !self.is_stopped.load(SeqCst) {
                step(number).await;
                sleep(Duration::from_millis(rand::random_range(0..40))).await;
            }
        };
        join_all((0..count).map(client)).await;
    }

    /// Begins a transaction on a random node and runs `body`, which returns a result and the puts
    /// to send with the commit. Returns that result and the commit's version, or `None` if the
    /// transaction did not and will not commit.
    pub async fn attempt<T>(
        &self,
        body: impl AsyncFnOnce(&mut Txn) -> Result<(T, Vec<(String, String)>), Status>,
    ) -> Option<(T, u64)> {
        self.attempt_at(Isolation::Serializable, body).await
    }

    pub async fn attempt_at<T>(
        &self,
        isolation: Isolation,
        body: impl AsyncFnOnce(&mut Txn) -> Result<(T, Vec<(String, String)>), Status>,
    ) -> Option<(T, u64)> {
        let begin = BeginRequest {
            isolation: isolation.into(),
            optimistic: rand::random(),
            ..Default::default()
        };
        let mut txn = answer(self.any().begin_with(begin)).await?;
        let (result, puts) = answer(body(&mut txn)).await?;
        if puts.is_empty() {
            return answer(txn.commit()).await.map(|commit| (result, commit.version));
        }
        let version = match timeout(CALL_TIMEOUT, txn.commit_with(puts)).await {
            Ok(Ok(commit)) => commit.version,
            // These errors promise that nothing was applied. The audit checks that promise.
            Ok(Err(status))
                if status.code() == Code::Aborted || reason(&status) == "UNAVAILABLE" =>
            {
                return None;
            }
            _ => self.resolve(&txn.id).await?,
        };
        self.tally.lock().committed.insert(txn.id, version);
        Some((result, version))
    }

    async fn resolve(&self, id: &str) -> Option<u64> {
        let deadline = Instant::now() + Duration::from_secs(120);
        let resolved = loop {
            assert!(Instant::now() < deadline, "{id} was never resolved");
            match answer(self.any().resolve(id)).await {
                Some(resolved) => break resolved,
                None => sleep(Duration::from_millis(100)).await,
            }
        };
        let mut tally = self.tally.lock();
        match resolved.outcome() {
            Outcome::Committed => tally.resolved_committed += 1,
            Outcome::Aborted => tally.resolved_aborted += 1,
            other => panic!("{id} was resolved as {other:?}"),
        }
        (resolved.outcome() == Outcome::Committed).then_some(resolved.version)
    }

    /// Scans `prefix` after the faults are over, retrying until the cluster has recovered.
    pub async fn final_scan(&self, prefix: &str) -> Vec<(String, String)> {
        let mut found = None;
        eventually("a node answers", async || {
            found = async { self.any().begin().await?.scan(prefix).await }.await.ok();
            found.is_some()
        })
        .await;
        found.unwrap()
    }
}

async fn answer<T>(call: impl Future<Output = Result<T, Status>>) -> Option<T> {
    let is_damage =
        |status: &Status| matches!(status.code(), Code::DataLoss | Code::InvalidArgument);
    timeout(CALL_TIMEOUT, call)
        .await
        .ok()?
        .inspect_err(|status| assert!(!is_damage(status), "{status}"))
        .ok()
}
