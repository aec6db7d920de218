//! Records a history of appends to lists, and checks it with `adya`. Each read of a list shows
//! the order of all earlier appends. From that order, `adya` works out the dependencies between
//! transactions, and looks for a cycle.

use std::collections::BTreeMap;
use std::time::Duration;

use adya::{Opts, Valid, Workload};
use parking_lot::Mutex;
use serde_json::{Value, json};
use tonic::Status;

use crate::Txn;

/// A list's number, and the element to append to the list. `None` means a read of the list.
pub type Operation = (u64, Option<u64>);

/// A history of operations on lists. Each list is stored under a key that starts with `prefix`.
pub struct History {
    pub prefix: &'static str,
    lines: Mutex<String>,
}

fn parse(list: &str) -> Vec<u64> {
    list.split_whitespace().map(|element| element.parse().unwrap()).collect()
}

fn asked(&(list, element): &Operation) -> Value {
    json!([if element.is_some() { "append" } else { "r" }, list, element])
}

/// The completed operation on a list that has `value`, and the list's new value if the operation is an append.
fn complete(operation @ (list, element): &Operation, value: &str) -> (Value, Option<String>) {
    match element {
        None => (json!(["r", list, parse(value)]), None),
        // The element is padded, so that the longer lists are too large to be stored inline in the log.
        Some(element) => (asked(operation), Some(format!("{value} {element:80}"))),
    }
}

impl History {
    pub fn new(prefix: &'static str) -> Self {
        Self { prefix, lines: Mutex::default() }
    }

    fn record(&self, kind: &str, process: usize, operations: Vec<Value>) {
        *self.lines.lock() +=
            &format!("{}\n", json!({ "type": kind, "process": process, "value": operations }));
    }

    /// Records that a transaction is about to run `plan`. Call this before the transaction begins.
    pub fn invoke(&self, process: usize, plan: &[Operation]) {
        self.record("invoke", process, plan.iter().map(asked).collect());
    }

    /// Runs `plan` in `txn`. Returns the completed operations, to pass to `finish`, and the puts
    /// that were made.
    pub async fn perform(
        &self,
        txn: &mut Txn,
        plan: &[Operation],
    ) -> Result<(Vec<Value>, Vec<(String, String)>), Status> {
        let (mut done, mut puts) = (Vec::new(), BTreeMap::new());
        for operation in plan {
            let key = format!("{}{}", self.prefix, operation.0);
            let (completed, new) = complete(operation, &txn.get(&key).await?.unwrap_or_default());
            done.push(completed);
            if let Some(value) = new {
                txn.put(&key, &value).await?;
                puts.insert(key, value);
            }
        }
        Ok((done, puts.into_iter().collect()))
    }

    /// Like [`perform`](Self::perform), on values that have already been read.
    pub fn perform_on(
        &self,
        read: BTreeMap<String, String>,
        plan: &[Operation],
    ) -> (Vec<Value>, BTreeMap<String, String>) {
        let (mut done, mut puts) = (Vec::new(), BTreeMap::new());
        for operation in plan {
            let key = format!("{}{}", self.prefix, operation.0);
            let (completed, new) =
                complete(operation, puts.get(&key).or(read.get(&key)).map_or("", |it| it));
            done.push(completed);
            puts.extend(new.map(|value| (key, value)));
        }
        (done, puts)
    }

    /// `done` is `None` if the transaction did not commit.
    pub fn finish(&self, process: usize, plan: &[Operation], done: Option<Vec<Value>>) {
        match done {
            Some(done) => self.record("ok", process, done),
            None => self.record("fail", process, plan.iter().map(asked).collect()),
        }
    }

    /// Records that the transaction may have committed, or may yet. Its process must not be used again.
    pub fn give_up(&self, process: usize, plan: &[Operation]) {
        self.record("info", process, plan.iter().map(asked).collect());
    }

    pub fn committed(&self) -> usize {
        self.lines.lock().matches("\"ok\"").count()
    }

    /// Records a final read of every list, including the empty lists. These reads reveal any
    /// append that was lost.
    pub fn close(&self, lists: u64, found: Vec<(String, String)>) {
        let found = BTreeMap::from_iter(found);
        for list in 0..lists {
            let elements =
                found.get(&format!("{}{list}", self.prefix)).map_or(Vec::new(), |it| parse(it));
            self.invoke(0, &[(list, None)]);
            self.record("ok", 0, vec![json!(["r", list, elements])]);
        }
    }

    /// Checks the history against `model`. The error has the kinds of anomaly that were found, and one example.
    pub fn check(&self, model: &str) -> Result<(), (Vec<String>, String)> {
        let history = adya::History::from_json(&self.lines.lock()).unwrap();
        let options = Opts {
            models: vec![model.into()],
            timeout: Duration::from_secs(60),
            ..Opts::default()
        };
        let report =
            tokio::task::block_in_place(|| adya::check(&history, Workload::ListAppend, &options));
        if report.valid == Valid::True {
            return Ok(());
        }
        let example =
            report.anomalies.values().flatten().next().map(|anomaly| &anomaly.explanation);
        Err((
            report.anomaly_types.iter().map(ToString::to_string).collect(),
            format!("{example:?}"),
        ))
    }
}
