//! One run of the simulation. A cluster with tiny limits goes through a period of faults (the storm), and must
//! then recover in a period without faults (the calm).

use std::cell::Cell;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Once};
use std::time::Duration;

use bytes::Bytes;
use futures::FutureExt;
use ordino_node::internals::{Parts, Tuning};
use ordino_node::{Node, Options, Ordering, Scan};
use ordino_repository::{Read, Space};
use ordino_sequencer::LeaseLength;
use ordino_sequencer::format::internal::QueueKeys;
use ordino_sequencer::format::{FormatVersion, NewCluster};
use ordino_sequencer::host::Host;
use ordino_sequencer::service::Sequencer;
use parking_lot::Mutex;
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;

use crate::client::{Client, ClientNotes};
use crate::data::is_etcds;
use crate::intent::Intent;
use crate::network::Wires;
use crate::process::Process;
use crate::store::{Connection, Disk};
use crate::tools::{IDEMPOTENCY_RETENTION, QUEUE};
use crate::upgrade::run_operator;
use crate::world::{FaultRates, Summary, World};

const STORM: Duration = Duration::from_secs(10);
/// The choices for the `history` setting, in milliseconds.
const HISTORIES: [u64; 3] = [1, 1000, 8000];
/// How long the cluster has, in simulated time, to do each thing that is required of it.
const RECOVERY: Duration = Duration::from_secs(60);

thread_local! {
    /// Whether any task has panicked. The checks run in tasks, and `tokio` swallows a task's panic.
    static PANICKED: Cell<bool> = const { Cell::new(false) };
}

pub fn simulate(seed: u64) -> Summary {
    static HOOK: Once = Once::new();
    HOOK.call_once(|| {
        let print = std::panic::take_hook();
        std::panic::set_hook(Box::new(move |panic| {
            // Only the first panic is printed. It says what went wrong, and later panics follow from it.
            if !PANICKED.replace(true) {
                print(panic);
            }
        }));
    });
    PANICKED.set(false);
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_time()
        .start_paused(true)
        .build()
        .unwrap();
    let summary = runtime.block_on(async {
        let cluster = Arc::new(Cluster::new(seed));
        cluster.storm().await;
        cluster.calm().await;
        cluster.world.summary()
    });
    assert!(!PANICKED.get());
    summary
}

struct Cluster {
    world: Arc<World>,
    disk: Arc<Disk>,
    wires: Wires,
    notes: Arc<Mutex<ClientNotes>>,
    tuning: Tuning,
    options: Options,
    keys: u64,
    /// Whether the cluster is a single process, like `ordino serve` on an embedded store.
    alone: bool,
    /// Whether each node picks its own ordering during the storm. Sequencers run during such a storm too.
    mixed: bool,
    /// Whether the nodes also have clients of the etcd layer.
    has_etcd: bool,
    /// A seat is a place for one node or sequencer. This holds the latest process in each seat, and a client of
    /// its node once the node has joined.
    seats: Mutex<Vec<(Process, Option<Client>)>>,
    storm_over: CancellationToken,
}

impl Cluster {
    fn new(seed: u64) -> Self {
        let world = Arc::new(World::new(seed));
        let tuning = Tuning {
            new_cluster: NewCluster {
                window_bytes: world.pick(&[0, 10_000, 100_000]),
                format: world.pick(&[
                    FormatVersion::FIRST,
                    FormatVersion::FIRST,
                    FormatVersion::NEWEST,
                ]),
            },
            validation_bytes: world.pick(&[0, 30_000, 1 << 20]),
            backlog_bytes: world.pick(&[3000, 1 << 20, 1 << 20]),
            inline_value_bytes: world.pick(&[0, 8, 100]),
            piece_bytes: world.pick(&[1, 20, 1000]),
            fold_writes: world.pick(&[2, 7, 1000]),
            page_rows: world.pick(&[2, 5, 1000]),
            orphan_age: Duration::from_millis(world.pick(&[200, 3000])),
            pin_lease: Duration::from_millis(world.pick(&[2000, 10_000])),
            ..Tuning::default()
        };
        let mut options = Options::default();
        options.cache_bytes = world.pick(&[0, 2500, 8000, 1 << 20]);
        options.history = Duration::from_millis(world.pick(&HISTORIES));
        options.idempotency_retention = IDEMPOTENCY_RETENTION;
        options.timeout = Duration::from_millis(world.pick(&[500, 3000]));
        options.ordering = if world.chance(0.3) { Ordering::Lock } else { Ordering::Sequencer };
        options.lease = Duration::from_millis(world.pick(&[300, 1200, 1200]));
        let alone = world.chance(0.1);
        Self {
            disk: Arc::new(Disk::new(&world)),
            wires: Wires::default(),
            notes: Arc::default(),
            tuning,
            options,
            keys: world.pick(&[4, 16, 60]),
            alone,
            mixed: !alone && world.chance(0.15),
            has_etcd: world.chance(0.4),
            seats: Mutex::default(),
            storm_over: CancellationToken::new(),
            world,
        }
    }

    /// Keeps a process running in one seat. Some time after a process is killed, this starts a replacement.
    async fn keep_process_running(self: Arc<Self>, name: String, is_node: bool) {
        let seat = self.seats.lock().len();
        while is_node || self.has_sequencers() {
            let process = Process::new(&self.world, name.clone());
            let taken = (process.clone(), None);
            match &mut *self.seats.lock() {
                seats if seat == seats.len() => seats.push(taken),
                seats => seats[seat] = taken,
            }
            let repository =
                Arc::new(Connection { disk: Arc::clone(&self.disk), process: process.clone() });
            if is_node {
                process.start(Box::pin(Arc::clone(&self).run_node(
                    seat,
                    process.clone(),
                    repository,
                )));
            } else {
                process
                    .spawn(Box::pin(Arc::clone(&self).run_sequencer(process.clone(), repository)));
            }
            process.killed.cancelled().await;
            sleep(self.world.millis(1..2500)).await;
        }
    }

    fn is_mixed(&self) -> bool {
        self.mixed && !self.storm_over.is_cancelled()
    }

    fn has_sequencers(&self) -> bool {
        self.options.ordering == Ordering::Sequencer || self.is_mixed()
    }

    async fn run_sequencer(self: Arc<Self>, process: Process, repository: Arc<Connection>) {
        let endpoint = self.wires.listen(&process, &process.name);
        let (network, lease) = (self.wires.network(&process), LeaseLength::new(self.options.lease));
        let sequencer = Sequencer::new(repository, Arc::new(process), endpoint, network, false)
            .with_lease(lease.unwrap());
        sequencer.with_new_cluster(self.tuning.new_cluster).run(CancellationToken::new()).await;
    }

    async fn run_node(self: Arc<Self>, seat: usize, process: Process, repository: Arc<Connection>) {
        let mut options = self.options.clone();
        options.name = Some(process.name.clone());
        options.withhold_reads = self.world.chance(0.4);
        if self.world.chance(0.1) {
            options.history = Duration::from_millis(self.world.pick(&HISTORIES));
        }
        if self.is_mixed() {
            options.ordering = self.world.pick(&[Ordering::Sequencer, Ordering::Lock]);
            self.world.count("orderings mixed");
        }
        let has_sequencer = self.alone && options.ordering == Ordering::Sequencer;
        let node = loop {
            let parts = Parts {
                repository: repository.clone(),
                host: Arc::new(process.clone()),
                network: self.wires.network(&process),
                sequencer: has_sequencer.then(|| self.wires.listen(&process, &process.name)),
                alone: self.alone,
                tuning: self.tuning.clone(),
            };
            match Node::assemble(parts, options.clone()).await {
                Ok(node) => {
                    self.world.model.lock().note_join();
                    break node;
                }
                Err(error) => {
                    assert_eq!(error.kind(), ordino_node::ErrorKind::Unavailable, "{error}")
                }
            }
            sleep(Duration::from_millis(50)).await;
        };
        let (world, notes) = (Arc::clone(&self.world), Arc::clone(&self.notes));
        let client = Client { world, notes, node, keys: self.keys, alone: self.alone };
        let writers = (0..3).map(|_| client.clone().run().boxed());
        let etcd = self.has_etcd.then(|| client.clone().run_etcd().boxed());
        for run in writers.chain(etcd).chain([
            client.clone().run_historian().boxed(),
            client.clone().run_tools().boxed(),
            client.clone().run_tools().boxed(),
        ]) {
            let run = self.storm_over.clone().run_until_cancelled_owned(run);
            process.start(Box::pin(async {
                run.await;
            }));
        }
        self.seats.lock()[seat].1 = Some(client);
    }

    fn populate(self: &Arc<Self>) {
        let (nodes, sequencers) =
            if self.alone { (1, 0) } else { (self.world.roll(2..4), self.world.roll(1..4)) };
        for number in 0..nodes + sequencers {
            let name = format!("{} {number}", if number < nodes { "node" } else { "sequencer" });
            tokio::spawn(Arc::clone(self).keep_process_running(name, number < nodes));
        }
    }

    async fn storm(self: &Arc<Self>) {
        let world = &self.world;
        *world.fault_rates.lock() = FaultRates {
            link: world.pick(&[0.0, 0.01, 0.1]),
            store: world.pick(&[0.0, 0.003, 0.03]),
            skip_task: world.pick(&[0.0, 0.3]),
            kill_or_pause: world.pick(&[0.0, 0.0001, 0.0005]),
            panic: world.pick(&[0.0, 0.0, 0.002]),
        };
        self.populate();
        if world.chance(0.6) {
            let cluster = Arc::clone(self);
            let operator = run_operator(Arc::clone(world), move || cluster.seats.lock().clone());
            tokio::spawn(self.storm_over.clone().run_until_cancelled_owned(operator));
        }
        let (lull, rolls_back) = (world.pick(&[700, 3000]), !self.alone && world.chance(0.3));
        while world.elapsed() < STORM {
            sleep(world.millis(1..lull)).await;
            let process = world.pick(&self.seats.lock()).0;
            if world.chance(0.3) {
                world.pick(&self.seats.lock()).0.jump_clock();
            }
            match world.roll(0..7) {
                0 => process.kill(),
                1 | 2 => process.pause(),
                3 => for_a_while(world, move |isolated| process.isolated.store(isolated, SeqCst)),
                4 => {
                    let disk = Arc::clone(&self.disk);
                    for_a_while(world, move |down| disk.down.store(down, SeqCst));
                }
                _ if rolls_back => self.disk.roll_back(),
                _ => {}
            }
        }
        *world.fault_rates.lock() = FaultRates::default();
        self.storm_over.cancel();
        self.seats.lock().iter().for_each(|(process, _)| process.spare());
        world.event("the weather", "clears");
        if self.mixed {
            // The processes restart with a single ordering, on the data that both orderings have written.
            self.seats.lock().iter().for_each(|(process, _)| process.kill());
        }
    }

    async fn calm(&self) {
        // This wait outlasts every pause, outage and restart that began in the storm.
        sleep(Duration::from_secs(5)).await;
        let is_node = |(process, _): &&(Process, _)| process.name.starts_with("node");
        let joined = async || {
            self.seats
                .lock()
                .iter()
                .filter(is_node)
                .map(|seat| seat.1.clone())
                .collect::<Option<Vec<_>>>()
        };
        let clients = self.require("every node joins", joined).await;

        for client in &clients {
            self.require("every node commits", async || self.commit(client).await.ok()).await;
        }
        if self.world.chance(0.5) {
            let upgrade = async || self.world.pick(&clients).node.upgrade().await.ok();
            self.require("the cluster is upgraded", upgrade).await;
        }
        while let Some(id) = { self.notes.lock().unknown.first().copied() } {
            self.require("every outcome is settled", async || {
                self.world.pick(&clients).resolve(id).await.ok()
            })
            .await;
        }
        let end = || self.world.model.lock().head.as_ref().unwrap().end;
        let data = || {
            let end = end();
            self.world.model.lock().data(end)
        };
        let jobs = QueueKeys(QUEUE).all();
        while let left @ 1.. = data().0.range::<Bytes, _>(&jobs.start..&jobs.end).count() {
            let is_fewer = async || {
                let _ = self.world.pick(&clients).do_a_job(false).await;
                (data().0.range::<Bytes, _>(&jobs.start..&jobs.end).count() < left).then_some(())
            };
            self.require("every job is done", is_fewer).await;
        }
        let has_expired = async || data().0.values().all(|held| held.ends.is_none()).then_some(());
        self.require("every key and lease expires", has_expired).await;
        let state = {
            let end = end();
            self.world.model.lock().state(end)
        };
        self.require("all garbage is collected", async || self.is_clean(state.len()).then_some(()))
            .await;
        for client in &clients {
            let scan = async || client.node.begin().await.ok()?.scan(Scan::all()).await.ok();
            let found = self.require("every node reads", scan).await;
            assert!(
                found.iter().map(|(key, value)| (key, value)).eq(state.iter()),
                "a node ends with other data"
            );
            let format = self.world.model.lock().head.as_ref().unwrap().format;
            assert_eq!(client.node.storage_format(), format.0, "a node ends in another format");
        }
    }

    async fn commit(&self, client: &Client) -> ordino_node::Result<()> {
        let mut txn = client.node.begin().await?;
        txn.delete("calm")?;
        let intent = Intent {
            writes: [("calm".into(), None)].into(),
            serializable: true,
            ..Intent::default()
        };
        self.world.model.lock().intents.insert(txn.id(), intent);
        txn.commit().await.map(drop)
    }

    /// Whether the store holds only the live keys and the part of the log that the window needs.
    fn is_clean(&self, keys: usize) -> bool {
        let rows = |space: Space| {
            self.disk.read(Read::default().scan(space.scan(u32::MAX))).pages.remove(0).rows
        };
        let model = self.world.model.lock();
        let index = model.index.as_ref().unwrap();
        let keys = keys
            + model
                .data_back_from_head()
                .next()
                .unwrap()
                .0
                .keys()
                .filter(|key| is_etcds(key))
                .count();
        let kept =
            |space| rows(space).iter().all(|(key, _)| key[..8] > index.window_start.to_key()[..]);
        index.horizon == model.head.as_ref().unwrap().end.version
            && [Space::WriteSets, Space::History, Space::Current].map(|space| rows(space).len())
                == [0, 0, keys]
            && kept(Space::Log)
            && kept(Space::Verdicts)
    }

    async fn require<T>(&self, what: &str, mut attempt: impl AsyncFnMut() -> Option<T>) -> T {
        let done = timeout(RECOVERY, async {
            loop {
                assert!(!PANICKED.get());
                match attempt().await {
                    Some(done) => return done,
                    None => sleep(Duration::from_millis(200)).await,
                }
            }
        });
        done.await
            .unwrap_or_else(|_| panic!("seed {}: it never came true that {what}", self.world.seed))
    }
}

/// Turns a fault on, and off again later.
fn for_a_while(world: &World, switch: impl Fn(bool) + Send + 'static) {
    let spell = world.millis(1..2500);
    switch(true);
    tokio::spawn(async move {
        sleep(spell).await;
        switch(false);
    });
}
