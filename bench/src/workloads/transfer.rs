//! Transactions that read a few numbers and write them back changed: transfers, and counters.
//!
//! Every client records the changes that it has committed. At the end, each number must equal the
//! sum of its recorded changes.

use anyhow::{Result, ensure};
use ordino_node::internals::Tuning;
use rand::prelude::*;

use super::{Peer, Run};
use crate::measure::Worker;
use crate::report::Report;
use crate::systems::etcd::Etcd;
use crate::systems::remote::Remote;
use crate::systems::{Key, Session, System, number, value};

#[derive(Clone, Copy)]
pub struct Transfer {
    pub name: &'static str,
    pub keys: Key,
    pub clients: usize,
    /// The number of keys in a transaction. With one key, the transaction is an increment.
    pub size: usize,
    /// Whether a peer may use fewer clients if that makes it faster.
    pub peer_may_use_fewer_clients: bool,
}

impl Transfer {
    pub const TRANSFER: Self = Self {
        name: "transfer",
        keys: 100_000,
        clients: 64,
        size: 2,
        peer_may_use_fewer_clients: true,
    };
    pub const LATENCY: Self =
        Self { name: "latency", clients: 1, peer_may_use_fewer_clients: false, ..Self::TRANSFER };
    pub const HOT_KEY: Self =
        Self { name: "hot-key", keys: 4, clients: 64, size: 1, peer_may_use_fewer_clients: false };

    pub async fn run(self, run: &Run<'_>) -> Result<Vec<Report>> {
        let mut ordino = run.embedded().await?;
        let reports = async {
            self.load(&ordino).await?;
            ordino.cluster.settle().await?;
            let strict = self.measure(run, "ordino", &ordino).await?;
            ordino.optimistic = true;
            anyhow::Ok(vec![strict, self.measure(run, "ordino-optimistic", &ordino).await?])
        };
        let reports = reports.await;
        ordino.remove().await?;
        Ok([reports?, self.direct(run).await?].into_iter().flatten().collect())
    }

    pub async fn over_grpc(self, run: &Run<'_>) -> Result<Vec<Report>> {
        let mut ordino = Remote::start(&run.url, run.nodes, run.options.clone()).await?;
        let reports = async {
            self.load(&ordino).await?;
            ordino.cluster.settle().await?;
            let strict = self.measure(run, "ordino", &ordino).await?;
            ordino.optimistic = true;
            anyhow::Ok(vec![strict, self.measure(run, "ordino-optimistic", &ordino).await?])
        };
        let reports = reports.await;
        ordino.remove().await?;
        Ok([reports?, self.direct(run).await?].into_iter().flatten().collect())
    }

    pub async fn on_etcd(self, run: &Run<'_>) -> Result<Report> {
        let etcd = Etcd::start()?;
        self.load(&etcd).await?;
        self.measure_fastest_setup(&Run { server: None, ..run.clone() }, "etcd", &[etcd]).await
    }

    /// Measures how many times a commit's request is sent, in three cases: with its conflict set, with the set
    /// withheld and a benign list, and with the set withheld and no benign list.
    pub async fn resends(self, run: &Run<'_>) -> Result<Vec<Report>> {
        let (mut ordino, mut reports) = (run.embedded().await?, Vec::new());
        let usual = Tuning::default().benign;
        let cases = [
            ("ordino", false, usual),
            ("ordino-benign", true, usual),
            ("ordino-no-benign", true, 0),
        ];
        self.load(&ordino).await?;
        for (name, withhold_reads, benign) in cases {
            ordino.cluster.options.withhold_reads = withhold_reads;
            ordino.replace_nodes(run.nodes, Tuning { benign, ..Tuning::default() }).await?;
            ordino.cluster.settle().await?;
            let before = ordino.cluster.records().await;
            let report = self.measure(run, name, &ordino).await?;
            let requests =
                (ordino.cluster.records().await - before) as f64 / report.more["commits"];
            reports.push(report.with("requests_a_commit", requests));
        }
        ordino.remove().await?;
        Ok(reports)
    }

    /// Measures the store used directly, in its fastest configuration.
    async fn direct(self, run: &Run<'_>) -> Result<Vec<Report>> {
        match run.peer().await? {
            Some(Peer::Redis(redis)) => {
                self.load(&redis).await?;
                let reports = async {
                    let mut reports = Vec::new();
                    for (name, scripted) in [("direct", false), ("lua", true)] {
                        let mut setups = [redis.clone(), redis.clone()];
                        setups.iter_mut().for_each(|setup| setup.scripted = scripted);
                        setups[1].blocking = true;
                        reports.push(self.measure_fastest_setup(run, name, &setups).await?);
                    }
                    Ok(reports)
                };
                let reports = reports.await;
                redis.remove(self.keys).await.and(reports)
            }
            Some(Peer::Postgres(postgres)) => {
                self.load(&postgres).await?;
                postgres.run("VACUUM ANALYZE {}").await?;
                let report = self
                    .measure_fastest_setup(run, "direct", std::slice::from_ref(&postgres))
                    .await;
                Ok(vec![postgres.remove().await.and(report)?])
            }
            None => Ok(Vec::new()),
        }
    }

    pub(super) async fn measure_fastest_setup<S: System>(
        self,
        run: &Run<'_>,
        name: &str,
        setups: &[S],
    ) -> Result<Report> {
        let counts = [self.clients, self.clients.div_ceil(4)];
        let counts = &counts[..if self.peer_may_use_fewer_clients { 2 } else { 1 }];
        let choices: Vec<_> =
            setups.iter().flat_map(|it| counts.iter().map(move |count| (it, *count))).collect();
        let measure = async |run: &Run<'_>, (system, clients): (&S, usize)| {
            Self { clients, ..self }.measure(run, name, system).await
        };
        let best = run.fastest(&choices, &measure).await?;
        measure(run, best).await
    }

    pub(super) async fn load(self, system: &impl System) -> Result<()> {
        system.load(self.keys, |_| value(0, 8)).await
    }

    pub(super) async fn measure(
        self,
        run: &Run<'_>,
        name: &str,
        system: &impl System,
    ) -> Result<Report> {
        let mut expected = Vec::new();
        // Read the numbers through each node, so that every cache is warm.
        for number in 0..run.nodes.max(1) {
            expected = self.numbers(system, number).await?;
        }
        let client =
            |session| Client { session, workload: self, made: Vec::new(), rng: rand::make_rng() };
        let mut clients = system.sessions(self.clients).await?.into_iter().map(client).collect();
        let report = run.measure((self.name, name), system, &mut clients).await?;

        let made: Vec<_> = clients.into_iter().flat_map(|client: Client<_>| client.made).collect();
        made.iter().for_each(|&(key, change)| expected[key as usize] += change);
        ensure!(self.numbers(system, 0).await? == expected, "{name} lost or doubled a transaction");
        // This count includes the commits of the warm-up.
        let commits = (made.len() / self.size) as f64;
        Ok(report.with("clients", self.clients as f64).with("commits", commits))
    }

    async fn numbers(self, system: &impl System, session: usize) -> Result<Vec<i64>> {
        let (mut session, mut numbers) = (system.session(session).await?, Vec::new());
        for keys in Vec::from_iter(0..self.keys).chunks(1000) {
            let see = |_, value: Option<&[u8]>| number(value).map(|number| numbers.push(number));
            session.read_write(keys, see, &[]).await?;
        }
        Ok(numbers)
    }
}

struct Client<S> {
    session: S,
    workload: Transfer,
    made: Vec<(Key, i64)>,
    rng: SmallRng,
}

impl<S: Session> Worker for Client<S> {
    fn blocks(&self) -> bool {
        self.session.blocks()
    }

    async fn transact(&mut self) -> Result<u64> {
        let (Transfer { keys, size, .. }, first) = (self.workload, self.made.len());
        let amount = if size == 1 { 1 } else { self.rng.random_range(1..100) };
        let keys = rand::seq::index::sample(&mut self.rng, keys as usize, size);
        self.made.extend(
            keys.into_iter().map(|key| key as Key).zip([amount, -amount].into_iter().cycle()),
        );
        self.session.add(&self.made[first..]).await
    }
}
