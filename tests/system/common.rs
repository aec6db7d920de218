//! Runs the same function on an embedded node and on a client, through the traits of `ordino-api`.

use ordino_node::common::{
    Begin, Database, Error, ErrorKind, Execute, History, Isolation, Outcome, Result, Scan,
    Transaction, Watch, Watcher,
};

use crate::support::{Server, connect};

#[tokio::test(flavor = "multi_thread")]
async fn on_an_embedded_node() {
    tokio::spawn(use_every_call(ordino_node::Node::open("memory:").await.unwrap()))
        .await
        .unwrap()
        .unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn on_a_client() {
    let servers = [Server::start("serve", "memory:", &[]).await];
    tokio::spawn(use_every_call(connect(&servers).await)).await.unwrap().unwrap();
}

async fn use_every_call(db: impl Database) -> Result<()> {
    transactions(&db).await?;
    conflicts(&db).await?;
    scans(&db).await?;
    the_past(&db).await
}

#[derive(Debug)]
enum ShopError {
    SoldOut,
    Ordino(ErrorKind),
}

impl From<Error> for ShopError {
    fn from(error: Error) -> Self {
        Self::Ordino(error.kind())
    }
}

async fn transactions<D: Database>(db: &D) -> Result<()> {
    db.transact(async |txn| txn.put_json("stock", &[1, 2]).and(txn.put("name", "Sá"))).await?;
    let refused = db.transact_with(Begin::default(), async |txn| {
        txn.delete("stock")?;
        Err::<(), _>(ShopError::SoldOut)
    });
    assert!(matches!(refused.await, Err(ShopError::SoldOut)));
    let read_only =
        db.transact_with(Begin::default().read_only(), async |txn| Ok(txn.delete("stock")?));
    assert!(matches!(read_only.await, Err(ShopError::Ordino(ErrorKind::ReadOnly))));

    let mut txn = db.begin().await?;
    assert_eq!(txn.get_json("stock").await?, Some([1, 2]));
    assert_eq!(txn.get_string("name").await?.as_deref(), Some("Sá"));
    assert_eq!(txn.get_many(&["none", "stock"]).await?, [None, Some("[1,2]".into())]);
    assert_eq!(txn.get_json::<u8>("name").await.unwrap_err().kind(), ErrorKind::Invalid);
    let id = txn.id().await?;
    txn.put("k", "1")?;
    let point = txn.commit().await?;
    assert_eq!(db.resolve(&id).await?, Outcome::Committed(point));
    assert_eq!(db.resolve("no id").await.unwrap_err().kind(), ErrorKind::Invalid);

    let swap = Execute::default()
        .if_equals("k", "1")
        .if_exists("name")
        .if_absent("none")
        .get("k")
        .put("k", "2");
    let swap = swap.delete("name").idempotency_key("once");
    let (first, again) = (db.execute(swap.clone()).await?, db.execute(swap.clone()).await?);
    assert!(first.applied && !first.repeated && again.repeated && again.point == first.point);
    assert_eq!(first.values, [Some("1".into())]);
    assert_eq!(db.execute(swap.idempotency_key("twice")).await?.failed_conditions, [0, 1]);
    Ok(())
}

async fn conflicts<D: Database>(db: &D) -> Result<()> {
    let (serializable, snapshot) =
        (Begin::default(), Begin::default().isolation(Isolation::Snapshot));
    for (begin, read, is_conflict) in [
        (serializable, "get", true),
        (serializable, "peek", false),
        (serializable, "released", false),
        (serializable, "peeking scan", false),
        (snapshot, "get", false),
        (snapshot, "for update", true),
        (snapshot, "scan for update", true),
    ] {
        let mut txn = db.begin_with(begin).await?;
        match read {
            "peek" => drop(txn.peek("k").await?),
            "for update" => drop(txn.get_for_update("k").await?),
            "peeking scan" => drop(txn.scan(Scan::prefix("k").peek()).await?),
            "scan for update" => drop(txn.scan(Scan::prefix("k").for_update()).await?),
            _ => drop(txn.get("k").await?),
        }
        if read == "released" {
            txn.release_reads();
        }
        db.execute(Execute::default().put("k", read)).await?;
        txn.put("other", "")?;
        let conflict =
            txn.commit().await.err().map(|error| (error.kind(), error.key().map(Vec::from)));
        assert_eq!(
            conflict,
            is_conflict.then(|| (ErrorKind::Conflict, Some("k".into()))),
            "{read}"
        );
    }
    Ok(())
}

async fn scans<D: Database>(db: &D) -> Result<()> {
    // The values are large enough for a scan to need several pages.
    let value = "7".to_owned() + &" ".repeat(600_000);
    db.transact(async |txn| (0..6).try_for_each(|digit| txn.put(format!("n/{digit}"), &value)))
        .await?;
    let (mut txn, all) = (db.begin().await?, Scan::prefix("n/"));
    for (scan, digits) in [
        (all.clone(), "012345"),
        (all.clone().reverse().limit(5), "54321"),
        (all.clone().from("n/1").before("n/5"), "1234"),
        (all.clone().before(""), ""),
        (all.limit(0), ""),
    ] {
        let found = txn.scan_json::<u8>(scan).await?;
        assert_eq!(String::from_iter(found.iter().map(|(key, _)| char::from(key[2]))), digits);
    }
    Ok(())
}

async fn the_past<D: Database>(db: &D) -> Result<()> {
    let old = db.execute(Execute::default().put("past", "old")).await?.point;
    let new = db.execute(Execute::default().put("past", "new")).await?.point;
    assert_eq!(db.version_at(std::time::SystemTime::now()).await?, new);
    let begin = Begin::default();
    for (begin, point) in [
        (begin.at(old), old),
        (begin.at_version(old.version), old),
        (begin.after(old), new),
        (begin.min_version(old.version), new),
        (begin.local(), new),
    ] {
        assert_eq!(db.begin_with(begin).await?.snapshot().await?, point);
    }
    let mut history = db.history("past").await?;
    assert_eq!(history.next().await?.unwrap().version, new.version);
    assert_eq!(history.next().await?.unwrap().value.unwrap(), "old");
    for watch in [Watch::prefix("past").after(old), Watch::all().after_version(old.version)] {
        let mut watcher = db.watch(watch).await?;
        assert_eq!(watcher.next().await?.point, old);
        assert_eq!(watcher.next().await?.writes, [("past".into(), Some("new".into()))]);
    }
    Ok(())
}
