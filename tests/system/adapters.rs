//! What every adapter must do, against its real server.

use futures::future::try_join_all;
use ordino_node::{Node, Options};
use ordino_repository::{ErrorKind, Read, Repository, Space, Write, Written, conformance};
use ordino_sequencer::format::FormatVersion;
use tempfile::TempDir;

use crate::command_line::fails;
use crate::support::{
    Cut, Proxy, Server, Store, eventually, for_each_store, open, open_in, ordino,
};

macro_rules! tests {
    ($store:ident) => {
        crate::support::async_tests!($store: conforms, a_cut_write_is_whole_or_absent, namespaces_are_separate,
            racing_processes_found_one_cluster);
    };
}
for_each_store!(tests);
crate::support::async_tests!(redis_cluster: conforms, namespaces_are_separate, racing_processes_found_one_cluster);
#[cfg(feature = "mongodb")]
crate::support::async_tests!(mongodb:
    conforms,
    #[ignore = "slow; run it with --include-ignored"] namespaces_are_separate,
    #[ignore = "slow; run it with --include-ignored"] racing_processes_found_one_cluster
);

async fn conforms(store: Store) {
    conformance::run(open(&store.url()).await).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn memory_conforms() {
    conformance::run(open("memory:").await).await;
}

pub const EMBEDDED: &[&str] =
    if cfg!(feature = "rocksdb") { &["file", "rocksdb"] } else { &["file"] };

#[tokio::test(flavor = "multi_thread")]
async fn embedded_stores_conform() {
    for scheme in EMBEDDED {
        let directory = TempDir::new().unwrap();
        conformance::run(open(&format!("{scheme}:{}", directory.path().display())).await).await;
    }
}

/// A write of 1,000 rows, each of which holds 1,000 copies of `byte`.
fn fill(byte: u8) -> Write {
    let mut write = Write::default();
    (0..1000).fold(&mut write, |write, row| {
        write.put(Space::Current.key(row.to_string()), vec![byte; 1000])
    });
    write
}

/// Checks that all the rows hold the same value, and returns the byte that fills them.
async fn filled(repository: &dyn Repository) -> u8 {
    let view = repository.read(Read::default().scan(Space::Current.scan(2000))).await.unwrap();
    let rows = &view.pages[0].rows;
    assert!(
        rows.len() == 1000 && rows.iter().all(|(_, value)| *value == rows[0].1),
        "a write was torn"
    );
    rows[0].1[0]
}

async fn a_cut_write_is_whole_or_absent(mut store: Store) {
    let proxy = Proxy::to(store.port()).await;
    let (direct, proxied) = (open(&store.url()).await, open(&store.url_through(proxy.port)).await);
    assert_eq!(proxied.write(fill(0)).await.unwrap(), Written::Applied);

    for bytes in [0, 100, 500_000, 1_000_000] {
        proxy.plan(Cut::AfterRequestBytes(bytes));
        assert_eq!(proxied.write(fill(1)).await.unwrap_err().kind(), ErrorKind::Uncertain);
        assert_eq!(filled(&*proxied).await, 0, "it reconnects, and finds the write absent");
    }

    // HTTP/2 replies with acknowledgements while a request arrives, so on a `store://` URL the cut may come
    // just before the write is complete.
    proxy.plan(Cut::BeforeReply(1_000_000));
    assert_eq!(proxied.write(fill(2)).await.unwrap_err().kind(), ErrorKind::Uncertain);
    assert!([0, 2].contains(&filled(&*direct).await));

    // The server dies in the middle of a series of writes.
    let writer = tokio::spawn(async move {
        let mut byte = 10;
        while byte < 250 && proxied.write(fill(byte)).await.is_ok() {
            byte += 1;
        }
        byte
    });
    eventually("writes are under way", async || filled(&*direct).await > 12).await;
    store.process().kill();
    let failed = writer.await.unwrap();
    let _ = direct.read(Read::default()).await;
    assert_eq!(
        direct.write(fill(3)).await.unwrap_err().kind(),
        ErrorKind::Unavailable,
        "it was never sent"
    );
    store.restart();
    assert!([failed - 1, failed].contains(&filled(&*direct).await));
}

async fn namespaces_are_separate(store: Store) {
    let mut nodes = Vec::new();
    for name in ["shop", "shop-2", "public"] {
        let mut options = Options::default();
        (options.namespace, options.sequencer) =
            (name.parse().unwrap(), "127.0.0.1:0".parse().ok());
        let node = Node::open_with(&store.url(), options).await.unwrap();
        node.transact(async |txn| txn.put(name, "")).await.unwrap();
        nodes.push((name, node));
    }
    for (name, node) in nodes {
        let all = node.begin().await.unwrap().scan(ordino_node::Scan::all()).await.unwrap();
        assert_eq!(all, [(name.into(), "".into())]);
    }
    let mut unused = Read::default();
    unused.scans.extend(Space::ALL.iter().map(|space| space.scan(1)));
    let view = open_in(&store.url(), "sho").await.read(unused).await.unwrap();
    assert!(view.pages.iter().all(|page| page.rows.is_empty()));
}

async fn racing_processes_found_one_cluster(store: Store) {
    for round in 0..5 {
        let racers = (0..8).map(|_| {
            let (url, mut options) = (store.url(), Options::default());
            options.namespace = format!("round{round}").parse().unwrap();
            tokio::spawn(async move {
                Node::open_with(&url, options).await.unwrap().begin().await.unwrap().snapshot()
            })
        });
        let origins = try_join_all(racers).await.unwrap();
        assert!(origins.iter().all(|origin| *origin == origins[0]));
    }
}

#[tokio::test]
async fn a_newer_format_is_refused_by_name() {
    let store = Store::redis();
    let mut write = Write::default();
    write.put(FormatVersion::key(), "3");
    assert_eq!(open(&store.url()).await.write(write).await.unwrap(), Written::Applied);
    for role in ["node", "sequencer"] {
        let command = ordino(&[role, "--listen", "127.0.0.1:0", "--repository", &store.url()]);
        fails(command, "has storage format 3, and this release reads up to format 2");
    }
}

#[tokio::test]
async fn a_second_process_on_one_path_is_told_to_use_ordino_store() {
    for scheme in EMBEDDED {
        let directory = TempDir::new().unwrap();
        let url = format!("{scheme}:{}", directory.path().display());
        let mut first = Server::start("serve", &url, &[]).await;
        first.client().put("written", "alone").await.unwrap();
        for role in ["serve", "node", "store"] {
            fails(
                ordino(&[role, "--listen", "127.0.0.1:0", "--repository", &url]),
                "serve it with `ordino store`",
            );
        }

        assert!(first.process.terminate().success());
        let store = Server::start("store", &url, &[]).await;
        let shared = Server::start("serve", &format!("store://{}", store.address), &[]).await;
        assert_eq!(shared.client().get("written").await.unwrap().as_deref(), Some("alone"));
        let mistaken = format!("store://{}", shared.address);
        fails(
            ordino(&["node", "--listen", "127.0.0.1:0", "--repository", &mistaken]),
            "is not `ordino store`",
        );
    }
}

#[cfg(not(feature = "rocksdb"))]
#[test]
fn a_build_without_rocksdb_says_how_to_get_it() {
    fails(
        ordino(&["serve", "--listen", "127.0.0.1:0", "--repository", "rocksdb:unused"]),
        "--features rocksdb",
    );
}
