//! Sends the same random requests to a real etcd and to two nodes of Ordino. The answers must agree once Ordino's
//! revisions are ranked. `ETCD_SEEDS=0..100` picks the seeds.

use std::collections::BTreeMap;
use std::convert::identity;
use std::fmt::Debug;
use std::process::Command;

use rand::prelude::*;
use tonic::{Code, Status};

use super::random::{LEASES, Requests};
use super::ranks::{Ranks, normalize, normalize_header, normalize_key};
use crate::support::etcd::request_op::Request;
use crate::support::etcd::response_op::Response;
use crate::support::etcd::*;
use crate::support::{Client, Cluster, Store, WITH_ETCD, eventually};

const STEPS: usize = 700;

#[tokio::test(flavor = "multi_thread")]
async fn ordino_answers_as_etcd_does() {
    let seeds = std::env::var("ETCD_SEEDS").unwrap_or("0..6".into());
    let (first, end) = seeds.split_once("..").unwrap();
    let mut seen = BTreeMap::new();
    for seed in first.parse().unwrap()..end.parse().unwrap() {
        println!("seed {seed}");
        let store = if seed % 3 == 0 { Store::postgres() } else { Store::redis() };
        let cache = if seed % 2 == 0 { "--cache-size=256MiB" } else { "--cache-size=1KiB" };
        let (etcd, cluster) =
            (RealEtcd::start(&[]), Cluster::start(store, 2, &[WITH_ETCD, cache]).await);
        let mut twins = Twins::new(seed, &etcd, &cluster, &mut seen).await;
        for _ in 0..STEPS {
            twins.step().await;
        }
        twins.let_a_lease_expire().await;
        twins.compare_events().await;
        assert!(twins.ranks.has_gaps());
    }
    println!("{seen:#?}");
    let errors = [
        "compacted",
        "future revision",
        "key is not",
        "key not found",
        "value is",
        "lease is",
        "duplicate key",
    ];
    let others = [
        "too many operations",
        "lease not found",
        "already exists",
        "too large lease",
        "events",
        "watch compacted",
        "watch refused",
    ];
    for wanted in errors.iter().chain(&others) {
        assert!(seen.keys().any(|it| it.contains(wanted)), "no run had: {wanted}");
    }
}

/// A stream of watchers on one server, and the events that it has delivered to each.
struct Watched {
    stream: WatchStream,
    events: BTreeMap<i64, Vec<Event>>,
}

impl Watched {
    /// Reads one response, and returns it unless it has events.
    async fn read(&mut self) -> Option<WatchResponse> {
        let response = self.stream.next().await;
        if response.events.is_empty() {
            return Some(response);
        }
        self.events.entry(response.watch_id).or_default().extend(response.events);
        None
    }

    async fn next_answer(&mut self) -> WatchResponse {
        loop {
            if let Some(answer) = self.read().await {
                return answer;
            }
        }
    }

    async fn read_until(&mut self, id: i64, is_done: impl Fn(&[Event]) -> bool) -> Vec<Event> {
        while !is_done(self.events.entry(id).or_default()) {
            assert_eq!(self.read().await, None);
        }
        self.events[&id].clone()
    }
}

struct Twins<'a> {
    requests: Requests,
    etcd: EtcdClient,
    etcd_address: String,
    nodes: [EtcdClient; 2],
    native: Client,
    ranks: Ranks,
    compacted: i64,
    /// etcd's stream, and then Ordino's. Watcher 0 has every key from the start.
    watched: [Watched; 2],
    /// Each watcher by its id, with the revision at which it starts.
    watchers: BTreeMap<i64, WatchCreateRequest>,
    seen: &'a mut BTreeMap<String, usize>,
}

type Outcome<T> = Result<T, (Code, String)>;

fn outcome<T>(result: Result<tonic::Response<T>, Status>) -> Outcome<T> {
    result
        .map(tonic::Response::into_inner)
        .map_err(|status| (status.code(), status.message().into()))
}

async fn call(client: &EtcdClient, request: Request) -> Outcome<Response> {
    let mut kv = client.kv();
    match request {
        Request::RequestRange(it) => outcome(kv.range(it).await).map(Response::ResponseRange),
        Request::RequestPut(it) => outcome(kv.put(it).await).map(Response::ResponsePut),
        Request::RequestDeleteRange(it) => {
            outcome(kv.delete_range(it).await).map(Response::ResponseDeleteRange)
        }
        Request::RequestTxn(it) => outcome(kv.txn(it).await).map(Response::ResponseTxn),
    }
}

impl<'a> Twins<'a> {
    async fn new(
        seed: u64,
        etcd: &RealEtcd,
        cluster: &Cluster,
        seen: &'a mut BTreeMap<String, usize>,
    ) -> Self {
        let etcd_address = etcd.address.clone();
        let (etcd, nodes) = (etcd.client(), [0, 1].map(|index| cluster.nodes[index].etcd()));
        let everything =
            WatchCreateRequest { key: bytes([0]), range_end: bytes([0]), ..Default::default() };
        let open = async |client: &EtcdClient| {
            let mut stream = client.watch(everything.clone()).await.unwrap();
            assert_eq!(revision(stream.next().await.header), 1, "an empty store is at revision 1");
            Watched { stream, events: BTreeMap::new() }
        };
        Self {
            requests: Requests { rng: SmallRng::seed_from_u64(seed), current: 1 },
            watched: [open(&etcd).await, open(&nodes[0]).await],
            watchers: [(0, everything)].into(),
            etcd,
            etcd_address,
            nodes,
            native: cluster.client(0),
            ranks: Ranks::new(),
            compacted: -1,
            seen,
        }
    }

    fn count(&mut self, what: &str, times: usize) {
        self.seen
            .extend((times > 0).then(|| (what.into(), self.seen.get(what).unwrap_or(&0) + times)));
    }

    #[track_caller]
    fn agree<T: Debug + PartialEq>(
        &mut self,
        request: impl Debug,
        theirs: &Outcome<T>,
        ours: &Outcome<T>,
    ) {
        assert!(theirs == ours, "to {request:#?}\netcd says {theirs:#?}\nOrdino says {ours:#?}");
        self.count(theirs.as_ref().map_or_else(|(_, message)| &**message, |_| "answers"), 1);
    }

    async fn step(&mut self) {
        let random = &mut self.requests;
        random.current = self.ranks.current();
        let request = match random.rng.random_range(0..100) {
            0..22 => Request::RequestRange(random.range()),
            22..40 => Request::RequestPut(random.put()),
            40..44 => Request::RequestDeleteRange(random.delete(true)),
            44..76 => Request::RequestTxn(random.txn(0)),
            76..88 => return self.use_a_lease().await,
            88..90 => return self.compact().await,
            90..94 => return self.create_a_watcher().await,
            94..96 => return self.cancel_a_watcher().await,
            // A commit on the node's own port leaves a gap in the revisions.
            _ => return assert!(self.native.put("a", "native").await.is_ok()),
        };
        self.execute(request).await;
    }

    async fn execute(&mut self, request: Request) {
        let (mut translated, node) = (request.clone(), self.requests.pick(&self.nodes));
        self.ranks.request_for_ordino(&mut translated, &mut self.requests.rng);
        let (mut theirs, mut ours) =
            tokio::join!(call(&self.etcd, request.clone()), call(&node, translated));
        if let Ok(response) = &mut ours {
            self.ranks.note(match response {
                Response::ResponseRange(it) => it.header,
                Response::ResponsePut(it) => it.header,
                Response::ResponseDeleteRange(it) => it.header,
                Response::ResponseTxn(it) => it.header,
            });
            normalize(response, &|revision| self.ranks.rank(revision));
        }
        theirs.iter_mut().for_each(|response| normalize(response, &identity));
        self.agree(request, &theirs, &ours);
    }

    /// Makes a call whose only revision is in its header. `call` gets a client, and whether the server is Ordino.
    async fn both<T: Debug + PartialEq>(
        &mut self,
        what: impl Debug,
        header: impl Fn(&mut T) -> &mut Option<ResponseHeader>,
        call: impl AsyncFn(&EtcdClient, bool) -> Outcome<T>,
    ) -> bool {
        let node = self.requests.pick(&self.nodes);
        let (mut theirs, mut ours) = (call(&self.etcd, false).await, call(&node, true).await);
        if let Ok(response) = &mut ours {
            self.ranks.note(*header(response));
            normalize_header(header(response), &|revision| self.ranks.rank(revision));
        }
        theirs.iter_mut().for_each(|response| normalize_header(header(response), &identity));
        self.agree(what, &theirs, &ours);
        ours.is_ok()
    }

    async fn use_a_lease(&mut self) {
        let (id, ttl) = (
            self.requests.pick(&LEASES),
            self.requests.pick(&[1000, 5000, 9_000_000_000, 9_000_000_001]),
        );
        let kind = self.requests.rng.random_range(0..10);
        match kind {
            0..4 => self.grant(id, ttl).await,
            4 => {
                let revoke = async |it: &EtcdClient, _| {
                    outcome(it.leases().lease_revoke(LeaseRevokeRequest { id }).await)
                };
                self.both(("revoke", id), |it: &mut LeaseRevokeResponse| &mut it.header, revoke)
                    .await
            }
            5 | 6 => {
                let renew = async |it: &EtcdClient, _| Ok(it.keep_alive(id).await.unwrap());
                self.both(
                    ("keep alive", id),
                    |it: &mut LeaseKeepAliveResponse| &mut it.header,
                    renew,
                )
                .await
            }
            7 | 8 => {
                let describe = async |it: &EtcdClient, _| {
                    let mut found = it.time_to_live(id).await.unwrap();
                    found.keys.sort();
                    // The time that is left depends on when each server was asked.
                    let is_nearly_whole =
                        (found.granted_ttl - 300..found.granted_ttl).contains(&found.ttl);
                    Ok(LeaseTimeToLiveResponse {
                        ttl: if is_nearly_whole && found.ttl > 0 { 1 } else { found.ttl },
                        ..found
                    })
                };
                self.both(
                    ("time to live", id),
                    |it: &mut LeaseTimeToLiveResponse| &mut it.header,
                    describe,
                )
                .await
            }
            _ => {
                let list = async |it: &EtcdClient, _| {
                    let mut found = outcome(it.leases().lease_leases(LeaseLeasesRequest {}).await)?;
                    found.leases.sort_by_key(|lease| lease.id);
                    Ok(found)
                };
                self.both("leases", |it: &mut LeaseLeasesResponse| &mut it.header, list).await
            }
        };
    }

    async fn grant(&mut self, id: i64, ttl: i64) -> bool {
        let grant = async |it: &EtcdClient, _| {
            outcome(it.leases().lease_grant(LeaseGrantRequest { ttl, id }).await)
        };
        self.both(("grant", id, ttl), |it: &mut LeaseGrantResponse| &mut it.header, grant).await
    }

    async fn let_a_lease_expire(&mut self) {
        assert!(self.grant(77, 4).await);
        let puts = ["b", "a"]
            .map(|key| Request::RequestPut(PutRequest { lease: 77, ..put(key, "short") }));
        self.execute(Request::RequestTxn(all(puts))).await;
        for client in [&self.etcd, &self.nodes[0]] {
            eventually("the lease expires", async || client.get("a").await.unwrap().is_none())
                .await;
        }
        self.execute(Request::RequestRange(get("b"))).await;
    }

    async fn compact(&mut self) {
        // etcd looks up previous values late, and finds none that have been compacted meanwhile.
        self.compare_events().await;
        // etcd catches a watcher of the past up within 100 ms. Until then a compaction cancels the watcher, even if
        // there are no events for it.
        let is_behind = self.etcd_has_slow_watchers();
        self.count("waits for etcd's watchers", is_behind.into());
        eventually("etcd's watchers catch up", async || !self.etcd_has_slow_watchers()).await;
        let rank = self.requests.revision();
        let revision = self.ranks.to_ordino(rank);
        let compact = async |it: &EtcdClient, is_ordino| {
            outcome(
                it.kv()
                    .compact(CompactionRequest {
                        revision: if is_ordino { revision } else { rank },
                        physical: true,
                    })
                    .await,
            )
        };
        if self.both(("compact", rank), |it: &mut CompactionResponse| &mut it.header, compact).await
        {
            self.compacted = rank;
        }
    }

    fn etcd_has_slow_watchers(&self) -> bool {
        let url = format!("http://{}/metrics", self.etcd_address);
        let metrics = Command::new("curl").args(["-s", &url]).output().unwrap().stdout;
        let metrics = String::from_utf8(metrics).unwrap();
        let name = "etcd_debugging_mvcc_slow_watcher_total ";
        let count = metrics.lines().find_map(|line| line.strip_prefix(name));
        count.unwrap().parse::<f64>().unwrap() > 0.0
    }

    /// Reads the next response of each stream that has no events, and returns etcd's.
    async fn agree_on_answer(&mut self, what: impl Debug) -> WatchResponse {
        let (mut theirs, mut ours) =
            (self.watched[0].next_answer().await, self.watched[1].next_answer().await);
        ours.compact_revision = self.ranks.rank(ours.compact_revision);
        normalize_header(&mut ours.header, &|revision| self.ranks.rank(revision));
        normalize_header(&mut theirs.header, &identity);
        if theirs.compact_revision != 0 {
            (theirs.header, ours.header) = (None, None);
        }
        self.agree(what, &Ok(theirs.clone()), &Ok(ours));
        theirs
    }

    async fn create_a_watcher(&mut self) {
        let mut request = self.requests.watch(self.compacted);
        self.watched[0].stream.create(request.clone());
        let start_revision = self.ranks.to_ordino(request.start_revision);
        self.watched[1].stream.create(WatchCreateRequest { start_revision, ..request.clone() });
        let created = self.agree_on_answer(&request).await;
        if created.canceled {
            return self.count("watch refused", 1);
        }
        if (1..self.compacted).contains(&request.start_revision) {
            assert!(self.agree_on_answer(&request).await.canceled);
            // etcd keeps the id until the client cancels the watcher too.
            self.watched[0].stream.cancel(created.watch_id);
            self.watched[0].next_answer().await;
            return self.count("watch compacted", 1);
        }
        if request.start_revision == 0 {
            request.start_revision = self.ranks.current() + 1;
        }
        self.watchers.insert(created.watch_id, request);
    }

    async fn cancel_a_watcher(&mut self) {
        let Some(id) = self.watchers.keys().copied().skip(1).choose(&mut self.requests.rng) else {
            return;
        };
        self.compare_events().await;
        self.watched.iter().for_each(|it| it.stream.cancel(id));
        assert!(self.agree_on_answer(("cancel", id)).await.canceled);
        let [theirs, ours] = self.watched.each_mut().map(|it| it.events.remove(&id).unwrap().len());
        assert_eq!(theirs, ours);
        self.watchers.remove(&id);
    }

    /// Waits until every watcher has as many events as etcd's watcher of all keys has for it, and compares them.
    async fn compare_events(&mut self) {
        let current = self.ranks.current();
        let last =
            |events: &[Event]| events.last().map_or(1, |it| it.kv.as_ref().unwrap().mod_revision);
        let all = self.watched[0].read_until(0, |events| last(events) == current).await;
        for (id, request) in self.watchers.clone() {
            let count = all.iter().filter(|event| concerns(&request, event)).count();
            let theirs = self.watched[0].read_until(id, |events| events.len() >= count).await;
            let mut ours = self.watched[1].read_until(id, |events| events.len() >= count).await;
            for kv in
                ours.iter_mut().flat_map(|event| event.kv.iter_mut().chain(&mut event.prev_kv))
            {
                normalize_key(kv, &|revision| self.ranks.rank(revision));
            }
            self.agree(&request, &Ok(theirs), &Ok(ours));
            self.count("events", count);
        }
    }
}

fn concerns(watch: &WatchCreateRequest, event: &Event) -> bool {
    let KeyValue { key, mod_revision, .. } = event.kv.as_ref().unwrap();
    let is_inside = match &watch.range_end[..] {
        [] => *key == watch.key,
        [0] => *key >= watch.key,
        _ => (&watch.key..&watch.range_end).contains(&key),
    };
    is_inside && *mod_revision >= watch.start_revision && !watch.filters.contains(&event.r#type)
}
