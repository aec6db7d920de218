//! The tools together with restarts, backups, upgrades and tokens.

use std::time::Duration;

use ordino_client::common::Database;
use ordino_client::{Client, ErrorKind, Execute, Scan};
use ordino_sequencer::format::FormatVersion;
use tempfile::TempDir;
use tokio::time::Instant;

use super::{HOUR, SECOND, assert_fails, read};
use crate::command_line::succeeds;
use crate::support::*;

macro_rules! tests {
    ($store:ident) => {
        async_tests!($store: everything_survives_a_crash_of_every_process);
    };
}
for_each_store!(tests);

/// One of everything, to be checked after the cluster has been replaced.
struct Sample {
    lease: ordino_client::LeaseId,
    fence: ordino_client::Fence,
    claimed: ordino_client::Job,
    request: Execute,
    answer: ordino_client::Executed,
    started: Instant,
}

impl Sample {
    const TTL: Duration = Duration::from_secs(5);

    async fn write(db: &Client) -> Self {
        let (lease, started) = (db.grant_lease(HOUR).await.unwrap(), Instant::now());
        let fence = db.wait_for_lock("lock".into(), lease, HOUR).await.unwrap().unwrap();
        let request = Execute::default()
            .add("count", 7)
            .append("log/", "entry")
            .put_expiring("brief", "", Self::TTL)
            .put_expiring("long", "", HOUR)
            .put_expiring("leased", "", lease)
            .push("jobs", "first")
            .push("jobs", "second")
            .idempotency_key("sample");
        let answer = db.execute(request.clone()).await.unwrap();
        let claimed = db.queue("jobs").claim_for(HOUR, HOUR).await.unwrap().unwrap();
        Self {
            lease,
            fence: ordino_client::Fence::new("lock", fence),
            claimed,
            request,
            answer,
            started,
        }
    }

    async fn check(self, db: &Client) {
        let again = db.execute(self.request).await.unwrap();
        assert!(again.repeated && again.appended == self.answer.appended);
        let entry = db.begin().await.unwrap().get_entry("count").await.unwrap().unwrap();
        assert_eq!((&entry.value[..], entry.version), (&b"7"[..], self.answer.point.version.0));

        assert_eq!(db.queue("jobs").claim(Duration::ZERO).await.unwrap().unwrap().value, "second");
        let work = Execute::default().require(&self.fence).acknowledge(&self.claimed);
        let later = db.execute(work.append("log/", "later")).await.unwrap().appended;
        assert!(later > self.answer.appended);

        eventually("the brief key expires", async || read(db, "brief").await.is_none()).await;
        assert!(self.started.elapsed() >= Self::TTL);
        assert!(read(db, "long").await.is_some() && read(db, "leased").await.is_some());
        db.revoke_lease(self.lease).await.unwrap();
        assert_eq!(read(db, "leased").await, None);
        assert!(db.lock("lock").await.unwrap().fence().version > self.fence.version);
    }
}

async fn everything_survives_a_crash_of_every_process(store: Store) {
    let mut cluster = Cluster::start(store, 2, &[]).await;
    let sample = Sample::write(&connect(&cluster.nodes).await).await;
    cluster.kill();
    cluster.restart().await;
    sample.check(&connect(&cluster.nodes).await).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_backup_keeps_everything() {
    let (source, folder) = (Cluster::start(Store::redis(), 1, &[]).await, TempDir::new().unwrap());
    let sample = Sample::write(&connect(&source.nodes).await).await;
    let (file, target) = (folder.path().join("backup").display().to_string(), Store::postgres());
    succeeds(on(&source.nodes[0], &["backup", &file]));
    succeeds(ordino(&["restore", &file, "--repository", &target.url()]));
    let restored = Cluster::start(target, 1, &[]).await;
    sample.check(&connect(&restored.nodes).await).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_cluster_in_format_1_asks_for_an_upgrade() {
    let store = Store::redis();
    create_cluster(&*open(&store.url()).await, FormatVersion::FIRST).await;
    let cluster = Cluster::start(store, 1, &[]).await;
    let db = connect(&cluster.nodes).await;
    let plain = || Execute::default().put("key", "1");
    let why = "run `ordino upgrade`";
    for request in [
        plain().add("n", 1),
        plain().append("log/", ""),
        plain().put_expiring("hold", "", SECOND),
        plain().push("jobs", ""),
    ] {
        assert_fails(db.execute(request).await, ErrorKind::NeedsUpgrade, why);
    }
    assert_fails(db.lock("lock").await, ErrorKind::NeedsUpgrade, why);
    assert_fails(db.queue("jobs").claim(SECOND).await, ErrorKind::NeedsUpgrade, why);

    // Ranges, versions and idempotency keys need no upgrade.
    let request = plain().if_version("key", 0).count(Scan::all()).idempotency_key("once");
    assert_eq!(db.execute(request.clone()).await.unwrap().counts, [0]);
    succeeds(on(&cluster.nodes[0], &["upgrade"]));
    assert!(db.execute(request).await.unwrap().repeated);
    db.execute(Execute::default().delete_range(Scan::all())).await.unwrap();
    Sample::write(&db).await.check(&db).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_lease_belongs_to_the_token_that_started_it() {
    let tokens = Tokens::default();
    let secrets = ["owner --write=", "stranger --write="].map(|words| tokens.add(words));
    let node = Server::start("serve", "memory:", &[&tokens.flag()]).await;
    let owner = crate::tokens::connect(&node, &secrets[0]).await;
    let stranger = crate::tokens::connect(&node, &secrets[1]).await;
    let lease = owner.grant_lease(HOUR).await.unwrap();
    let attach = |key| Execute::default().put_expiring(key, "", lease);
    Database::execute(&owner, attach("own").push("jobs", "")).await.unwrap();

    let (kind, why) = (ErrorKind::Expired, "another token");
    assert_fails(Database::execute(&stranger, attach("foreign")).await, kind, why);
    assert_fails(stranger.renew_lease(lease).await, kind, why);
    assert_fails(stranger.wait_for_lock("lock".into(), lease, HOUR).await, kind, why);
    assert_fails(stranger.queue("jobs").claim_for(HOUR, lease).await, kind, why);
    stranger.revoke_lease(lease).await.unwrap();
    assert!(read(&owner, "own").await.is_some());
}

#[tokio::test(flavor = "multi_thread")]
async fn a_node_that_hangs_does_not_end_a_lease() {
    let mut cluster = Cluster::start(Store::redis(), 2, &[]).await;
    let (db, healthy) = (connect(&cluster.nodes).await, connect(&cluster.nodes[1..]).await);
    let leases = [db.lease(4 * SECOND).await.unwrap(), db.lease(4 * SECOND).await.unwrap()];
    cluster.nodes[0].process.pause();
    healthy.execute(Execute::default().put_expiring("timer", "", 7 * SECOND)).await.unwrap();
    eventually("the timer expires", async || read(&healthy, "timer").await.is_none()).await;
    for lease in &leases {
        healthy.renew_lease(lease.id()).await.unwrap();
    }
}
