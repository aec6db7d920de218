//! Adds, minimums, maximums and appends.

use futures::future::{join_all, try_join_all};
use ordino_node::common::{
    AddOptions, Begin, Database, ErrorKind, Execute, Result, Scan, Transaction,
};

use super::{assert_fails, on_nodes_and_clients, put, read};

on_nodes_and_clients!(
    adds_from_one_snapshot_all_commit,
    an_add_conflicts_only_with_a_reader_of_its_key,
    a_read_sees_the_transactions_own_steps,
    a_bound_fails_the_whole_transaction,
    a_bound_is_checked_against_the_newest_value,
    racing_buyers_take_exactly_the_stock,
    a_value_that_is_no_integer_is_refused_and_kept,
    appended_keys_sort_in_the_order_of_commits,
);

async fn adds_from_one_snapshot_all_commit(nodes: [impl Database; 2]) -> Result<()> {
    let mut open = Vec::new();
    for amount in 1..=40 {
        let mut txn = nodes[amount as usize % 2].begin().await?;
        txn.snapshot().await?;
        txn.add("sum", amount)?;
        txn.min("lowest", 20 - amount)?;
        txn.max("highest", amount)?;
        open.push(txn);
    }
    try_join_all(open.into_iter().map(Transaction::commit)).await?;
    for db in &nodes {
        let values = db.begin().await?.get_many(&["sum", "lowest", "highest"]).await?;
        assert_eq!(values, ["820", "-20", "40"].map(|it| Some(it.into())));
    }
    Ok(())
}

async fn an_add_conflicts_only_with_a_reader_of_its_key(
    [db, other]: [impl Database; 2],
) -> Result<()> {
    let (mut reader, mut peeker) = (db.begin().await?, db.begin().await?);
    assert_eq!((reader.get("n").await?, peeker.peek("n").await?), (None, None));
    reader.add("n", 1)?;
    peeker.add("n", 1)?;
    other.execute(Execute::default().add("n", 10)).await?;
    assert_fails(reader.commit().await, ErrorKind::Conflict, "\"n\"");
    peeker.commit().await?;

    // An add lands on a put or a delete that commits first.
    for (first, expected) in
        [(Execute::default().put("n", "100"), "101"), (Execute::default().delete("n"), "1")]
    {
        let mut adder = db.begin().await?;
        adder.snapshot().await?;
        adder.add("n", 1)?;
        other.execute(first).await?;
        adder.commit().await?;
        assert_eq!(read(&other, "n").await.unwrap(), expected);
    }
    Ok(())
}

async fn a_read_sees_the_transactions_own_steps([db, other]: [impl Database; 2]) -> Result<()> {
    put(&other, "n/stored", "5").await;
    let mut txn = db.begin().await?;
    txn.add("n/stored", 2)?;
    assert_eq!(txn.get_json("n/stored").await?, Some(7));
    txn.max("n/stored", 9)?;
    txn.add("n/absent", -3)?;
    txn.put("n/put", "10")?;
    txn.min("n/put", 4)?;
    txn.add("n/deleted", 1)?;
    txn.delete("n/deleted")?;
    let expected = [("n/absent", -3), ("n/put", 4), ("n/stored", 9)].map(|(k, n)| (k.into(), n));
    assert_eq!(txn.scan_json::<i64>(Scan::prefix("n/")).await?, expected);
    assert_eq!(txn.count(Scan::prefix("n/")).await?, 3);
    txn.commit().await?;
    assert_eq!(other.begin().await?.scan_json::<i64>(Scan::prefix("n/")).await?, expected);
    Ok(())
}

async fn a_bound_fails_the_whole_transaction([db, _]: [impl Database; 2]) -> Result<()> {
    let none = AddOptions::default();
    for (start, amounts, options) in [
        (3, &[-4][..], none.floor(0)),
        (3, &[1], none.ceiling(3)),
        (3, &[-4, 10], none.floor(0)),
        (i64::MAX, &[1], none),
        (-1, &[i64::MIN], none),
    ] {
        put(&db, "n", start.to_string()).await;
        let failed = db.transact(async |txn| {
            txn.put("order", "placed")?;
            amounts.iter().try_for_each(|&amount| txn.add_with("n", amount, options))
        });
        assert_fails(failed.await, ErrorKind::Bound, "\"n\"");
        assert_eq!(
            (read(&db, "n").await, read(&db, "order").await),
            (Some(start.to_string()), None)
        );
    }
    let to_the_edge = Execute::default().add_with("n", 1, none.floor(0).ceiling(0));
    db.execute(to_the_edge.clone()).await?;
    assert_fails(db.execute(to_the_edge).await, ErrorKind::Bound, "ceiling");
    let impossible = Execute::default().add_with("n", 0, none.floor(1).ceiling(0));
    assert_fails(db.execute(impossible).await, ErrorKind::Invalid, "floor");
    Ok(())
}

async fn a_bound_is_checked_against_the_newest_value(
    [db, other]: [impl Database; 2],
) -> Result<()> {
    let take_one = async |begin| {
        let mut txn = db.begin_with(begin).await?;
        txn.snapshot().await?;
        txn.add_with("stock", -1, AddOptions::default().floor(0)).map(|()| txn)
    };
    for begin in [Begin::default(), Begin::default().optimistic(), Begin::default().local()] {
        let (too_early, too_late) = (take_one(begin).await?, take_one(begin).await?);
        put(&other, "stock", "1").await;
        too_early.commit().await?;
        assert_fails(too_late.commit().await, ErrorKind::Bound, "floor");
    }
    Ok(())
}

async fn racing_buyers_take_exactly_the_stock(nodes: [impl Database; 2]) -> Result<()> {
    put(&nodes[0], "stock", "25").await;
    let buy = Execute::default().add_with("stock", -1, AddOptions::default().floor(0));
    let buy = buy.append("orders/", "");
    let results = join_all((0..100).map(|buyer| nodes[buyer % 2].execute(buy.clone()))).await;
    let refusals = Vec::from_iter(results.into_iter().filter_map(|it| Some(it.err()?.kind())));
    assert_eq!(refusals, [ErrorKind::Bound; 75]);
    let mut txn = nodes[1].begin().await?;
    assert_eq!(
        (txn.get_json("stock").await?, txn.count(Scan::prefix("orders/")).await?),
        (Some(0), 25)
    );
    Ok(())
}

async fn a_value_that_is_no_integer_is_refused_and_kept(
    [db, other]: [impl Database; 2],
) -> Result<()> {
    let long = "7".repeat(5000);
    for value in ["", "ten", "1.0", "1e3", " 1", "1\n", "9223372036854775808", "\"1\"", &long] {
        // The value arrives after the snapshot, so the log must refuse the add.
        put(&other, "n", "0").await;
        let mut txn = db.begin().await?;
        txn.snapshot().await?;
        txn.add("n", 1)?;
        put(&other, "n", value).await;
        assert_fails(txn.commit().await, ErrorKind::Invalid, "integer");
        assert_fails(
            db.execute(Execute::default().max("n", 1)).await,
            ErrorKind::Invalid,
            "integer",
        );
        assert_eq!(read(&db, "n").await.unwrap(), value);
    }
    Ok(())
}

async fn appended_keys_sort_in_the_order_of_commits(nodes: [impl Database; 2]) -> Result<()> {
    let (mut open, large) = (Vec::new(), "x".repeat(100_000));
    for number in 0..12 {
        let mut txn = nodes[number % 2].begin().await?;
        txn.snapshot().await?;
        let values = [number.to_string(), format!("{number}{large}")];
        let appended = values.map(|value| (txn.append("log/", &value).unwrap(), value));
        assert_eq!(appended[0].0.key(), None);
        open.push((txn, appended));
    }
    let mut expected = Vec::new();
    for (txn, appended) in open.into_iter().rev() {
        txn.commit().await?;
        expected.extend(appended.map(|(it, value)| (it.key().unwrap(), value.into())));
    }
    let executed = nodes[0].execute(Execute::default().append("log/", "last")).await?;
    let last = format!("log/{:020}.00000", executed.point.version.0);
    assert_eq!(executed.appended, [last.as_str()]);
    expected.push((last.into(), "last".into()));
    assert!(nodes[1].begin().await?.scan(Scan::prefix("log/")).await? == expected);

    // An append is a phantom for a transaction that has scanned the prefix.
    let mut scanner = nodes[1].begin().await?;
    let count = scanner.count(Scan::prefix("log/")).await?;
    scanner.put_json("count", &count)?;
    nodes[0].execute(Execute::default().append("log/", "")).await?;
    assert_fails(scanner.commit().await, ErrorKind::Conflict, "log/");
    Ok(())
}
