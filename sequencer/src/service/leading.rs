//! Appending and publishing.

use std::time::Duration;

use futures::{FutureExt, SinkExt, StreamExt};
use ordino_format::Error;
use ordino_format::Head;
use tokio::task::coop::unconstrained;
use tokio::time::{Instant, timeout, timeout_at};

use super::Sequencer;
use crate::append::{Appended, PendingRecords, swap_head};
use crate::link::{Channel, Envelope, Published, Pushed};

/// The most messages that are read for one batch, so that a flood of pings or junk cannot hold the batch
/// up.
const MESSAGES: usize = 8192;
/// How often nodes are told that the sequencer is alive, while it waits for a slow write.
const SIGN_OF_LIFE: Duration = Duration::from_secs(1);

impl Sequencer {
    /// Acts as the leader. Returns when the head differs from what this process last read or wrote.
    pub(super) async fn lead(&mut self, mut head: Head, envelope: Envelope) -> Result<(), Error> {
        loop {
            self.readiness.set(true);
            let beat_due = Instant::now() + self.write_times.setting.beat();
            let mut waiting = PendingRecords::default();
            while waiting.is_empty() && Instant::now() < beat_due {
                waiting = self.gather(beat_due, &envelope).await;
            }
            match self.append(head, waiting, &envelope).await? {
                Some(next) => head = next,
                None => return Ok(()),
            }
        }
    }

    /// Waits for one message, and then takes the messages that have already arrived. No timer is used to
    /// fill a batch: the records that arrive during one append form the next batch.
    async fn gather(&mut self, deadline: Instant, envelope: &Envelope) -> PendingRecords {
        let mut waiting = PendingRecords::default();
        let first = self.endpoint.channel.incoming.by_ref().chain(futures::stream::pending());
        let mut next =
            timeout_at(deadline, first.into_future()).await.ok().and_then(|(next, _)| next);
        for taken in 1.. {
            let Some(message) = next else { break };
            match envelope.decode(&message) {
                Some(Pushed::Records(records)) => {
                    records.into_iter().for_each(|it| waiting.push(it))
                }
                Some(Pushed::Ping(nonce)) => self.publish(envelope, Published::Pong(nonce)).await,
                None => tracing::debug!("dropped a message that is not this cluster's"),
            }
            if waiting.is_full() || taken >= MESSAGES {
                break;
            }
            next = unconstrained(self.endpoint.channel.incoming.next()).now_or_never().flatten();
        }
        waiting
    }

    /// Appends and publishes the acceptable records of `waiting`. If there are none, publishes a heartbeat.
    /// Returns the new head, or `None` if the head had changed.
    async fn append(
        &mut self,
        mut head: Head,
        waiting: PendingRecords,
        envelope: &Envelope,
    ) -> Result<Option<Head>, Error> {
        if !waiting.extra_lease().is_zero() {
            let Some(extended) = self.renew(head, waiting.extra_lease(), envelope).await? else {
                return Ok(None);
            };
            head = extended;
        }
        let (next, now) = (self.renewed(&head, Duration::ZERO), self.host.now_ms());
        if !waiting.is_empty() {
            let append = self.write_times.time(waiting.append(&*self.repository, &head, next, now));
            match with_signs_of_life(&mut self.endpoint.channel, envelope, append).await? {
                Appended::Batch(batch, head) => {
                    self.meters.batches.increment(1);
                    self.meters.records.increment(batch.records.len() as u64);
                    self.publish(envelope, Published::Batch(batch)).await;
                    return Ok(Some(head));
                }
                Appended::Fenced => return Ok(None),
                Appended::Nothing => {}
            }
        }
        let renewed = self.renew(head, Duration::ZERO, envelope).await?;
        if let Some(head) = &renewed {
            self.publish(envelope, Published::Heartbeat(head.end)).await;
        }
        Ok(renewed)
    }

    async fn renew(
        &mut self,
        head: Head,
        extra: Duration,
        envelope: &Envelope,
    ) -> Result<Option<Head>, Error> {
        if self.alone {
            return Ok(Some(head));
        }
        let next = self.renewed(&head, extra);
        let swap = self.write_times.time(swap_head(&*self.repository, &head, next));
        with_signs_of_life(&mut self.endpoint.channel, envelope, swap).await
    }

    async fn publish(&mut self, envelope: &Envelope, message: Published) {
        // A lost message costs the nodes a read of the log.
        let _ = self.endpoint.channel.outgoing.send(envelope.encode(&message)).await;
    }
}

/// Waits for `write`, and publishes a pong each second meanwhile. Nodes treat seconds of silence as a
/// broken connection.
async fn with_signs_of_life<T>(
    channel: &mut Channel,
    envelope: &Envelope,
    write: impl Future<Output = T>,
) -> T {
    let mut write = std::pin::pin!(write);
    loop {
        match timeout(SIGN_OF_LIFE, &mut write).await {
            Ok(written) => return written,
            // No node uses the nonce 0, so no node mistakes this pong for the answer to its ping.
            Err(_) => drop(channel.outgoing.send(envelope.encode(&Published::Pong(0))).await),
        }
    }
}
