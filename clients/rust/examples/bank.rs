//! A bank: tasks move money between accounts, and an audit never finds a cent missing.
//!
//! `cargo run -p ordino-client --example bank -- 127.0.0.1:7400 [MORE NODES]`

use futures::future::try_join_all;
use ordino_client::{Begin, Client, Result, Scan, Transaction};
use serde::{Deserialize, Serialize};

const ACCOUNTS: u64 = 10;
const OPENING_BALANCE: u64 = 100;

#[derive(Default, Serialize, Deserialize)]
struct Account {
    balance: u64,
}

fn key(account: u64) -> String {
    format!("bank/{account}")
}

/// Returns whether there was enough to move.
async fn transfer(txn: &mut Transaction, from: u64, to: u64, amount: u64) -> Result<bool> {
    let source: Account = txn.get_json(key(from)).await?.unwrap_or_default();
    let Some(balance) = source.balance.checked_sub(amount) else { return Ok(false) };
    txn.put_json(key(from), &Account { balance })?;
    let target: Account = txn.get_json(key(to)).await?.unwrap_or_default();
    txn.put_json(key(to), &Account { balance: target.balance + amount })?;
    Ok(true)
}

async fn total(txn: &mut Transaction) -> Result<u64> {
    let accounts = txn.scan_json::<Account>(Scan::prefix("bank/")).await?;
    Ok(accounts.iter().map(|(_, account)| account.balance).sum())
}

async fn teller(client: &Client) -> Result<u32> {
    let mut made = 0;
    for _ in 0..25 {
        let [from, to, amount] = [ACCOUNTS, ACCOUNTS, 50].map(|end| rand::random_range(0..end));
        made +=
            u32::from(client.transact(async |txn| transfer(txn, from, to, amount).await).await?);
        let audit = client.transact_with(Begin::default().read_only(), total).await?;
        assert_eq!(audit, ACCOUNTS * OPENING_BALANCE);
    }
    Ok(made)
}

#[tokio::main]
async fn main() -> Result<()> {
    let nodes: Vec<_> = std::env::args().skip(1).collect();
    let client =
        Client::connect(if nodes.is_empty() { vec!["127.0.0.1:7400".into()] } else { nodes })
            .await?;
    let opened = Account { balance: OPENING_BALANCE };
    client
        .transact(async |txn| (0..ACCOUNTS).try_for_each(|it| txn.put_json(key(it), &opened)))
        .await?;

    let made: u32 = try_join_all((0..4).map(|_| teller(&client))).await?.iter().sum();
    println!("{made} of 100 transfers were made; the total is {}", client.transact(total).await?);
    Ok(())
}
