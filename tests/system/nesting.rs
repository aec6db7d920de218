//! A transaction inside the body of another, on an embedded node and through the client.

macro_rules! tests {
    ($name:ident, $library:ident, $open:expr) => {
        mod $name {
            use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

            use $library::{ErrorKind, Execute};

            #[tokio::test(flavor = "multi_thread")]
            async fn a_write_to_what_the_outer_one_read_is_an_error_at_the_first_conflict() {
                let (db, _server) = $open.await;
                for way in ["transact", "execute", "two deep"] {
                    let runs = AtomicUsize::new(0);
                    let outer = db.transact(async |outer| {
                        assert_eq!(runs.fetch_add(1, SeqCst), 0, "{way}");
                        outer.get("k").await?;
                        let inner =
                            async || db.transact(async |inner| inner.put("k", "inner")).await;
                        match way {
                            "transact" => inner().await?,
                            "execute" => {
                                drop(db.execute(Execute::default().put("k", "inner")).await?)
                            }
                            _ => db.transact(async |_| inner().await).await?,
                        }
                        outer.put("other", "outer")
                    });
                    let error = outer.await.unwrap_err();
                    assert_eq!(error.kind(), ErrorKind::Invalid);
                    assert!(
                        error
                            .to_string()
                            .contains("nested in this one has committed a write to \"k\"")
                    );
                }
            }

            #[tokio::test(flavor = "multi_thread")]
            async fn a_commit_by_hand_is_repeated_only_once() {
                let ((db, _server), runs) = ($open.await, AtomicUsize::new(0));
                let outer = db.transact(async |outer| {
                    assert!(runs.fetch_add(1, SeqCst) < 2);
                    outer.get("k").await?;
                    let mut inner = db.begin().await?;
                    inner.put("k", "inner")?;
                    inner.commit().await?;
                    outer.put("k", "outer")
                });
                assert_eq!(outer.await.unwrap_err().kind(), ErrorKind::Invalid);
            }

            #[tokio::test(flavor = "multi_thread")]
            async fn nesting_on_other_keys_works() {
                let (db, _server) = $open.await;
                let outer = db.transact(async |outer| {
                    outer.get("k").await?;
                    db.transact(async |inner| inner.put("audit", "inner")).await?;
                    outer.put("k", "outer")
                });
                outer.await.unwrap();
                let mut txn = db.begin().await.unwrap();
                assert_eq!(txn.get("k").await.unwrap().unwrap(), "outer");
                assert_eq!(txn.get("audit").await.unwrap().unwrap(), "inner");
            }
        }
    };
}

tests!(embedded, ordino_node, async { (ordino_node::Node::open("memory:").await.unwrap(), ()) });
tests!(remote, ordino_client, async {
    let servers = [crate::support::Server::start("serve", "memory:", &[]).await];
    (crate::support::connect(&servers).await, servers)
});

/// In a client's `transact`, the snapshot is taken at the first read.
#[tokio::test(flavor = "multi_thread")]
async fn a_nested_write_before_the_snapshot_is_not_blamed_for_the_commit_of_a_rival() {
    let servers = [crate::support::Server::start("serve", "memory:", &[]).await];
    let (db, is_first) = (crate::support::connect(&servers).await, parking_lot::Mutex::new(true));
    let outer = db.transact(async |outer| {
        db.execute(ordino_client::Execute::default().put("k", "exists")).await?;
        outer.get("k").await?;
        if std::mem::take(&mut *is_first.lock()) {
            servers[0].client().put("k", "rival").await.unwrap();
        }
        outer.put("k", "outer")
    });
    outer.await.unwrap();
}
