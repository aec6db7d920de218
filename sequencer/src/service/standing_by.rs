//! Waiting for the lease.

use std::time::Duration;

use futures::StreamExt;
use ordino_format::{Error, FormatVersion, Head, Row, SequencerReport};
use ordino_repository::{Write, Written};
use tokio::time::timeout;

use super::{POLL, Sequencer};
use crate::append::{LeaseWatch, replace_head};

impl Sequencer {
    /// Waits for the lease and takes it. Returns the new head, which names this process as the leader.
    pub(super) async fn stand_by(&mut self) -> Result<Head, Error> {
        let (mut watch, mut announced) = (LeaseWatch::default(), false);
        loop {
            let (head, is_free) = watch.read(&*self.repository).await?;
            // If this process already holds the lease, it renews the lease at once. It answers no pings
            // until a write succeeds, so nodes know that they cannot commit.
            let is_ours = self.leads(&head);
            if is_free || is_ours || self.alone {
                let ours = Head {
                    epoch: head.epoch.saturating_add((!is_ours).into()),
                    ..self.renewed(&head, Duration::ZERO)
                };
                let mut write = Write::default();
                SequencerReport { id: self.id, newest_format: FormatVersion::NEWEST }
                    .put(SequencerReport::key(), &mut write);
                let swap = replace_head(&*self.repository, &head, &ours, write);
                if self.write_times.time(swap).await? == Written::Applied {
                    tracing::info!(epoch = ours.epoch, version = ours.end.version.0, "leading");
                    return Ok(ours);
                }
            } else if let Some(leader) = head.leader.filter(|it| !it.is_lock() && !announced) {
                tracing::info!("standing by for the sequencer at {}", leader.address);
                announced = true;
            }
            // Requests that come here by mistake are dropped. Their origins will find the leader.
            let incoming = self.endpoint.channel.incoming.by_ref();
            let discard = incoming.chain(futures::stream::pending()).for_each(|_| async {});
            let _ = timeout(POLL, discard).await;
        }
    }
}
