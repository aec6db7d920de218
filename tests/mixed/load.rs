//! Transfers that must never fail, whatever happens to the cluster.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use ordino_client::{Client, Result, Scan, Transaction};

const ACCOUNTS: u32 = 40;

/// Makes transfers on one node. After each transfer, the other node must show that transfer and
/// the right total.
pub async fn make_transfers(
    teller: usize,
    writer: &Client,
    reader: &Client,
    is_over: &AtomicBool,
) -> Result<u64> {
    let (counter, mut made) = (format!("count/{teller}"), 0);
    while !is_over.load(Relaxed) {
        let [from, to] = [(); 2].map(|()| rand::random_range(0..ACCOUNTS));
        let transfer = async |txn: &mut Transaction| {
            add(txn, &format!("account/{from}"), -1).await?;
            add(txn, &format!("account/{to}"), 1).await?;
            add(txn, &counter, 1).await
        };
        writer.transact(transfer).await?;
        made += 1;

        let audit = async |txn: &mut Transaction| {
            let balances = txn.scan_json::<i64>(Scan::prefix("account/")).await?;
            let total: i64 = balances.iter().map(|(_, balance)| balance).sum();
            Ok((total, txn.get_json::<u64>(&counter).await?))
        };
        assert_eq!(reader.transact(audit).await?, (0, Some(made)));
    }
    Ok(made)
}

/// Adds `amount` to a balance. A balance of 0 is deleted, and an odd balance is padded until it is too large to
/// be stored inline in a request.
async fn add(txn: &mut Transaction, key: &str, amount: i64) -> Result<()> {
    match txn.get_json::<i64>(key).await?.unwrap_or(0) + amount {
        0 => txn.delete(key),
        balance if balance % 2 == 0 => txn.put_json(key, &balance),
        balance => txn.put(key, format!("{balance:2000}")),
    }
}
