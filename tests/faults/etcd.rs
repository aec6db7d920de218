//! A workload on the etcd port. It appends to lists by compare-and-swap, and `adya` checks its history. A watcher that
//! moves from node to node must see every write of those lists, once and in order.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicI64, AtomicU64, AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use bytes::Bytes;
use ordino_tests::etcd::request_op::Request;
use ordino_tests::etcd::*;
use ordino_tests::{History, Operation, eventually};
use parking_lot::Mutex;
use tokio::time::{Instant, sleep, timeout};
use tonic::{Code, Status};

use crate::append::{ELEMENTS_A_LIST, LIVE_LISTS, operation};
use crate::clients::{CALL_TIMEOUT, Clients};
use crate::nemesis::HISTORY;

const CLIENTS: usize = 4;
const PREFIX: &str = "list/";

struct Workload {
    nodes: Vec<EtcdClient>,
    history: History,
    elements: AtomicU64,
    /// The last number that has been given to a process of the history.
    processes: AtomicUsize,
    /// The highest revision in any answer so far.
    newest: AtomicI64,
    /// For each revision that an answer has had, when the latest call with that answer began. Every later revision
    /// was made after that time.
    called_at: Mutex<BTreeMap<i64, Instant>>,
    /// What the watcher has seen, and the revision that it has reached.
    watched: Mutex<(BTreeMap<Bytes, KeyValue>, i64)>,
}

/// Runs once the cluster has been upgraded. Returns how many transactions committed.
pub async fn run(clients: &Clients, nodes: Vec<EtcdClient>) -> usize {
    let (elements, processes, newest) = Default::default();
    let workload = Workload {
        nodes,
        history: History::new(PREFIX),
        elements,
        processes,
        newest,
        called_at: Mutex::default(),
        watched: Mutex::new((BTreeMap::new(), 1)),
    };
    let work = async {
        clients.repeat(CLIENTS, async |_| workload.transact().await).await;
        workload.check().await
    };
    tokio::select! {
        committed = work => committed,
        () = workload.watch() => unreachable!(),
    }
}

fn key(list: u64) -> String {
    format!("{PREFIX}{list}")
}

fn text(bytes: &[u8]) -> String {
    str::from_utf8(bytes).unwrap().into()
}

impl Workload {
    fn any(&self) -> &EtcdClient {
        &self.nodes[rand::random_range(0..self.nodes.len())]
    }

    /// Checks that no answer has a lower revision than an answer from before its call.
    async fn txn(&self, request: TxnRequest) -> Result<TxnResponse, Status> {
        let started = Instant::now();
        let (floor, call) =
            (self.newest.load(SeqCst), timeout(CALL_TIMEOUT, self.any().txn(request)));
        let answer = call.await.unwrap_or_else(|_| Err(Status::deadline_exceeded("")));
        let answer = answer.inspect_err(|it| {
            assert!(
                !matches!(it.code(), Code::DataLoss | Code::InvalidArgument | Code::Aborted),
                "{it}"
            )
        })?;
        assert!(
            revision(answer.header) >= floor,
            "the revision went back from {floor}: {answer:?}"
        );
        self.newest.fetch_max(revision(answer.header), SeqCst);
        self.called_at.lock().insert(revision(answer.header), started);
        Ok(answer)
    }

    async fn transact(&self) {
        let plan: Vec<Operation> =
            (0..rand::random_range(1..5)).map(|_| operation(&self.elements)).collect();
        let process = 1 + self.processes.fetch_add(1, SeqCst);
        self.history.invoke(process, &plan);
        let gets = plan.iter().map(|(list, _)| Request::RequestRange(get(&key(*list))));
        let Ok(found) = self.txn(all(gets)).await else {
            return self.history.finish(process, &plan, None);
        };
        let found =
            BTreeMap::from_iter(reads(found).into_iter().flatten().map(|it| (text(&it.key), it)));
        let (done, puts) = self.history.perform_on(
            found.iter().map(|(key, it)| (key.clone(), text(&it.value))).collect(),
            &plan,
        );
        if puts.is_empty() {
            return self.history.finish(process, &plan, Some(done));
        }
        let unchanged = |(list, _): &Operation| {
            modified_at(key(*list), found.get(&key(*list)).map_or(0, |it| it.mod_revision))
        };
        let puts = all(puts.iter().map(|(key, value)| Request::RequestPut(put(key, value))));
        match self.txn(TxnRequest { compare: plan.iter().map(unchanged).collect(), ..puts }).await {
            // A request that had been applied twice would report that its compares had failed.
            Ok(answer) => self.history.finish(process, &plan, answer.succeeded.then_some(done)),
            // This error promises that nothing was applied.
            Err(status) if status.message() == "etcdserver: no leader" => {
                self.history.finish(process, &plan, None)
            }
            Err(_) => self.history.give_up(process, &plan),
        }
    }

    /// Never returns.
    async fn watch(&self) {
        loop {
            let start = self.watched.lock().1 + 1;
            let follow = async {
                let mut stream = self
                    .any()
                    .watch(WatchCreateRequest { prev_kv: true, ..watch(list(PREFIX), start) })
                    .await?;
                while let Some(response) = stream.responses.message().await? {
                    if response.canceled {
                        return self.start_afresh(response).await;
                    }
                    self.apply(response.events);
                }
                Ok::<_, Status>(())
            };
            let _ = timeout(Duration::from_millis(rand::random_range(200..2000)), follow).await;
            sleep(Duration::from_millis(rand::random_range(0..200))).await;
        }
    }

    /// Outages in a row can put the watcher further behind than the cluster's history. That is the only reason for
    /// which it may be cancelled. It then lists the keys again, as Kubernetes would.
    async fn start_afresh(&self, cancel: WatchResponse) -> Result<(), Status> {
        let (reached, oldest) = (self.watched.lock().1, cancel.compact_revision);
        let made_after = self.called_at.lock().range(..oldest).map(|(_, at)| *at).max();
        let age = made_after.map(|at| at.elapsed());
        assert!(reached < oldest && age.is_none_or(|age| age >= HISTORY), "{age:?}: {cancel:?}");
        let listed = self.any().range(list(PREFIX)).await?;
        println!("the watcher of the etcd port was cancelled, {age:?} behind");
        let keys = listed.kvs.into_iter().map(|it| (it.key.clone(), it));
        *self.watched.lock() = (keys.collect(), revision(listed.header));
        Ok(())
    }

    fn apply(&self, events: Vec<Event>) {
        let (keys, reached) = &mut *self.watched.lock();
        let before = *reached;
        for Event { kv, prev_kv, .. } in events {
            let new = kv.unwrap();
            assert!(new.mod_revision > before, "an event came twice, or out of order");
            assert_eq!(new.version, prev_kv.as_ref().map_or(1, |old| old.version + 1));
            *reached = new.mod_revision;
            assert_eq!(keys.insert(new.key.clone(), new), prev_kv, "an event is missing");
        }
    }

    async fn check(&self) -> usize {
        let mut last = Vec::new();
        eventually("the watcher has what a node lists", async || {
            let Ok(listed) = self.any().range(list(PREFIX)).await else { return false };
            last = listed.kvs;
            self.watched.lock().0.values().eq(&last)
        })
        .await;
        let (committed, lists) =
            (self.history.committed(), self.elements.load(SeqCst) / ELEMENTS_A_LIST + LIVE_LISTS);
        self.history.close(lists, last.iter().map(|it| (text(&it.key), text(&it.value))).collect());
        assert_eq!(self.history.check("strict-serializable"), Ok(()), "on the etcd port");
        committed
    }
}
