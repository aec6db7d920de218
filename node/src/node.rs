//! Starting and stopping a node.

use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use ordino_repository::{Location, Repository};
use ordino_sequencer::host::{Host, System, Tasks};
use ordino_sequencer::link::{self, Endpoint, Link, Network, Queue, ZeroMq};
use ordino_sequencer::service::Sequencer;
use tokio::sync::Mutex;
use tokio_util::sync::CancellationToken;

use crate::commit::Persister;
use crate::log::{self, Follower};
use crate::meters::Meters;
use crate::options::Tuning;
use crate::retention::{self, Voter};
use crate::shared::Shared;
use crate::supervise::supervise;
use crate::{ErrorKind, Options, Ordering, Result, indexer, replica, status};

/// However long the timeout is, the write set of a node that has died is kept no longer than this.
const OLDEST_ORPHAN: Duration = Duration::from_secs(600);

/// A member of a cluster: a cache of the repository that follows the log, and runs transactions.
///
/// Clones share one node, which stops when the last is dropped. It needs a `tokio` runtime.
#[derive(Clone)]
pub struct Node {
    pub(crate) shared: Arc<Shared>,
    running: Arc<Running>,
}

struct Running {
    tasks: Tasks,
    closed: CancellationToken,
    /// Cancelled once the node's own sequencer, if it has one, has handed back the lease.
    resigned: CancellationToken,
}

impl Drop for Running {
    fn drop(&mut self) {
        self.closed.cancel();
    }
}

/// Everything that a node is made from.
pub struct Parts {
    /// The store.
    pub repository: Arc<dyn Repository>,
    /// Tasks, randomness and the time of day.
    pub host: Arc<dyn Host>,
    /// The way to sequencers.
    pub network: Arc<dyn Network>,
    /// Where to run a sequencer, if this node does.
    pub sequencer: Option<Endpoint>,
    /// Whether no other node or sequencer can reach the store.
    pub alone: bool,
    /// The bounds.
    pub tuning: Tuning,
}

impl Parts {
    /// The parts of a real node.
    pub async fn new(
        repository: Arc<dyn Repository>,
        alone: bool,
        options: &Options,
    ) -> Result<Self> {
        let (sequencer, network) = match options.sequencer {
            _ if options.ordering == Ordering::Lock => (None, Arc::new(ZeroMq) as _),
            _ if alone => {
                let (endpoint, network) = link::local();
                (Some(endpoint), network)
            }
            Some(address) => {
                let endpoint = link::listen(address, options.advertise.as_deref()).await;
                let (endpoint, _) =
                    endpoint.map_err(|error| ErrorKind::Misconfigured.because(error))?;
                (Some(endpoint), Arc::new(ZeroMq) as _)
            }
            None => (None, Arc::new(ZeroMq) as _),
        };
        let (host, mut tuning) = (Arc::new(System), Tuning::default());
        tuning.orphan_age =
            options.timeout.saturating_mul(3).clamp(tuning.orphan_age, OLDEST_ORPHAN);
        let repository = ordino_repository::metered(repository);
        Ok(Self { repository, host, network, sequencer, alone, tuning })
    }
}

impl Node {
    /// Opens the repository at `url` and joins its cluster, or founds one if it is empty.
    pub async fn open(url: &str) -> Result<Self> {
        Self::open_with(url, Options::default()).await
    }

    /// Like [`open`](Self::open), with settings.
    pub async fn open_with(url: &str, options: Options) -> Result<Self> {
        let location: Location = url.parse()?;
        let repository = ordino_repository::open(&location, &options.namespace).await?;
        Self::assemble(Parts::new(repository, location.is_embedded(), &options).await?, options)
            .await
    }

    /// Joins the cluster in a repository of your own. [`Options::namespace`] plays no part.
    pub async fn with_repository(
        repository: Arc<dyn Repository>,
        options: Options,
    ) -> Result<Self> {
        Self::assemble(Parts::new(repository, false, &options).await?, options).await
    }

    #[doc(hidden)]
    pub async fn assemble(parts: Parts, options: Options) -> Result<Self> {
        let Parts { repository, host, network, sequencer, alone, tuning } = parts;
        let replica = log::join(&*repository, &*host, &options, &tuning).await?;
        let (link, records) = Link::new();
        let (persister, write_sets) = Persister::new();
        let (closed, resigned) = (CancellationToken::new(), CancellationToken::new());
        let tasks = Tasks::new(Arc::clone(&host));

        let resigning = resigned.clone().drop_guard();
        if let Some(endpoint) = sequencer {
            let sequencer =
                Sequencer::new(Arc::clone(&repository), Arc::clone(&host), endpoint, alone);
            let run = sequencer.with_window(tuning.window_bytes).run(closed.clone());
            tasks.spawn(async move {
                run.await;
                drop(resigning);
            });
        }
        let shared = Arc::new(Shared {
            name: status::name(&options, &*host),
            repository,
            host,
            options,
            tuning,
            alone,
            replica: ArcSwap::from_pointee(replica),
            link,
            follower: Follower::default(),
            persister,
            starvation: Default::default(),
            queues: Default::default(),
            meters: Meters::new(),
            alarm: Default::default(),
            roster: Default::default(),
            closed: closed.clone(),
        });
        // A failure here is left to the task. The node can serve reads from a store that takes no writes.
        let mut voter = Voter::new(shared.options.wanted_history(), alone);
        let _ = retention::look(&shared, &mut voter).await;

        // What a task needs again after a panic is behind a lock, which only that task takes.
        let (write_sets, records) =
            (Arc::new(Mutex::new(write_sets)), Arc::new(Mutex::new(records)));
        let voter = Arc::new(Mutex::new(voter));
        supervise(&tasks, &shared, "follower", log::follow);
        supervise(&tasks, &shared, "persister", move |node| {
            Persister::run(node, Arc::clone(&write_sets))
        });
        supervise(&tasks, &shared, "indexer", indexer::run);
        supervise(&tasks, &shared, "tidying", replica::tidy);
        supervise(&tasks, &shared, "status", status::report);
        supervise(&tasks, &shared, "retention", move |node| {
            retention::keep(node, Arc::clone(&voter))
        });
        supervise(&tasks, &shared, "link", move |node| {
            keep_link(node, Arc::clone(&records), Arc::clone(&network))
        });

        let node = Self { shared, running: Arc::new(Running { tasks, closed, resigned }) };
        node.shared.sync().await?;
        Ok(node)
    }

    /// Whether the node can commit: it reads and writes the repository, reaches a sequencer or the
    /// lock, is not waiting for an indexer that is stuck, and has had no task fail just now.
    pub fn is_ready(&self) -> bool {
        self.shared.is_ready()
    }

    /// A secret that the nodes of one cluster share.
    #[doc(hidden)]
    pub fn cluster_key(&self) -> [u8; 32] {
        self.shared.replica.load().cluster.key
    }

    /// What tells this node's cluster from every other.
    #[doc(hidden)]
    pub fn cluster_id(&self) -> [u8; 16] {
        self.shared.replica.load().cluster.id
    }

    /// Stops the node, for all its clones. A sequencer that it hosts hands over at once.
    ///
    /// An embedded store's files are free again once the last clone and transaction are dropped too.
    pub async fn close(self) {
        self.running.closed.cancel();
        self.running.resigned.cancelled().await;
        self.running.tasks.stop().await;
        status::sign_off(&self.shared).await;
    }
}

async fn keep_link(node: Arc<Shared>, records: Arc<Mutex<Queue>>, network: Arc<dyn Network>) {
    let (link, repository, host) = (&node.link, &*node.repository, &*node.host);
    let (records, cluster) = (&mut *records.lock().await, || node.replica.load().cluster.clone());
    // After a panic it may still count as up.
    link.fall("still connecting");
    match node.options.ordering {
        Ordering::Sequencer => {
            link.run(records, repository, &*network, host, cluster, &*node).await
        }
        Ordering::Lock => link.run_with_lock(records, repository, host, node.alone, &*node).await,
    }
}

impl std::fmt::Debug for Node {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Node").field("ready", &self.is_ready()).finish_non_exhaustive()
    }
}
