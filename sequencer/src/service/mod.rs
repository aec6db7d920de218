//! The sequencer: puts records in one order, makes that order durable, and then tells every node.
//!
//! It judges no conflicts and keeps no state of its own.
//!
//! # Invariants
//!
//! 1. A batch is in the repository before it is published.
//! 2. Every write is guarded on the whole head row, as this process last read or wrote it. If two
//!    sequencers both believe that they lead, only one can append. The lease only keeps them from racing.
//! 3. After any failed write, the head is read before anything else is written. The failed write may still
//!    reach the store after that read. It then has the same guard as the next write, so only one of the two
//!    applies.
//! 4. A request is appended only while its write set exists, unless the request holds its write set.
//! 5. The write that appends an upgrade also raises the format of the repository.
//!
//! # A timeline
//!
//! Sequencer A leads in epoch 1, and is paused just before it appends a batch. Sequencer B sees the same
//! head for a whole lease, and writes a head with epoch 2. A wakes and tries to append. The guard fails, so
//! nothing is written or published. A reads the head, finds that B leads, and stands by. The origins of the
//! lost batch hear nothing, and send their requests to B.
//!
//! B does not wait for the lease if A's process seems to have died. If B is wrong about that, the same guard stops A.

mod leader_watch;
mod leading;
mod meters;
mod standing_by;
#[cfg(test)]
mod tests;

use std::sync::Arc;
use std::time::Duration;

use ordino_format::Error;
use ordino_format::{Cluster, Head, Leader, NewCluster};
use ordino_repository::Repository;
use parking_lot::Mutex;
use tokio::time::{Instant, sleep};
use tokio_util::sync::CancellationToken;

use self::meters::Meters;
use crate::append::swap_head;
use crate::host::{FailureLog, Host};
use crate::lease::{LeaseLength, WriteTimes};
use crate::link::{Endpoint, Envelope, Network};
use crate::supervise::panics_with_cleanup;

/// How often a standby reads the head, and the pause after a failure of the repository.
const POLL: Duration = Duration::from_millis(100);
/// A sequencer that has had no answer from the repository for this long is not ready. A call may take 5 s.
const UNREADY_AFTER: Duration = Duration::from_secs(6);

/// Whether a sequencer leads, or could take over.
#[derive(Clone, Default)]
pub struct Readiness(Arc<Mutex<Option<Instant>>>);

impl Readiness {
    /// Whether the sequencer's latest call of the repository succeeded, and not long ago.
    pub fn is_ready(&self) -> bool {
        self.0.lock().is_some_and(|at| at.elapsed() < UNREADY_AFTER)
    }

    fn set(&self, is_ready: bool) {
        *self.0.lock() = is_ready.then(Instant::now);
    }
}

/// A sequencer, leading or standing by.
pub struct Sequencer {
    repository: Arc<dyn Repository>,
    host: Arc<dyn Host>,
    endpoint: Endpoint,
    network: Arc<dyn Network>,
    id: u64,
    alone: bool,
    new_cluster: NewCluster,
    write_times: WriteTimes,
    /// Until then, this process takes over only from a leader whose lease has run out.
    next_early_takeover: Instant,
    readiness: Readiness,
    meters: Meters,
}

impl Sequencer {
    /// A standby reaches the leader over `network`. `alone` says that no other process can reach the repository, so
    /// that no lease is needed.
    pub fn new(
        repository: Arc<dyn Repository>,
        host: Arc<dyn Host>,
        endpoint: Endpoint,
        network: Arc<dyn Network>,
        alone: bool,
    ) -> Self {
        Self {
            id: host.random(),
            repository,
            host,
            endpoint,
            network,
            alone,
            new_cluster: NewCluster::default(),
            write_times: WriteTimes::new(LeaseLength::default()),
            next_early_takeover: Instant::now(),
            readiness: Readiness::default(),
            meters: Meters::new(),
        }
    }

    /// Sets the settings to use if this sequencer creates the cluster.
    pub fn with_new_cluster(self, new_cluster: NewCluster) -> Self {
        Self { new_cluster, ..self }
    }

    /// Sets the lease that this sequencer asks for.
    pub fn with_lease(self, lease: LeaseLength) -> Self {
        Self { write_times: WriteTimes::new(lease), ..self }
    }

    /// A handle that follows this sequencer's state.
    pub fn readiness(&self) -> Readiness {
        self.readiness.clone()
    }

    /// Serves through every failure until `stop`, then hands the lease back.
    pub async fn run(mut self, stop: CancellationToken) {
        stop.run_until_cancelled(async {
            let leading = self.meters.leading.clone();
            while panics_with_cleanup("sequencer", self.serve(), || leading.set(0)).await {}
        })
        .await;
        self.readiness.set(false);
        // If this fails, the lease runs out by itself.
        let _ = tokio::time::timeout(self.write_times.lease(), self.resign()).await;
    }

    async fn serve(&mut self) {
        let mut failures = FailureLog::new("append to the log");
        loop {
            let term = self.term(&mut failures).await;
            if failures.note(term).is_none() {
                self.readiness.set(false);
                sleep(POLL).await;
            }
        }
    }

    /// Waits for the lease, and leads until a write fails.
    async fn term(&mut self, failures: &mut FailureLog) -> Result<(), Error> {
        let (repository, host) = (Arc::clone(&self.repository), Arc::clone(&self.host));
        let cluster = Cluster::open(&*repository, &*host, self.new_cluster).await?;
        self.endpoint.keyring.set(cluster.key);
        let head = self.stand_by(&cluster).await?;
        // Read again: during the wait the store may have been emptied, and a new cluster founded in it.
        let cluster = Cluster::open(&*repository, &*host, self.new_cluster).await?;
        self.endpoint.keyring.set(cluster.key);
        failures.note(Ok::<_, Error>(()));
        self.meters.leading.set(1);
        let led = self.lead(head, Envelope::new(&cluster)).await;
        self.meters.leading.set(0);
        led
    }

    async fn resign(&mut self) -> Result<(), Error> {
        let head = Head::read(&*self.repository).await?;
        if self.leads(&head) {
            let next = Head { leader: None, ..self.renewed(&head, Duration::ZERO) };
            swap_head(&*self.repository, &head, next).await?;
        }
        Ok(())
    }

    fn leads(&self, head: &Head) -> bool {
        head.leader.as_ref().is_some_and(|leader| leader.id == self.id)
    }

    /// `head` with its beat raised, and with this process as the leader. The lease is `extra` longer than
    /// usual.
    fn renewed(&self, head: &Head, extra: Duration) -> Head {
        let (address, lease) = (self.endpoint.address.clone(), self.write_times.lease() + extra);
        let leader = Leader { id: self.id, address, lease_ms: lease.as_millis() as u64 };
        Head { beat: head.beat.wrapping_add(1), leader: Some(leader), ..*head }
    }
}
