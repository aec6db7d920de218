//! Starting and stopping a node.

use std::sync::Arc;
use std::time::Duration;

use ordino_repository::{Finding, Location, Repository};
use ordino_sequencer::LeaseLength;
use ordino_sequencer::host::{Host, System, Tasks};
use ordino_sequencer::link::{self, Endpoint, Network, ZeroMq};
use ordino_sequencer::service::Sequencer;
use tokio::sync::Mutex;
use tokio_util::sync::CancellationToken;

use crate::commit::committer::Committer;
use crate::context::Context;
use crate::error::{ErrorKind, Result};
use crate::maintenance::backup::Backup;
use crate::maintenance::health::Health;
use crate::maintenance::indexer::keep_indexing;
use crate::maintenance::retention::{Voter, keep_retention, look_at_retention};
use crate::maintenance::status::{OldestTransactions, Reporter, Status};
use crate::maintenance::tidy::keep_tidy;
use crate::maintenance::upgrade::{Upgraded, upgrade};
use crate::meters::Meters;
use crate::options::{Options, Ordering, Tuning};
use crate::replica::Lineage;
use crate::replica::follower::{Follower, follow};

/// The upper limit on how long a dead node's write set is kept, however long the timeout is.
const MAX_ORPHAN_AGE: Duration = Duration::from_secs(600);

/// A member of a cluster: a cache of the repository that follows the log, and runs transactions.
///
/// Clones share one node, which stops when the last clone is dropped. A node needs a `tokio` runtime.
#[derive(Clone)]
pub struct Node(pub(super) Arc<Running>);

pub(super) struct Running {
    pub(super) follower: Arc<Follower>,
    pub(super) committer: Arc<Committer>,
    health: Arc<Health>,
    reporter: Arc<Reporter>,
    tasks: Tasks,
    /// Cancelled once the node's own sequencer, if it has one, has handed back the lease.
    resigned: CancellationToken,
}

impl Drop for Running {
    fn drop(&mut self) {
        self.follower.context.closed.cancel();
    }
}

impl Running {
    /// Starts a supervised task. `start` makes the task from `part`, and is called again after a panic.
    fn spawn<P: Clone + Send + 'static, F: Future<Output = ()> + Send + 'static>(
        &self,
        name: &'static str,
        part: &P,
        start: impl Fn(P) -> F + Send + 'static,
    ) {
        let part = part.clone();
        self.tasks.spawn(Arc::clone(&self.health).supervise(name, move || start(part.clone())));
    }
}

/// Everything that a node is made from.
pub struct Parts {
    /// The store.
    pub repository: Arc<dyn Repository>,
    /// Tasks, randomness and the time of day.
    pub host: Arc<dyn Host>,
    /// The network over which the node reaches sequencers.
    pub network: Arc<dyn Network>,
    /// The endpoint for the node's own sequencer, if it runs a sequencer.
    pub sequencer: Option<Endpoint>,
    /// Whether no other node or sequencer can reach the store.
    pub alone: bool,
    /// The internal limits.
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
            options.timeout.saturating_mul(3).clamp(tuning.orphan_age, MAX_ORPHAN_AGE);
        let repository = ordino_repository::metered(repository);
        Ok(Self { repository, host, network, sequencer, alone, tuning })
    }
}

impl Node {
    /// Opens the repository at `url` and joins its cluster. If the repository is empty, creates a cluster.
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

    /// Joins the cluster in a repository that you supply. [`Options::namespace`] is ignored.
    pub async fn with_repository(
        repository: Arc<dyn Repository>,
        options: Options,
    ) -> Result<Self> {
        Self::assemble(Parts::new(repository, false, &options).await?, options).await
    }

    #[doc(hidden)]
    pub async fn assemble(parts: Parts, options: Options) -> Result<Self> {
        let Parts { repository, host, network, sequencer, alone, tuning } = parts;
        let (meters, closed) = (Meters::new(), CancellationToken::new());
        let lease = LeaseLength::new(options.lease);
        let lease = lease.map_err(|why| ErrorKind::Misconfigured.because(why))?;
        let context =
            Arc::new(Context { repository, host, options, tuning, alone, lease, meters, closed });
        let follower = Arc::new(Follower::new(Arc::clone(&context)).await?);
        let committer = Arc::new(Committer::new(Arc::clone(&follower)));
        let health = Arc::new(Health::new(Arc::clone(&committer)));
        let reporter = Arc::new(Reporter::new(Arc::clone(&health)));
        let (tasks, resigned) = (Tasks::new(Arc::clone(&context.host)), CancellationToken::new());
        let node = Running { follower, committer, health, reporter, tasks, resigned };

        let resigning = node.resigned.clone().drop_guard();
        if let Some(endpoint) = sequencer {
            let (repository, host) = (Arc::clone(&context.repository), Arc::clone(&context.host));
            let sequencer = Sequencer::new(repository, host, endpoint, Arc::clone(&network), alone)
                .with_lease(lease);
            let run =
                sequencer.with_new_cluster(context.tuning.new_cluster).run(context.closed.clone());
            node.tasks.spawn(async move {
                run.await;
                drop(resigning);
            });
        }
        // If this fails, the retention task tries again. The node must still open, because it can serve reads
        // from a store that refuses writes.
        let mut voter = Voter::new(context.options.wanted_history(), alone);
        let _ = look_at_retention(&context, &mut voter).await;
        let voter = Arc::new(Mutex::new(voter));

        node.spawn("follower", &node.follower, follow);
        node.spawn("persister", &node.committer, Committer::run_persister);
        node.spawn("indexer", &node.health, keep_indexing);
        node.spawn("tidying", &node.health, keep_tidy);
        node.spawn("status", &node.reporter, Reporter::keep_reporting);
        node.spawn("retention", &node.follower, move |it| keep_retention(it, Arc::clone(&voter)));
        node.spawn("link", &node.committer, move |it| it.run_link(Arc::clone(&network)));
        node.follower.sync().await?;
        Ok(Self(Arc::new(node)))
    }

    /// Whether the node can commit. A ready node can read and write the repository, and can reach a sequencer
    /// or the lock. It is not waiting for a stuck indexer, and none of its tasks has just failed.
    pub fn is_ready(&self) -> bool {
        self.0.health.is_ready()
    }

    /// Fails if the node has no link to a sequencer within `patience`. It does not wait if a commit would give up
    /// sooner by itself.
    #[doc(hidden)]
    pub async fn wait_for_sequencer(&self, patience: Duration) -> Result<()> {
        let (link, options) = (&self.0.committer.link, &self.0.follower.context.options);
        if link.is_up() || options.ordering != Ordering::Sequencer || patience >= options.timeout {
            return Ok(());
        }
        tokio::time::timeout(patience, link.wait_until_up()).await.map_err(|_| {
            let why = link.down_reason();
            ErrorKind::Unavailable.because(format_args!("cannot reach a sequencer: {why}"))
        })
    }

    /// Raises the cluster's storage format to the newest that this release knows, as `ordino upgrade` does.
    /// Transactions go on meanwhile. Older releases cannot use the repository afterwards, and the upgrade cannot
    /// be undone.
    ///
    /// Fails with [`ErrorKind::OlderReleaseRunning`] while a node or the leading sequencer runs an older release. The
    /// error names those processes. The call is safe to repeat after any error.
    pub async fn upgrade(&self) -> Result<Upgraded> {
        upgrade(&self.0.committer).await
    }

    /// The storage format that the log had at the last record that this node has seen.
    #[doc(hidden)]
    pub fn storage_format(&self) -> u32 {
        self.0.follower.replica.load().format().0
    }

    /// A secret that the nodes of one cluster share.
    #[doc(hidden)]
    pub fn cluster_key(&self) -> [u8; 32] {
        self.0.follower.replica.load().cluster.key
    }

    /// The unique id of this node's cluster.
    #[doc(hidden)]
    pub fn cluster_id(&self) -> [u8; 16] {
        self.0.follower.replica.load().cluster.id
    }

    /// The lineage of the snapshots that the node now gives out.
    #[doc(hidden)]
    pub fn lineage(&self) -> Lineage {
        self.0.follower.replica.load().lineage
    }

    /// The node's source of randomness and of the time of day.
    #[doc(hidden)]
    pub fn host(&self) -> &dyn Host {
        &*self.0.follower.context.host
    }

    /// The node's settings.
    #[doc(hidden)]
    pub fn options(&self) -> &Options {
        &self.0.follower.context.options
    }

    /// The state of the whole cluster.
    #[doc(hidden)]
    pub async fn status(&self) -> Result<Status> {
        self.0.reporter.status().await
    }

    /// Makes the node report the transactions that its server's clients have open. Only the first call counts.
    #[doc(hidden)]
    pub fn report_transactions_with(&self, list: OldestTransactions) {
        let _ = self.0.reporter.oldest_transactions.set(list);
    }

    /// Checks the store's settings.
    #[doc(hidden)]
    pub async fn check_store(&self) -> Result<Vec<Finding>> {
        Ok(self.0.follower.context.repository.check_settings().await?)
    }

    /// Starts to read every key at one version.
    #[doc(hidden)]
    pub async fn backup(&self) -> Result<Backup> {
        Backup::start(&self.0.follower).await
    }

    /// Stops the node, for all its clones. If the node hosts a sequencer, the sequencer gives up its lease at
    /// once.
    ///
    /// An embedded store's files are released once every clone and every transaction has also been dropped.
    pub async fn close(self) {
        self.0.follower.context.closed.cancel();
        self.0.resigned.cancelled().await;
        self.0.tasks.stop().await;
        self.0.reporter.sign_off().await;
    }
}

impl std::fmt::Debug for Node {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Node").field("ready", &self.is_ready()).finish_non_exhaustive()
    }
}
