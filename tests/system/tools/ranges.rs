//! Counting, listing, paging through and deleting ranges.

use ordino_node::Bytes;
use ordino_node::common::{Database, ErrorKind, Execute, Result, Scan, Transaction};

use super::{assert_fails, on_nodes_and_clients, put};
use crate::support::{Proxy, Server};

on_nodes_and_clients!(
    counts_and_keys_follow_the_bounds_and_the_transactions_own_writes,
    a_cursor_pages_through_a_range_in_either_direction,
    a_range_delete_conflicts_with_an_insert,
    execute_reads_ranges_before_it_writes_in_order,
);

fn key(number: usize) -> Bytes {
    format!("k/{number:06}").into()
}

async fn fill(db: &impl Database, numbers: std::ops::Range<usize>, value: &str) -> Result<()> {
    db.execute(numbers.fold(Execute::default(), |it, n| it.put(key(n), value))).await.map(drop)
}

async fn counts_and_keys_follow_the_bounds_and_the_transactions_own_writes(
    [db, other]: [impl Database; 2],
) -> Result<()> {
    fill(&other, 0..3000, "").await?;
    put(&other, "l", "outside").await;
    let mut txn = db.begin().await?;
    txn.delete(key(11))?;
    txn.put(key(5000), "")?;
    for (scan, count, first) in [
        (Scan::prefix("k/"), 3000, Some(0)),
        (Scan::prefix("k/").reverse().limit(7), 7, Some(5000)),
        (Scan::all().from(key(10)).before(key(20)), 9, Some(10)),
        (Scan::prefix("k/").from(key(2999)), 2, Some(2999)),
        (Scan::all().from(key(20)).before(key(10)), 0, None),
    ] {
        let keys = txn.scan_keys(scan.clone()).await?;
        assert_eq!((keys.len(), keys.first()), (count, first.map(key).as_ref()));
        assert_eq!(txn.count(scan).await?, count as u64);
    }
    assert_eq!(txn.delete_range(Scan::prefix("k/").from(key(2))).await?, 2998);
    txn.put(key(7), "")?;
    txn.commit().await?;
    let left = other.begin().await?.scan_keys(Scan::all()).await?;
    assert_eq!(left, [key(0), key(1), key(7), "l".into()]);
    Ok(())
}

async fn a_cursor_pages_through_a_range_in_either_direction(
    nodes: [impl Database; 2],
) -> Result<()> {
    // Each key starts with the one before it.
    let keys = ["p", "p\0", "p\0\0", "p\0\0a", "p\0\0a\u{7f}", "p\0\0a\u{7f}z"].map(Bytes::from);
    nodes[0].execute(keys.iter().fold(Execute::default(), |it, key| it.put(key, key))).await?;
    for (limit, is_reverse) in [(1, false), (2, true), (3, false), (4, true), (6, false), (7, true)]
    {
        let scan = if is_reverse { Scan::prefix("p").reverse() } else { Scan::prefix("p") };
        let (mut cursor, mut pages) = (None, Vec::new());
        for db in nodes.iter().cycle() {
            let page = db.begin().await?.page(scan.clone().limit(limit).after(cursor)).await?;
            pages.push(Vec::from_iter(page.entries.into_iter().map(|entry| entry.value)));
            cursor = page.cursor;
            if cursor.is_none() {
                break;
            }
        }
        let mut expected = keys.to_vec();
        expected.sort_by(|a, b| if is_reverse { b.cmp(a) } else { a.cmp(b) });
        assert_eq!(pages, Vec::from_iter(expected.chunks(limit)));
    }
    Ok(())
}

async fn a_range_delete_conflicts_with_an_insert([db, other]: [impl Database; 2]) -> Result<()> {
    use ordino_node::common::{Begin, Isolation};
    for isolation in [Isolation::Serializable, Isolation::Snapshot] {
        fill(&db, 0..3, "").await?;
        let mut txn = db.begin_with(Begin::default().isolation(isolation)).await?;
        assert_eq!(txn.delete_range(Scan::prefix("k/")).await?, 3);
        fill(&other, 9..10, "").await?;
        assert_fails(txn.commit().await, ErrorKind::Conflict, "k/000009");
        assert_eq!(db.transact(async |txn| txn.delete_range(Scan::all()).await).await?, 4);
    }
    Ok(())
}

async fn execute_reads_ranges_before_it_writes_in_order(
    [db, other]: [impl Database; 2],
) -> Result<()> {
    fill(&db, 0..3, "").await?;
    let replace = Execute::default()
        .put(key(8), "")
        .delete_range(Scan::prefix("k/"))
        .put(key(9), "")
        .count(Scan::prefix("k/"))
        .count(Scan::prefix("none"))
        .scan_keys(Scan::all().reverse().limit(2));
    let answer = other.execute(replace).await?;
    assert_eq!((answer.counts, answer.keys), (vec![3, 0], vec![vec![key(2), key(1)]]));
    assert_eq!(db.begin().await?.scan_keys(Scan::all()).await?, [key(9)]);
    Ok(())
}

#[tokio::test(flavor = "multi_thread")]
async fn a_range_delete_past_the_limit_on_writes_deletes_nothing() {
    let node = ordino_node::Node::open("memory:").await.unwrap();
    fill(&node, 0..100_000, "").await.unwrap();
    fill(&node, 100_000..100_001, "").await.unwrap();
    let mut txn = Database::begin(&node).await.unwrap();
    assert_fails(
        Transaction::delete_range(&mut txn, Scan::all()).await,
        ErrorKind::Invalid,
        "100000",
    );
    assert_eq!(Transaction::count(&mut txn, Scan::all()).await.unwrap(), 100_001);
    let all_but_one = Transaction::delete_range(&mut txn, Scan::all().from(key(1)));
    assert_eq!(all_but_one.await.unwrap(), 100_000);
    txn.commit().await.unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn counts_and_lists_of_keys_move_no_values() {
    let server = Server::start("serve", "memory:", &[]).await;
    let proxy = Proxy::to(server.port).await;
    let client =
        ordino_client::Client::connect([format!("127.0.0.1:{}", proxy.port)]).await.unwrap();
    fill(&client, 0..100, &"x".repeat(100_000)).await.unwrap();
    let mut txn = client.begin().await.unwrap();
    assert_eq!(txn.count(Scan::all()).await.unwrap(), 100);
    assert_eq!(txn.scan_keys(Scan::all()).await.unwrap().len(), 100);
    assert!(proxy.replied_bytes() < 10_000, "{}", proxy.replied_bytes());
}
