//! Waiting for the lease.

use std::convert::Infallible;
use std::time::Duration;

use futures::StreamExt;
use futures::stream::BoxStream;
use ordino_format::{Cluster, Error, FormatVersion, Head, Leader, Row, SequencerReport};
use ordino_repository::{Write, Written};
use tokio::time::Instant;

use super::leader_watch::LeaderWatch;
use super::{POLL, Sequencer};
use crate::append::replace_head;
use crate::lease::{LeaseWatch, Sighting};

/// How the wait for one holder of the lease has ended.
#[derive(Clone, Copy, PartialEq)]
enum Ending {
    /// The lease has another holder now, or none.
    Replaced,
    /// The lease has no holder, or this process may take it in any case.
    Free,
    Expired,
    Died,
}

impl Sequencer {
    /// Waits for the lease and takes it. Returns the new head, which names this process as the leader.
    pub(super) async fn stand_by(&mut self, cluster: &Cluster) -> Result<Head, Error> {
        let mut lease = LeaseWatch::default();
        let mut sighting = lease.read(&*self.repository).await?;
        loop {
            // If this process already holds the lease, it renews the lease at once. It answers no pings
            // until a write succeeds, so nodes know that they cannot commit.
            let ending = match sighting.head.leader.clone() {
                Some(leader) if leader.id != self.id && !self.alone => {
                    self.wait_for(&leader, cluster, &mut lease, &mut sighting).await?
                }
                _ => Ending::Free,
            };
            if ending != Ending::Replaced {
                match self.take_lease(&sighting, ending).await? {
                    Some(ours) => return Ok(ours),
                    None => sighting = lease.read(&*self.repository).await?,
                }
            }
        }
    }

    /// Reads the head into `sighting` again and again, for as long as `leader` holds the lease.
    async fn wait_for(
        &mut self,
        leader: &Leader,
        cluster: &Cluster,
        lease: &mut LeaseWatch,
        sighting: &mut Sighting,
    ) -> Result<Ending, Error> {
        let watch = LeaderWatch::default();
        let connection = async {
            if leader.is_lock() {
                return std::future::pending().await;
            }
            tracing::info!("standing by for the sequencer at {}", leader.address);
            watch.stay_connected(&*self.network, &leader.address, cluster).await
        };
        let reads = async {
            loop {
                self.readiness.set(true);
                watch.pause(POLL.min(sighting.lease() / 6)).await;
                *sighting = lease.read(&*self.repository).await?;
                if sighting.head.leader.as_ref().is_none_or(|now| now.id != leader.id) {
                    return Ok(Ending::Replaced);
                } else if sighting.is_free() {
                    return Ok(Ending::Expired);
                } else if watch.seems_dead(sighting) && sighting.at >= self.next_early_takeover {
                    return Ok(Ending::Died);
                }
            }
        };
        tokio::select! {
            biased;
            never = connection => match never {},
            ending = reads => ending,
            never = discard(&mut self.endpoint.channel.incoming) => match never {},
        }
    }

    /// Returns the new head, or `None` if the head has changed since `sighting`.
    async fn take_lease(
        &mut self,
        sighting: &Sighting,
        ending: Ending,
    ) -> Result<Option<Head>, Error> {
        let head = &sighting.head;
        let epoch = head.epoch.saturating_add((!self.leads(head)).into());
        let (ours, mut write) =
            (Head { epoch, ..self.renewed(head, Duration::ZERO) }, Write::default());
        SequencerReport { id: self.id, newest_format: FormatVersion::NEWEST }
            .put(SequencerReport::key(), &mut write);
        if ending == Ending::Died {
            // Two sequencers that keep losing sight of each other must not swap the lead faster than this.
            self.next_early_takeover = Instant::now() + sighting.lease();
        }
        let swap = replace_head(&*self.repository, head, &ours, write);
        if self.write_times.time(swap).await? != Written::Applied {
            return Ok(None);
        }
        self.meters.early_takeovers.increment((ending == Ending::Died).into());
        self.meters.late_takeovers.increment((ending == Ending::Expired).into());
        if ending == Ending::Died {
            tracing::info!("the leader's process has died, so its lease is not waited for");
        }
        tracing::info!(epoch, version = ours.end.version.0, "leading");
        Ok(Some(ours))
    }
}

/// Drops the requests that come to a standby by mistake. Their origins will find the leader.
async fn discard<T>(incoming: &mut BoxStream<'static, T>) -> Infallible {
    incoming.count().await;
    std::future::pending().await
}
