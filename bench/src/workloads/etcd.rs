//! The same client of etcd's API, on etcd and on Ordino. Both sync every write.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use futures::future::try_join_all;
use ordino_tests::etcd::request_op::Request;
use ordino_tests::etcd::*;
use tokio::sync::mpsc;
use tokio::task::JoinSet;
use tokio::time::sleep;

use super::Run;
use crate::measure::Worker;
use crate::report::Report;
use crate::systems::etcd::Etcd;

/// The keys that exist at the start. They are all in the list.
const KEYS: usize = 10_000;
const VALUE: [u8; 256] = [b'v'; 256];
const CONNECTIONS: usize = 4;
const WATCHERS: usize = 1000;

pub async fn run(run: &Run<'_>, clients: usize) -> Result<Vec<Report>> {
    let ordino = Etcd::start_ordino(&run.url, run.options.clone()).await?;
    let mut reports = measure(run, ("ordino", &ordino), clients).await?;
    ordino.remove().await?;
    if run.peers {
        reports.extend(measure(run, ("etcd", &Etcd::start()?), clients).await?);
    }
    Ok(reports)
}

fn key(number: usize) -> String {
    format!("key/{number:08}")
}

async fn measure(
    run: &Run<'_>,
    (name, server): (&str, &Etcd),
    clients: usize,
) -> Result<Vec<Report>> {
    let connections = Vec::from_iter((0..CONNECTIONS).map(|_| EtcdClient::new(&server.address)));
    connections[0].load((0..KEYS).map(key), &VALUE).await?;
    let mut reports = Vec::new();
    for (workload, count, call) in [
        ("etcd-get", clients, Call::Get),
        ("etcd-list", 1, Call::List { page: 0 }),
        ("etcd-list-paged", 1, Call::List { page: 500 }),
        ("etcd-put", clients, Call::Put),
        ("etcd-put-new", clients, Call::PutNew),
        ("etcd-cas", clients, Call::Swap { revision: 0 }),
        ("etcd-put-alone", 1, Call::Put),
        ("etcd-put-one-key", clients, Call::PutOneKey),
    ] {
        let worker = |number: usize| Client {
            client: connections[number % CONNECTIONS].clone(),
            own_key: format!("own/{number}"),
            call,
        };
        server.settle().await?;
        reports.push(
            run.measure((workload, name), server, &mut (0..count).map(worker).collect()).await?,
        );
    }
    for (workload, streams) in [("etcd-watch", 10), ("etcd-watch-streams", WATCHERS)] {
        let mut announcers = vec![Announcer::start(&connections, streams).await?];
        reports.push(run.measure((workload, name), server, &mut announcers).await?);
        announcers.remove(0).stop().await;
    }
    Ok(reports)
}

#[derive(Clone, Copy)]
enum Call {
    /// A linearizable read of a random key.
    Get,
    /// A read of all the keys at one revision, with this many in a page.
    List {
        page: i64,
    },
    Put,
    PutNew,
    PutOneKey,
    /// A compare-and-swap of the client's own key, as Kubernetes makes it.
    Swap {
        revision: i64,
    },
}

struct Client {
    client: EtcdClient,
    own_key: String,
    call: Call,
}

impl Worker for Client {
    fn blocks(&self) -> bool {
        false
    }

    async fn transact(&mut self) -> Result<u64> {
        let (client, any_key) = (&self.client, key(rand::random_range(0..KEYS)));
        match &mut self.call {
            Call::Get => ensure!(client.get(&any_key).await?.is_some(), "a key is missing"),
            Call::List { page } => list_all(client, *page).await?,
            Call::Put => _ = client.put(&any_key, VALUE).await?,
            Call::PutNew => {
                _ = client.put(&format!("new/{:016x}", rand::random::<u64>()), VALUE).await?
            }
            Call::PutOneKey => _ = client.put("hot", VALUE).await?,
            Call::Swap { revision: last } => {
                let swap = TxnRequest {
                    compare: vec![modified_at(&self.own_key, *last)],
                    success: operations([Request::RequestPut(put(&self.own_key, VALUE))]),
                    failure: operations([Request::RequestRange(get(&self.own_key))]),
                };
                let swapped = client.txn(swap).await?;
                ensure!(swapped.succeeded, "a swap has failed");
                *last = revision(swapped.header);
            }
        }
        Ok(0)
    }
}

async fn list_all(client: &EtcdClient, limit: i64) -> Result<()> {
    let (mut request, mut listed) = (RangeRequest { limit, ..list("key/") }, 0);
    while listed < KEYS {
        let page = client.range(request.clone()).await?;
        ensure!(page.count as usize == KEYS - listed, "a count is wrong");
        let last = &page.kvs.last().context("a page is empty")?.key;
        (request.key, request.revision) =
            ([&last[..], &[0]].concat().into(), revision(page.header));
        listed += page.kvs.len();
    }
    Ok(())
}

/// Puts a key, and waits until every watcher of the key has its event.
struct Announcer {
    client: EtcdClient,
    /// Each stream reports a revision once all its watchers have it.
    delivered: mpsc::UnboundedReceiver<i64>,
    streams: JoinSet<()>,
}

impl Announcer {
    async fn start(connections: &[EtcdClient], count: usize) -> Result<Self> {
        let ((report, delivered), mut streams, each) =
            (mpsc::unbounded_channel(), JoinSet::new(), WATCHERS / count);
        let open =
            |number: usize| connections[number % CONNECTIONS].watch(watch(get("watched"), 0));
        for mut stream in try_join_all((0..count).map(open)).await? {
            (1..each).for_each(|_| stream.create(watch(get("watched"), 0)));
            for _ in 0..each {
                let created = stream.next().await;
                ensure!(created.created && !created.canceled, "{created:?}");
            }
            let report = report.clone();
            streams.spawn(async move {
                for seen in 1.. {
                    let Ok(Some(response)) = stream.responses.message().await else { return };
                    if seen % each == 0 {
                        let _ = report.send(
                            response
                                .events
                                .iter()
                                .flat_map(|it| &it.kv)
                                .map(|it| it.mod_revision)
                                .sum(),
                        );
                    }
                }
            });
        }
        Ok(Self { client: connections[0].clone(), delivered, streams })
    }

    /// Closes the streams, and waits for the server to notice.
    async fn stop(mut self) {
        self.streams.shutdown().await;
        sleep(Duration::from_millis(300)).await;
    }
}

impl Worker for Announcer {
    fn blocks(&self) -> bool {
        false
    }

    async fn transact(&mut self) -> Result<u64> {
        let written = self.client.put("watched", VALUE).await?;
        for _ in 0..self.streams.len() {
            ensure!(self.delivered.recv().await == Some(written), "an event is missing");
        }
        Ok(0)
    }
}
