//! Waiting for the lease.

use std::time::Duration;

use futures::StreamExt;
use ordino_repository::{Write, Written};
use tokio::time::{Instant, timeout};

use super::{LEASE, POLL, Sequencer};
use crate::Error;
use crate::format::Head;

impl Sequencer {
    /// Returns a head that names this process.
    ///
    /// It compares no clocks: the lease has run out when two reads, a lease apart on this process's
    /// own clock, find the same row.
    pub(super) async fn stand_by(&mut self) -> Result<Head, Error> {
        let mut watched: Option<(Head, Instant)> = None;
        loop {
            let asked = Instant::now();
            let head = Head::read(&*self.repository).await?;
            // Its own lease it renews at once. Until a write works, it answers no pings, so that nodes
            // know that they cannot commit.
            let is_ours = self.leads(&head);
            let rival = head.leader.as_ref().filter(|_| !is_ours && !self.alone);
            let unchanged_for = match &watched {
                Some((same, since)) if *same == head => asked.saturating_duration_since(*since),
                earlier => {
                    if let (None, Some(leader)) = (earlier, rival) {
                        tracing::info!("standing by for the sequencer at {}", leader.address);
                    }
                    watched = Some((head.clone(), Instant::now()));
                    Duration::ZERO
                }
            };
            if unchanged_for >= Duration::from_millis(rival.map_or(0, |leader| leader.lease_ms)) {
                let ours = Head {
                    epoch: head.epoch.saturating_add((!is_ours).into()),
                    ..self.renewed(&head, LEASE)
                };
                if self.replace(&head, &ours, Write::default()).await? == Written::Applied {
                    tracing::info!(epoch = ours.epoch, version = ours.end.version.0, "leading");
                    return Ok(ours);
                }
            }
            // Requests that come here by mistake are dropped. Their origins will find the leader.
            let incoming = self.endpoint.channel.incoming.by_ref();
            let discard = incoming.chain(futures::stream::pending()).for_each(|_| async {});
            let _ = timeout(POLL, discard).await;
        }
    }
}
