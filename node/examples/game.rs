//! The game from Fernandes's thesis, in which no two players may stand side by side.
//!
//! Two players step towards each other at once. Each sees room, and they write different squares, so
//! snapshot isolation lets both through. Serializability stops one.
//!
//! `cargo run -p ordino-node --example game`

use ordino_node::{Begin, ErrorKind, Isolation, Node, Result, Transaction};

fn square(x: u8, y: u8) -> String {
    format!("game/{x},{y}")
}

async fn step(txn: &mut Transaction, player: &str, x: u8, to_x: u8) -> Result<()> {
    let around = (to_x - 1..=to_x + 1).flat_map(|x| (1..=3).map(move |y| square(x, y)));
    if txn.get_many(around).await?.iter().flatten().all(|found| *found == player) {
        txn.delete(square(x, 2))?;
        txn.put(square(to_x, 2), player)?;
    }
    Ok(())
}

async fn play(name: &str, isolation: Isolation) -> Result<()> {
    let node = Node::open("memory:").await?;
    node.transact(async |txn| txn.put(square(1, 2), "P1").and(txn.put(square(4, 2), "P2"))).await?;

    let begin = Begin::default().isolation(isolation);
    let (mut first, mut second) = (node.begin_with(begin).await?, node.begin_with(begin).await?);
    step(&mut first, "P1", 1, 2).await?;
    step(&mut second, "P2", 4, 3).await?;
    first.commit().await?;
    match second.commit().await {
        Err(conflict) if conflict.kind() == ErrorKind::Conflict => {
            println!("P2 is stopped: {conflict}")
        }
        other => _ = other?,
    }

    let (mut txn, mut row) = (node.begin().await?, Vec::new());
    for x in 1..=4 {
        row.push(txn.get_string(square(x, 2)).await?.unwrap_or("..".into()));
    }
    println!("{name}: {}", row.join(" "));
    Ok(())
}

#[tokio::main]
async fn main() -> Result<()> {
    play("snapshot", Isolation::Snapshot).await?;
    play("serializable", Isolation::Serializable).await
}
