//! `ordino backup` and `restore`.
//!
//! `BACKUP_KEYS=100000,1000000` sets the two numbers of keys to compare. Peak memory must not grow from the
//! first to the second.

use std::fs;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use ordino_client::{Begin, Client, Scan};
use ordino_node::internals::{Parts, Restore, Tuning};
use ordino_node::{ErrorKind, Node, Options, Version};
use ordino_repository::{Read, Repository, Space};
use ordino_sequencer::format::BackupPin;
use ordino_sequencer::format::backup::Entry;
use tempfile::TempDir;
use tokio::task::spawn_blocking;
use tokio::time::sleep;

use crate::command_line::{fails, succeeds};
use crate::support::*;

const BALANCE: i64 = 100;

fn account(number: usize) -> String {
    format!("account/{number:07}")
}

/// The number of accounts, and their total.
async fn audit(client: &Client) -> (usize, i64) {
    let (mut txn, mut rest) =
        (client.begin_with(Begin::default().read_only()).await.unwrap(), Scan::all());
    let (mut count, mut total) = (0, 0);
    while let Some(page) = txn.scan_page(&mut rest).await.unwrap() {
        count += page.len();
        total += page
            .iter()
            .map(|(_, value)| serde_json::from_slice::<i64>(value).unwrap())
            .sum::<i64>();
    }
    (count, total)
}

async fn transfer(client: Client, accounts: usize, made: Arc<AtomicUsize>, stop: Arc<AtomicBool>) {
    while !stop.load(SeqCst) {
        let moves = [-7, 7].map(|amount| (account(rand::random_range(0..accounts)), amount));
        let transfer = client.transact(async move |txn| {
            for (key, amount) in &moves {
                let balance: i64 = txn.get_json(key).await?.unwrap();
                txn.put_json(key, &(balance + amount))?;
            }
            Ok(())
        });
        transfer.await.unwrap();
        made.fetch_add(1, SeqCst);
    }
}

async fn peak(command: std::process::Command) -> f64 {
    spawn_blocking(|| Process::spawn(command).wait_for_peak_memory()).await.unwrap()
}

/// Leaves the same full window, and no garbage, whatever the number of keys. A node loads the window when it
/// joins, and may take over garbage collection. Both use memory that must not be blamed on the backup.
async fn fill_the_window(client: &Client, repository: &dyn Repository) {
    for _ in 0..12 {
        write(client, (0..5000).map(|it| (format!("absent/{it:07}"), None::<&str>))).await;
    }
    eventually("the garbage is collected", async || {
        let (head, index) = progress(repository).await;
        index.horizon == head.end.version
    })
    .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_backup_under_load_restores_into_every_store_in_flat_memory() {
    let sizes = std::env::var("BACKUP_KEYS").unwrap_or("5000,50000".into());
    let (folder, postgres) = (TempDir::new().unwrap(), Postgres::start());
    // The history is so short that only the backup's pin retains the backup's version.
    let flags = ["--history", "50ms", "--cache-size", "8MiB"];
    let mut cluster = Cluster::start(Store::redis(), 1, &flags).await;
    let (client, mut loaded, mut peaks) = (connect(&cluster.nodes).await, 0, Vec::new());
    for accounts in sizes.split(',').map(|size| size.parse::<usize>().unwrap()) {
        for first in (loaded..accounts).step_by(5000) {
            write(
                &client,
                (first..first + 5000).map(|it| (account(it), Some(BALANCE.to_string()))),
            )
            .await;
        }
        loaded = accounts;
        fill_the_window(&client, &*open(&cluster.store.url()).await).await;

        // The backup uses a new node, so that the node's peak memory comes from the backup.
        cluster.nodes.truncate(1);
        cluster.nodes.push(Server::start("node", &cluster.store.url(), &flags).await);
        let file = format!("{}/{accounts}.backup", folder.path().display());
        let (made, stop) = (Arc::<AtomicUsize>::default(), Arc::<AtomicBool>::default());
        let load = [(); 4]
            .map(|()| tokio::spawn(transfer(client.clone(), accounts, made.clone(), stop.clone())));
        eventually("the transfers start", async || made.load(SeqCst) > 20).await;
        let (before, backup) =
            (made.load(SeqCst), peak(on(&cluster.nodes[1], &["backup", &file])).await);
        let during = made.load(SeqCst) - before;
        stop.store(true, SeqCst);
        futures::future::try_join_all(load).await.unwrap();
        assert!(during > 0);

        let mut these = vec![("backup", backup), ("its node", cluster.nodes[1].process.memory().1)];
        let mut targets = vec![("restore to Postgres", postgres.url())];
        if cfg!(feature = "rocksdb") {
            targets.push(("restore to RocksDB", format!("rocksdb:{file}.rocksdb")));
        }
        let namespace = format!("--namespace=n{accounts}");
        for (what, url) in targets {
            these.push((
                what,
                peak(ordino(&["restore", &file, "--repository", &url, &namespace])).await,
            ));
            let restored = [Server::start("serve", &url, &[&namespace]).await];
            assert_eq!(
                audit(&connect(&restored).await).await,
                (accounts, BALANCE * accounts as i64)
            );
        }
        println!(
            "{accounts} keys, {during} transfers during the backup; peaks in MiB: {these:.1?}"
        );
        peaks.push(these);
    }
    for ((what, small), (_, large)) in peaks[0].iter().zip(&peaks[1]) {
        assert!(*large < small + 12.0, "the peak of {what} grew from {small} to {large} MiB");
    }
}

/// Makes a backup of 3,000 keys. Returns its path, and what `export` prints for those keys.
async fn small_backup(folder: &TempDir) -> (String, String) {
    let servers = [Server::start("serve", "memory:", &[]).await];
    let client = connect(&servers).await;
    let value = |n: usize| Some(vec![n as u8; if n == 7 { 2 << 20 } else { n % 50 }]);
    write(&client, (0..3001).map(|n: usize| (n.to_be_bytes(), value(n)))).await;
    write(&client, [(9usize.to_be_bytes(), None::<&str>)]).await;
    let file = format!("{}/backup", folder.path().display());
    assert_eq!(succeeds(on(&servers[0], &["backup", &file])), "backed up 3000 keys at version 2\n");
    fails(on(&servers[0], &["backup", &file]), "it exists; pass --force");
    succeeds(on(&servers[0], &["backup", &file, "--force"]));
    (file, succeeds(on(&servers[0], &["export"])))
}

async fn dump(repository: &dyn Repository) -> impl PartialEq + use<> {
    let read =
        Space::ALL.iter().fold(Read::default(), |read, space| read.scan(space.scan(100_000)));
    repository.read(read).await.unwrap()
}

macro_rules! tests {
    ($store:ident) => {
        crate::support::async_tests!($store: only_a_whole_file_restores_and_only_into_an_empty_store);
    };
}
for_each_store!(tests);

async fn only_a_whole_file_restores_and_only_into_an_empty_store(store: Store) {
    let folder = TempDir::new().unwrap();
    let ((file, exported), url) = (small_backup(&folder).await, store.url());
    let (whole, repository) = (fs::read(&file).unwrap(), open(&url).await);
    let (restore, empty) =
        (|file| ordino(&["restore", file, "--repository", &url]), dump(&*repository).await);

    let mut flipped = whole.clone();
    flipped[whole.len() - 100] ^= 1;
    for (bad, why) in [
        (&whole[..whole.len() - 1], "cut short"),
        (&whole[..whole.len() / 2], "cut short"),
        (&flipped, "damaged"),
        (&whole.repeat(2), "past its end"),
        (exported.as_bytes(), "not an Ordino backup"),
        (b"", "not an Ordino backup"),
    ] {
        let (succeeded, _, error) = piped(restore("-"), bad);
        assert!(!succeeded && error.contains(why) && dump(&*repository).await == empty, "{error}");
    }

    // Simulate an earlier restore that was interrupted after it had loaded a key that this backup lacks.
    let mut interrupted = Restore::start(Arc::clone(&repository), Version(5)).await.unwrap();
    interrupted.load(vec![Entry::plain(b"stray", "".into(), Version(5))]).await.unwrap();
    for role in ["serve", "node", "sequencer"] {
        fails(
            ordino(&[role, "--repository", &url, "--listen", "127.0.0.1:0"]),
            "a restore into this repository has not finished",
        );
    }
    assert!(succeeds(restore(&file)).starts_with("restored 3000 keys at version 2, from 20"));
    assert_eq!(interrupted.finish().await.unwrap_err().kind(), ErrorKind::Aborted);

    let restored = dump(&*repository).await;
    fails(restore(&file), "the target holds data");
    assert!(dump(&*repository).await == restored);
    let server = Server::start("serve", &url, &[]).await;
    assert!(succeeds(on(&server, &["export"])) == exported);
    assert_eq!(succeeds(on(&server, &["put", "next", ""])), "committed at version 3\n");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_running_cluster_that_has_never_had_a_key_can_be_restored_into() {
    let (folder, cluster) = (TempDir::new().unwrap(), Cluster::start(Store::redis(), 2, &[]).await);
    let (file, exported) = small_backup(&folder).await;
    succeeds(ordino(&["restore", &file, "--repository", &cluster.store.url()]));
    for node in &cluster.nodes {
        assert!(succeeds(on(node, &["export"])) == exported);
    }
    succeeds(on(&cluster.nodes[0], &["put", "and", "commits"]));
}

#[tokio::test(start_paused = true)]
async fn a_backup_holds_the_horizon_only_while_it_makes_progress() {
    let (store, mut options) = (open("memory:").await, Options::default());
    options.history = Duration::from_nanos(1);
    let parts = Parts::new(Arc::clone(&store), true, &options).await.unwrap();
    let tuning = Tuning { page_rows: 1, ..Tuning::default() };
    let node = Node::assemble(Parts { tuning, ..parts }, options).await.unwrap();
    let fill =
        async |value| node.transact(async |txn| (0..9).try_for_each(|n| txn.put([n], value))).await;
    fill("old").await.unwrap();

    let mut backup = node.backup().await.unwrap();
    fill("new").await.unwrap();
    for key in 0..4 {
        sleep(Duration::from_secs(40)).await;
        let entry = Entry::plain(&[key], "old".into(), Version(1));
        assert_eq!(backup.next_page().await.unwrap().unwrap(), [entry]);
    }
    assert_eq!(node.status().await.unwrap().backups, 1);
    sleep(Duration::from_secs(70)).await;
    let status = node.status().await.unwrap();
    assert!(status.backups == 0 && status.index.horizon > backup.point().version);
    assert!(backup.next_page().await.unwrap_err().to_string().contains("no longer retained"));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_backup_that_fails_or_is_interrupted_leaves_no_file_and_no_pin() {
    let (folder, mut cluster) =
        (TempDir::new().unwrap(), Cluster::start(Store::redis(), 1, &[]).await);
    let (client, repository) = (connect(&cluster.nodes).await, open(&cluster.store.url()).await);
    for part in 0..4 {
        write(&client, (0..25).map(|n| ([part, n], Some(vec![0; 1 << 20])))).await;
    }
    indexed(&*repository).await;
    let pins = async || {
        repository.read(Read::default().scan(BackupPin::scan())).await.unwrap().pages.remove(0).rows
    };
    let file = format!("{}/backup", folder.path().display());

    for why in ["no longer retained", "interrupted", "no backup was made"] {
        let mut backup = Process::spawn(on(&cluster.nodes[0], &["backup", &file]));
        while pins().await.is_empty() {
            assert!(backup.is_running());
        }
        backup.pause();
        match why {
            "no longer retained" => {
                let mut lapse = ordino_repository::Write::default();
                lapse.delete(Space::Meta.key(pins().await[0].0.clone()));
                let _ = repository.write(lapse).await.unwrap();
                // Wait until the pin's next renewal is due.
                sleep(Duration::from_millis(1100)).await;
            }
            "interrupted" => backup.signal(rustix::process::Signal::INT),
            _ => cluster.nodes[0].process.kill(),
        }
        backup.resume();
        assert!(!backup.wait().success() && backup.output().contains(why), "{}", backup.output());
        assert_eq!(fs::read_dir(folder.path()).unwrap().count(), 0);
        if cluster.nodes[0].process.is_running() {
            eventually("its pin is deleted", async || pins().await.is_empty()).await;
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_restore_outlasts_lost_answers_but_not_lost_writes() {
    let store = Store::redis();
    let (proxy, direct) = (Proxy::to(store.port()).await, open(&store.url()).await);
    let through = open(&store.url_through(proxy.port)).await;
    let entry = |key: &'static str| vec![Entry::plain(key.as_bytes(), "value".into(), Version(5))];

    let mut forgotten = Restore::start(Arc::clone(&through), Version(5)).await.unwrap();
    let mut failover = ordino_repository::Write::default();
    let claim =
        direct.read(Read::default().get(Space::Meta.key("format"))).await.unwrap().values.remove(0);
    failover.put(Space::Meta.key("format"), claim.unwrap()).delete(Space::Current.key("ua"));
    forgotten.load(entry("a")).await.unwrap();
    let _ = direct.write(failover).await.unwrap();
    assert!(forgotten.finish().await.unwrap_err().to_string().contains("has lost writes"));

    let mut restore = Restore::start(through, Version(5)).await.unwrap();
    proxy.plan(Cut::BeforeReply(1));
    restore.load(entry("b")).await.unwrap();
    proxy.plan(Cut::BeforeReply(1));
    restore.finish().await.unwrap();
    assert_eq!(
        succeeds(on(&Server::start("serve", &store.url(), &[]).await, &["scan"])),
        "b\tvalue\n"
    );
}

#[tokio::test]
async fn verify_needs_no_cluster_and_finds_any_damage() {
    let (node, folder) = (Server::start("serve", "memory:", &[]).await, TempDir::new().unwrap());
    node.client().put("key", "value").await.unwrap();
    let file = folder.path().join("backup").display().to_string();
    succeeds(on(&node, &["backup", &file]));
    drop(node);
    let printed = succeeds(ordino(&["backup", "--verify", &file]));
    assert!(printed.starts_with("the backup is whole, and holds 1 key at version 1"), "{printed}");

    let whole = std::fs::read(&file).unwrap();
    let verify = |bytes: &[u8]| piped(ordino(&["backup", "--verify", "-"]), bytes).0;
    assert!(verify(&whole) && !verify(&[&whole[..], b"\0"].concat()));
    for place in (0..whole.len()).step_by(5) {
        let mut damaged = whole.clone();
        damaged[place] ^= 0x40;
        assert!(!verify(&damaged) && !verify(&whole[..place]), "byte {place}");
    }
    assert_eq!(std::fs::read(&file).unwrap(), whole);
}
