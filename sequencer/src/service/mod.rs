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
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;

use self::meters::Meters;
use crate::append::{WriteTimes, swap_head};
use crate::host::{FailureLog, Host};
use crate::link::{Endpoint, Envelope};
use crate::supervise::panics_with_cleanup;

/// How often an idle leader renews the lease and sends a heartbeat.
const BEAT: Duration = Duration::from_millis(200);
/// How often a standby reads the head, and the pause after a failure of the repository.
const POLL: Duration = Duration::from_millis(100);

/// A sequencer, leading or standing by.
pub struct Sequencer {
    repository: Arc<dyn Repository>,
    host: Arc<dyn Host>,
    endpoint: Endpoint,
    id: u64,
    alone: bool,
    new_cluster: NewCluster,
    write_times: WriteTimes,
    meters: Meters,
}

impl Sequencer {
    /// `alone` says that no other process can reach the repository, so that no lease is needed.
    pub fn new(
        repository: Arc<dyn Repository>,
        host: Arc<dyn Host>,
        endpoint: Endpoint,
        alone: bool,
    ) -> Self {
        Self {
            id: host.random(),
            repository,
            host,
            endpoint,
            alone,
            new_cluster: NewCluster::default(),
            write_times: WriteTimes::default(),
            meters: Meters::new(),
        }
    }

    /// Sets the settings to use if this sequencer creates the cluster.
    pub fn with_new_cluster(self, new_cluster: NewCluster) -> Self {
        Self { new_cluster, ..self }
    }

    /// Serves through every failure until `stop`, then hands the lease back.
    pub async fn run(mut self, stop: CancellationToken) {
        stop.run_until_cancelled(async {
            let leading = self.meters.leading.clone();
            while panics_with_cleanup("sequencer", self.serve(), || leading.set(0)).await {}
        })
        .await;
        // If this fails, the lease runs out by itself.
        let _ = tokio::time::timeout(self.write_times.lease(), self.resign()).await;
    }

    async fn serve(&mut self) {
        let mut failures = FailureLog::new("append to the log");
        loop {
            let term = self.term(&mut failures).await;
            if failures.note(term).is_none() {
                sleep(POLL).await;
            }
        }
    }

    /// Waits for the lease, and leads until a write fails.
    async fn term(&mut self, failures: &mut FailureLog) -> Result<(), Error> {
        let (repository, host) = (Arc::clone(&self.repository), Arc::clone(&self.host));
        let cluster = Cluster::open(&*repository, &*host, self.new_cluster).await?;
        self.endpoint.keyring.set(cluster.key);
        let head = self.stand_by().await?;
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
