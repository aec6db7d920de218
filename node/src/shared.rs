//! What a node's handles, transactions and background tasks all use.

use std::sync::Arc;

use arc_swap::ArcSwap;
use ordino_repository::Repository;
use ordino_sequencer::host::Host;
use ordino_sequencer::link::Link;
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;

use crate::commit::Persister;
use crate::contention::{Queues, Starvation};
use crate::log::Follower;
use crate::meters::Meters;
use crate::options::Tuning;
use crate::replica::Replica;
use crate::status::Roster;
use crate::supervise::Alarm;
use crate::{ErrorKind, Options, Result};

pub(crate) struct Shared {
    pub(crate) repository: Arc<dyn Repository>,
    pub(crate) host: Arc<dyn Host>,
    pub(crate) options: Options,
    pub(crate) tuning: Tuning,
    /// No other process can reach the repository, so this node hears of every commit first.
    pub(crate) alone: bool,
    /// Replaced when the node rejoins. Transactions keep the one that they began on.
    pub(crate) replica: ArcSwap<Replica>,
    pub(crate) link: Link,
    pub(crate) follower: Follower,
    pub(crate) persister: Persister,
    pub(crate) starvation: Starvation,
    pub(crate) queues: Queues,
    pub(crate) meters: Meters,
    pub(crate) alarm: Alarm,
    pub(crate) roster: Roster,
    /// What the cluster's status calls this node.
    pub(crate) name: String,
    pub(crate) closed: CancellationToken,
}

impl Shared {
    pub(crate) fn is_ready(&self) -> bool {
        let stuck = self.replica.load().is_stuck(self.tuning.backlog_bytes, self.options.timeout);
        self.link.is_up()
            && self.follower.is_healthy()
            && self.persister.is_healthy()
            && !stuck
            && !self.alarm.is_raised()
            && !self.closed.is_cancelled()
    }

    /// Runs `work` within the node's timeout. `what` completes "timed out ...".
    pub(crate) async fn in_time<T>(
        &self,
        what: &str,
        work: impl Future<Output = Result<T>>,
    ) -> Result<T> {
        let limit = self.options.timeout;
        tokio::select! {
            biased;
            () = self.closed.cancelled() => Err(ErrorKind::Unavailable.because("the node is closed")),
            done = timeout(limit, work) => done.unwrap_or_else(|_| {
                Err(ErrorKind::Unavailable.because(format_args!("timed out {what} after {limit:?}")))
            }),
        }
    }
}
