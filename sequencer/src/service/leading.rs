//! Appending and publishing.

use std::time::Duration;

use bytes::Bytes;
use futures::{FutureExt, SinkExt, StreamExt};
use ordino_repository::{Condition, Write, Written};
use tokio::task::coop::unconstrained;
use tokio::time::{Instant, timeout_at};

use super::{BEAT, LEASE, Sequencer};
use crate::Error;
use crate::format::limits::BATCH_BYTES;
use crate::format::{Batch, CommitId, Head, Piece, Record, Row};
use crate::link::{Envelope, Published, Pushed};

/// Messages taken for one batch, so that a flood of pings or noise cannot keep it from being sent.
const MESSAGES: usize = 8192;
/// A batch gets one more second of lease for each of this many bytes.
const BYTES_A_SECOND: usize = 4 << 20;

/// A record that is fit for the log.
struct Waiting {
    bytes: Bytes,
    /// The write set that must exist.
    write_set: Option<CommitId>,
}

impl Sequencer {
    /// Returns when the head turns out not to be what this process thought.
    pub(super) async fn lead(&mut self, mut head: Head, envelope: Envelope) -> Result<(), Error> {
        loop {
            let beat_due = Instant::now() + BEAT;
            let mut waiting = Vec::new();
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
    async fn gather(&mut self, deadline: Instant, envelope: &Envelope) -> Vec<Waiting> {
        let (mut waiting, mut bytes) = (Vec::new(), 0);
        let first = self.endpoint.channel.incoming.by_ref().chain(futures::stream::pending());
        let mut next =
            timeout_at(deadline, first.into_future()).await.ok().and_then(|(next, _)| next);
        for taken in 1.. {
            let Some(message) = next else { break };
            match envelope.open(&message) {
                Some(Pushed::Record(record)) => match Record::decode(&record) {
                    Some(decoded) => {
                        bytes += record.len();
                        let write_set = matches!(decoded, Record::Request(_)).then(|| decoded.id());
                        waiting.push(Waiting { bytes: record, write_set });
                    }
                    None => tracing::warn!("dropped a malformed record"),
                },
                Some(Pushed::Ping(nonce)) => self.publish(envelope, Published::Pong(nonce)).await,
                None => tracing::debug!("dropped a message that is not this cluster's"),
            }
            if bytes >= BATCH_BYTES || taken >= MESSAGES {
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
        mut waiting: Vec<Waiting>,
        envelope: &Envelope,
    ) -> Result<Option<Head>, Error> {
        let seconds =
            waiting.iter().map(|record| record.bytes.len()).sum::<usize>() / BYTES_A_SECOND;
        if seconds > 0 {
            let lease = LEASE + Duration::from_secs(seconds as u64);
            let Some(extended) = self.renew(head, lease).await? else { return Ok(None) };
            head = extended;
        }
        while !waiting.is_empty() {
            let (batch, write) = plan(&head, self.host.now_ms(), &waiting);
            let head_guard = write.guards.len();
            let next = Head { end: batch.end, ..self.renewed(&head, LEASE) };
            match self.replace(&head, &next, write).await? {
                Written::Applied => {
                    self.publish(envelope, Published::Batch(batch)).await;
                    return Ok(Some(next));
                }
                Written::Refused(failed)
                    if failed.first().is_none_or(|&first| first >= head_guard) =>
                {
                    return Ok(None);
                }
                Written::Refused(failed) => drop_requests(&mut waiting, &failed),
            }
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
        let written = self.replace(&head, &next, Write::default()).await?;
        Ok((written == Written::Applied).then_some(next))
    }

    async fn publish(&mut self, envelope: &Envelope, message: Published) {
        // A lost message costs the nodes a read of the log.
        let _ = self.endpoint.channel.outgoing.send(envelope.seal(&message)).await;
    }
}

/// The batch that follows `head`, and its write, with one guard for each request in order.
fn plan(head: &Head, time_ms: u64, waiting: &[Waiting]) -> (Batch, Write) {
    let records = waiting.iter().map(|record| record.bytes.clone()).collect();
    let batch = Batch::new(head.end, time_ms, records);
    let mut write = Write::default();
    for id in waiting.iter().filter_map(|record| record.write_set) {
        write.guard(Piece::key(id, 0), Condition::Exists);
    }
    batch.put(Batch::key(batch.end), &mut write);
    (batch, write)
}

/// Drops the requests whose guards failed: repeats of ones that are settled, as a rule.
fn drop_requests(waiting: &mut Vec<Waiting>, failed: &[usize]) {
    let mut guards = 0..;
    waiting.retain(|record| {
        record
            .write_set
            .and_then(|_| guards.next())
            .is_none_or(|n| failed.binary_search(&n).is_err())
    });
}
