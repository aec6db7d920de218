//! A workload in which each client takes the next seat in a row, by writing a key that no other client uses.
//! Only a conflict on the scanned range stops two clients from taking the same seat.

use std::collections::BTreeMap;

use parking_lot::Mutex;

use crate::clients::Clients;

/// Clients move to the next row after this many seats.
const SEATS: usize = 20;

type Taken = Mutex<BTreeMap<String, String>>;

async fn take_seat(clients: &Clients, taken: &Taken) {
    let row = format!("seat/{:06}/", taken.lock().len() / SEATS);
    let outcome = clients.attempt(async move |txn| {
        let seats = txn.scan(&row).await?;
        let in_order = seats
            .iter()
            .enumerate()
            .all(|(number, (key, _))| key.starts_with(&format!("{row}{number:03}/")));
        assert!(in_order, "a seat was taken twice, or is missing: {seats:?}");
        let seat = (format!("{row}{:03}/{}", seats.len(), txn.id), txn.version.to_string());
        Ok((seat.clone(), vec![seat]))
    });
    if let Some(((key, value), _)) = outcome.await {
        taken.lock().insert(key, value);
    }
}

/// Returns how many transactions committed.
pub async fn run(clients: &Clients) -> usize {
    let taken = Taken::default();
    clients.repeat(3, async |_| take_seat(clients, &taken).await).await;
    let found = BTreeMap::from_iter(clients.final_scan("seat/").await);
    assert!(found == *taken.lock(), "the seats stored are not those that were acknowledged");
    found.len()
}
