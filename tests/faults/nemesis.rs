//! Starts the cluster, and injects faults into it.

use std::collections::BTreeMap;
use std::time::Duration;

use ordino_tests::etcd::EtcdClient;
use ordino_tests::{Client, Cluster, Process, Proxy, Server, Store, WITH_ETCD, free_port};
use rand::prelude::*;
use tokio::time::{Instant, sleep};

use crate::maintenance::Maintenance;

/// The flags of each node. One node has a small cache, which keeps eviction busy, and one node withholds its
/// conflict sets, as in the thesis's protocol. The short history in `ALL_NODES` keeps garbage collection busy.
const FLAGS: [&[&str]; 3] = [&["--cache-size", "64KiB"], &["--withhold-reads"], &[]];
const ALL_NODES: &[&str] = &[
    WITH_ETCD,
    "--history",
    "30s",
    "--timeout",
    "2s",
    "--idle-timeout",
    "5s",
    "--startup-wait",
    "5m",
];

/// The value of `--history` above.
pub const HISTORY: Duration = Duration::from_secs(30);

pub const SEQUENCER: &str = "--ordering=sequencer";
pub const LOCK: &str = "--ordering=lock";

pub struct Nemesis {
    cluster: Cluster,
    maintenance: Maintenance,
    store_proxy: Proxy,
    link_proxies: Vec<Proxy>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Fault {
    Kill(Victim),
    Pause(Victim),
    CutStore,
    CutLink,
    /// Some nodes stop receiving the sequencer's messages, and so fall behind the other nodes.
    DelayLink,
    /// Maintenance never overlaps with another fault.
    Maintenance(&'static str),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Victim {
    Node,
    Sequencer,
    Store,
}

impl Nemesis {
    pub async fn start((store, maintenance): (Store, Maintenance), ordering: &str) -> Self {
        let store_proxy = Proxy::to(store.port()).await;
        let url = maintenance.url(&store, &store_proxy);
        let (mut sequencers, mut link_proxies) = (Vec::new(), Vec::new());
        for _ in 0..if ordering == LOCK { 0 } else { 2 } {
            let front = free_port();
            let flags = ["--advertise", &format!("127.0.0.1:{front}"), "--startup-wait", "5m"];
            let sequencer = Server::spawn("sequencer", &url, &flags);
            link_proxies.extend([
                Proxy::on(front, sequencer.port).await,
                Proxy::on(front + 1, sequencer.port + 1).await,
            ]);
            sequencers.push(sequencer);
        }
        let nodes = FLAGS
            .map(|flags| Server::spawn("node", &url, &[flags, ALL_NODES, &[ordering]].concat()))
            .into();
        let mut cluster = Cluster { nodes, sequencers, store };
        cluster.serving().await;
        Self { cluster, maintenance, store_proxy, link_proxies }
    }

    pub fn clients(&self) -> Vec<Client> {
        self.cluster.nodes.iter().map(Server::client).collect()
    }

    pub fn etcd_clients(&self) -> Vec<EtcdClient> {
        self.cluster.nodes.iter().map(Server::etcd).collect()
    }

    /// The URL under which nodes reach the store.
    pub fn store_url(&self) -> String {
        self.maintenance.url(&self.cluster.store, &self.store_proxy)
    }

    pub fn addresses(&self) -> Vec<String> {
        self.cluster.nodes.iter().map(|node| node.address.clone()).collect()
    }

    /// Injects every kind of fault in turn, one or two at a time, and heals all of them before it returns.
    pub async fn run(&mut self, until: Instant) -> BTreeMap<Fault, u32> {
        let (mut deck, mut dealt) = (Vec::new(), BTreeMap::new());
        let mut next_maintenance = Instant::now() + Duration::from_secs(rand::random_range(1..4));
        while Instant::now() < until {
            sleep(Duration::from_millis(rand::random_range(300..2500))).await;
            if let Some(name) =
                self.maintenance.name().filter(|_| Instant::now() >= next_maintenance)
            {
                *dealt.entry(Fault::Maintenance(name)).or_default() += 1;
                self.maintenance.begin(&mut self.cluster.store, &mut self.store_proxy);
                sleep(Duration::from_millis(rand::random_range(500..2500))).await;
                self.maintenance.end(&mut self.cluster.store);
                next_maintenance = Instant::now() + Duration::from_secs(rand::random_range(5..30));
                continue;
            }
            let mut struck = Vec::new();
            for _ in 0..rand::random_range(1..3) {
                if deck.is_empty() {
                    let victims = [Victim::Node, self.orderer(), self.orderer(), Victim::Store];
                    deck.extend(
                        victims
                            .into_iter()
                            .flat_map(|victim| [Fault::Kill(victim), Fault::Pause(victim)]),
                    );
                    deck.push(Fault::CutStore);
                    if self.orderer() == Victim::Sequencer {
                        deck.extend([Fault::CutLink, Fault::DelayLink]);
                    }
                    deck.shuffle(&mut rand::rng());
                }
                let (fault, which) = (deck.pop().unwrap(), rand::random_range(0..6));
                *dealt.entry(fault).or_default() += 1;
                match fault {
                    Fault::Kill(victim) => self.process(victim, which).kill(),
                    Fault::Pause(victim) => self.process(victim, which).pause(),
                    Fault::DelayLink => self.hold_publications(Some(which % 2)),
                    Fault::Maintenance(_) => unreachable!("it is not in the deck"),
                    Fault::CutStore => self.cut_store(),
                    Fault::CutLink => {
                        self.link_proxies.iter().skip(which % 2).step_by(2).for_each(Proxy::cut_all)
                    }
                }
                struck.push((fault, which));
            }
            sleep(Duration::from_millis(rand::random_range(50..2500))).await;
            struck.into_iter().for_each(|(fault, which)| self.heal(fault, which));
        }
        assert!(
            self.maintenance
                .name()
                .is_none_or(|name| dealt.contains_key(&Fault::Maintenance(name)))
        );
        self.cluster.serving().await;
        for which in 0..3 {
            [Victim::Node, self.orderer()]
                .into_iter()
                .for_each(|victim| self.check_log(victim, which));
        }
        dealt
    }

    /// The kind of process that appends to the log.
    fn orderer(&self) -> Victim {
        if self.cluster.sequencers.is_empty() { Victim::Node } else { Victim::Sequencer }
    }

    fn process(&mut self, victim: Victim, which: usize) -> &mut Process {
        match victim {
            Victim::Node => &mut self.cluster.nodes[which % 3].process,
            Victim::Sequencer => &mut self.cluster.sequencers[which % 2].process,
            Victim::Store => self.cluster.store.process(),
        }
    }

    fn heal(&mut self, fault: Fault, which: usize) {
        match fault {
            Fault::Pause(victim) => self.process(victim, which).resume(),
            Fault::Kill(Victim::Store) => self.cluster.store.restart(),
            Fault::Kill(victim) => {
                self.check_log(victim, which);
                self.process(victim, which).restart();
            }
            Fault::DelayLink => self.hold_publications(None),
            Fault::CutStore | Fault::CutLink | Fault::Maintenance(_) => {}
        }
    }

    fn cut_store(&mut self) {
        self.store_proxy.cut_all();
        // A redirection leads past the proxy. So the masters close their connections themselves.
        if let Store::RedisCluster(cluster) = &self.cluster.store {
            cluster.masters.iter().filter(|master| !master.process.is_paused()).for_each(
                |master| {
                    master.ask("CLIENT KILL TYPE normal");
                },
            );
        }
    }

    fn hold_publications(&self, parity: Option<usize>) {
        self.link_proxies.iter().for_each(|proxy| proxy.hold_replies(parity));
    }

    /// Checks a process's output for alarms. Every store here syncs each write, so no process should ever
    /// report a lost write.
    fn check_log(&mut self, victim: Victim, which: usize) {
        let output = self.process(victim, which).output();
        for alarm in
            ["panicked", "BACK IN TIME", "the repository's", "the repository lacks", "\nerror: "]
        {
            assert!(!output.contains(alarm), "{output}");
        }
    }
}
