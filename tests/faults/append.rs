//! Appends to lists. Each read shows the order of all appends before it, from which `adya` works
//! out the dependencies between transactions, and looks for a cycle.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use adya::{History, Opts, Valid, Workload};
use parking_lot::Mutex;
use serde_json::{Value, json};

use crate::clients::Clients;

const CLIENTS: usize = 8;
/// The lists in use at any time. They move on as elements are made, so that none grows long.
const LIVE_LISTS: u64 = 8;
const ELEMENTS_A_LIST: u64 = 40;

#[derive(Default)]
struct Recorder {
    lines: Mutex<String>,
    elements: AtomicU64,
}

impl Recorder {
    fn record(&self, kind: &str, process: usize, operations: &[Value]) {
        *self.lines.lock() +=
            &format!("{}\n", json!({ "type": kind, "process": process, "value": operations }));
    }

    /// A list, and the element to append unless it is to be read.
    fn operation(&self) -> (u64, Option<u64>) {
        let list = self.elements.load(SeqCst) / ELEMENTS_A_LIST + rand::random_range(0..LIVE_LISTS);
        (list, rand::random_bool(0.5).then(|| self.elements.fetch_add(1, SeqCst)))
    }
}

fn parse(list: &str) -> Vec<u64> {
    list.split_whitespace().map(|element| element.parse().unwrap()).collect()
}

async fn transact(clients: &Clients, recorder: &Recorder, process: usize) {
    let plan: Vec<_> = (0..rand::random_range(1..5)).map(|_| recorder.operation()).collect();
    let invoke = |&(list, element): &(u64, Option<u64>)| {
        json!([if element.is_some() { "append" } else { "r" }, list, element])
    };
    let invoked: Vec<_> = plan.iter().map(invoke).collect();
    recorder.record("invoke", process, &invoked);

    let mut done = invoked.clone();
    let outcome = clients.attempt(async move |txn| {
        let mut puts = BTreeMap::new();
        for (index, (list, element)) in plan.into_iter().enumerate() {
            let key = format!("list/{list}");
            let value = txn.get(&key).await?.unwrap_or_default();
            let Some(element) = element else {
                done[index] = json!(["r", list, parse(&value)]);
                continue;
            };
            // Padded, so that the longer lists are too large to travel in the log.
            let value = format!("{value} {element:80}");
            txn.put(&key, &value).await?;
            puts.insert(key, value);
        }
        Ok((done, puts.into_iter().collect()))
    });
    match outcome.await {
        Some((done, _)) => recorder.record("ok", process, &done),
        None => recorder.record("fail", process, &invoked),
    }
}

/// Returns how many transactions committed.
pub async fn run(clients: &Clients) -> usize {
    let recorder = Recorder::default();
    clients.repeat(CLIENTS, async |process| transact(clients, &recorder, process).await).await;

    // A last read of every list, empty ones too, shows any append that was lost.
    let lists = 0..recorder.elements.load(SeqCst) / ELEMENTS_A_LIST + LIVE_LISTS;
    let found = BTreeMap::from_iter(clients.final_scan("list/").await);
    let committed = recorder.lines.lock().matches("\"ok\"").count();
    for list in lists {
        let elements = found.get(&format!("list/{list}")).map_or(Vec::new(), |list| parse(list));
        recorder.record("invoke", CLIENTS, &[json!(["r", list, null])]);
        recorder.record("ok", CLIENTS, &[json!(["r", list, elements])]);
    }

    let history = History::from_json(&recorder.lines.lock()).unwrap();
    let options = Opts {
        models: vec!["strict-serializable".into()],
        timeout: Duration::from_secs(60),
        ..Opts::default()
    };
    let report =
        tokio::task::block_in_place(|| adya::check(&history, Workload::ListAppend, &options));
    let example = report.anomalies.values().flatten().next().map(|anomaly| &anomaly.explanation);
    assert_eq!(report.valid, Valid::True, "adya found {:?}: {example:?}", report.anomaly_types);
    committed
}
