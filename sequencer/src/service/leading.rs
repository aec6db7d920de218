//! Appending and publishing.

use std::time::Duration;

use futures::{FutureExt, SinkExt, StreamExt};
use tokio::task::coop::unconstrained;
use tokio::time::{Instant, timeout_at};

use super::{BEAT, Sequencer};
use crate::Error;
use crate::append::{Appended, LEASE, Waiting, swap_head};
use crate::format::Head;
use crate::link::{Envelope, Published, Pushed};

/// Messages taken for one batch, so that a flood of pings or noise cannot keep it from being sent.
const MESSAGES: usize = 8192;

impl Sequencer {
    /// Returns when the head turns out not to be what this process thought.
    pub(super) async fn lead(&mut self, mut head: Head, envelope: Envelope) -> Result<(), Error> {
        loop {
            let beat_due = Instant::now() + BEAT;
            let mut waiting = Waiting::default();
            while waiting.is_empty() && Instant::now() < beat_due {
                waiting = self.gather(beat_due, &envelope).await;
            }
            match self.append(head, waiting, &envelope).await? {
                Some(next) => head = next,
                None => return Ok(()),
            }
        }
    }

    /// Waits for one message, then takes those that are already there. No timer forms a batch: what
    /// arrives during one append is the next.
    async fn gather(&mut self, deadline: Instant, envelope: &Envelope) -> Waiting {
        let mut waiting = Waiting::default();
        let first = self.endpoint.channel.incoming.by_ref().chain(futures::stream::pending());
        let mut next =
            timeout_at(deadline, first.into_future()).await.ok().and_then(|(next, _)| next);
        for taken in 1.. {
            let Some(message) = next else { break };
            match envelope.open(&message) {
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

    /// Appends and publishes what it can of `waiting`, or else a heartbeat. Returns the new head.
    async fn append(
        &mut self,
        mut head: Head,
        waiting: Waiting,
        envelope: &Envelope,
    ) -> Result<Option<Head>, Error> {
        if waiting.lease() > LEASE {
            let Some(extended) = self.renew(head, waiting.lease()).await? else { return Ok(None) };
            head = extended;
        }
        let (next, now) = (self.renewed(&head, LEASE), self.host.now_ms());
        match waiting.append(&*self.repository, &head, next, now).await? {
            Appended::Batch(batch, head) => {
                self.meters.batches.increment(1);
                self.meters.records.increment(batch.records.len() as u64);
                self.publish(envelope, Published::Batch(batch)).await;
                return Ok(Some(head));
            }
            Appended::Fenced => return Ok(None),
            Appended::Nothing => {}
        }
        let renewed = self.renew(head, LEASE).await?;
        if let Some(head) = &renewed {
            self.publish(envelope, Published::Heartbeat(head.end)).await;
        }
        Ok(renewed)
    }

    async fn renew(&mut self, head: Head, lease: Duration) -> Result<Option<Head>, Error> {
        if self.alone {
            return Ok(Some(head));
        }
        let next = self.renewed(&head, lease);
        swap_head(&*self.repository, &head, next).await
    }

    async fn publish(&mut self, envelope: &Envelope, message: Published) {
        // A lost message costs the nodes a read of the log.
        let _ = self.endpoint.channel.outgoing.send(envelope.seal(&message)).await;
    }
}
