//! Tests the link to a sequencer with a slow network, a slow store, and a temporary directory
//! that gets deleted.

use std::time::Duration;

use tokio::time::sleep;

use crate::support::{Cluster, Process, Proxy, Server, Store, free_port, open, ordino, progress};

/// Starts a node, and a sequencer with a proxy on each of its ports. Does not wait for the node to serve.
async fn behind_proxies(store: &Store, prepare: impl Fn(&Proxy)) -> (Server, Server, [Proxy; 2]) {
    let front = free_port();
    let sequencer =
        Server::spawn("sequencer", &store.url(), &["--advertise", &format!("127.0.0.1:{front}")]);
    let proxies =
        [Proxy::on(front, sequencer.port).await, Proxy::on(front + 1, sequencer.port + 1).await];
    proxies.iter().for_each(prepare);
    (Server::spawn("node", &store.url(), &["--timeout", "60s"]), sequencer, proxies)
}

fn connections(node: &Server) -> usize {
    node.process.output().matches("following the sequencer").count()
}

#[tokio::test(flavor = "multi_thread")]
async fn the_link_connects_over_a_long_round_trip() {
    for milliseconds in [150, 600] {
        let store = Store::redis();
        let (mut node, _sequencer, _proxies) =
            behind_proxies(&store, |proxy| proxy.delay(Duration::from_millis(milliseconds))).await;
        node.serving().await;
        node.client().put("k", "1").await.unwrap();
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_message_that_takes_seconds_to_arrive_does_not_break_the_link() {
    let store = Store::redis();
    let (mut node, _sequencer, [_requests, publications]) = behind_proxies(&store, |_| {}).await;
    node.serving().await;
    let before = connections(&node);
    publications.throttle(500e3);
    let writes = (0..2000).map(|number| (format!("{number:01000}"), String::new()));
    node.client().begin().await.unwrap().commit_with(writes).await.unwrap();
    sleep(Duration::from_secs(5)).await;
    assert_eq!(connections(&node), before, "{}", node.process.output());
}

#[tokio::test(flavor = "multi_thread")]
async fn the_link_and_the_lead_hold_while_syncs_take_seconds() {
    let mut cluster = Cluster::start(Store::postgres(), 1, &["--timeout", "60s"]).await;
    cluster.add_standby();
    let (repository, Store::Postgres(postgres)) =
        (open(&cluster.store.url()).await, &cluster.store)
    else {
        unreachable!()
    };
    postgres.sql(
        "CREATE FUNCTION slow() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN PERFORM pg_sleep(2.5); RETURN NULL; END $$;
         CREATE CONSTRAINT TRIGGER slow AFTER UPDATE ON ordino.ordino_rows INITIALLY DEFERRED
           FOR EACH ROW WHEN (NEW.key = 'head') EXECUTE FUNCTION slow()",
    );
    let state = async || (progress(&*repository).await.0.epoch, connections(&cluster.nodes[0]));
    let before = state().await;
    for value in 0..3 {
        cluster.client(0).put("k", value).await.unwrap();
        assert!(cluster.client(0).is_serving().await);
    }
    assert_eq!(state().await, before);
}

#[tokio::test(flavor = "multi_thread")]
async fn nodes_connect_after_the_temporary_directory_has_been_cleaned() {
    let (store, folder) = (Store::redis(), tempfile::TempDir::new().unwrap());
    let temporary = folder.path().join("tmp");
    std::fs::create_dir(&temporary).unwrap();
    let spawn = |role| {
        let mut command = ordino(&[role, "--listen", "127.0.0.1:0", "--repository", &store.url()]);
        command.env("TMPDIR", &temporary);
        Process::spawn(command)
    };
    let mut sequencer = spawn("sequencer");
    sequencer.wait_for("leading");
    std::fs::remove_dir_all(&temporary).unwrap();
    let mut node = Server::spawn("node", &store.url(), &[]);
    node.serving().await;
    spawn("node").wait_for("following the sequencer");
}
