//! A workload that overwrites one key without reading it. Nothing conflicts with such a request. So only the
//! rule that a commit UUID commits at most once stops a repeated request from undoing a later write.

use std::collections::BTreeMap;

use parking_lot::Mutex;

use crate::clients::Clients;

const KEY: &str = "register";

#[derive(Default)]
struct Register {
    /// Each value that was written, by the version of its commit.
    written: BTreeMap<u64, String>,
    /// Each value that was read, with the version of its snapshot.
    read: Vec<(u64, Option<String>)>,
}

async fn step(clients: &Clients, register: &Mutex<Register>, writes: bool) {
    let outcome = clients.attempt(async move |txn| match writes {
        true => Ok((Some(txn.id.clone()), vec![(KEY.into(), txn.id.clone())])),
        false => Ok((txn.get(KEY).await?, Vec::new())),
    });
    match outcome.await {
        Some((Some(value), version)) if writes => {
            assert_eq!(register.lock().written.insert(version, value), None)
        }
        Some((value, version)) => register.lock().read.push((version, value)),
        None => {}
    }
}

/// Returns how many writes committed.
pub async fn run(clients: &Clients) -> usize {
    let register = Mutex::<Register>::default();
    clients.repeat(7, async |number| step(clients, &register, number < 4).await).await;
    let last = clients.final_scan(KEY).await.pop().map(|(_, value)| value);

    let register = register.lock();
    for (version, value) in register.read.iter().chain([&(u64::MAX, last)]) {
        let newest = register.written.range(..=version).next_back().map(|(_, value)| value);
        assert_eq!(
            value.as_ref(),
            newest,
            "a read at version {version} missed the newest blind write"
        );
    }
    register.written.len()
}
