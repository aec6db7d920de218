//! A workload that appends to lists. `adya` checks its history.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use ordino_proto::v1::Isolation;
use ordino_tests::{History, Operation};

use crate::clients::Clients;

const CLIENTS: usize = 6;
/// The number of lists in use at any time. As elements are appended, the clients move on to new lists, so that
/// no list grows long.
pub const LIVE_LISTS: u64 = 8;
pub const ELEMENTS_A_LIST: u64 = 40;

pub fn operation(elements: &AtomicU64) -> Operation {
    let list = elements.load(SeqCst) / ELEMENTS_A_LIST + rand::random_range(0..LIVE_LISTS);
    (list, rand::random_bool(0.5).then(|| elements.fetch_add(1, SeqCst)))
}

/// Returns how many transactions committed.
pub async fn run(clients: &Clients, isolation: Isolation) -> usize {
    let (history, model) = match isolation {
        Isolation::Snapshot => (History::new("snapshot/"), "strong-snapshot-isolation"),
        _ => (History::new("list/"), "strict-serializable"),
    };
    let elements = AtomicU64::new(0);
    let transact = async |process| {
        let plan: Vec<_> = (0..rand::random_range(1..5)).map(|_| operation(&elements)).collect();
        history.invoke(process, &plan);
        let outcome = clients.attempt_at(isolation, async |txn| history.perform(txn, &plan).await);
        history.finish(process, &plan, outcome.await.map(|(done, _)| done));
    };
    clients.repeat(CLIENTS, transact).await;

    let committed = history.committed();
    let lists = elements.load(SeqCst) / ELEMENTS_A_LIST + LIVE_LISTS;
    history.close(lists, clients.final_scan(history.prefix).await);
    assert_eq!(history.check(model), Ok(()), "{model}");
    committed
}
