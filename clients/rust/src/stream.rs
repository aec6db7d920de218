//! The `Transact` streams to a node. A stream serves one transaction after another.

use std::sync::Arc;
use std::time::Duration;

use futures::FutureExt;
use ordino_proto::v1::transact_request::Call;
use ordino_proto::v1::transact_response::Answer;
use ordino_proto::v1::{BeginResponse, TransactRequest, TransactResponse, WriteResponse};
use tokio::sync::mpsc;
use tokio::time::{Instant, timeout};
use tonic::Streaming;

use crate::cluster_name::cluster_in;
use crate::node::{NODE_TIMEOUT, Node};
use crate::{ErrorKind, Result, error};

/// Streams to one node that are kept for later transactions.
const IDLE_STREAMS: usize = 128;
/// Both ends of a stream keep a buffer as large as its largest message. A stream that has carried a message
/// larger than this is not reused.
const KEPT_BYTES: usize = 256 << 10;
/// An id that was given in advance is not used after this long, because the node has to check the log since then.
const ID_LASTS: Duration = Duration::from_millis(250);

impl Node {
    pub(crate) async fn stream(self: &Arc<Self>) -> Result<Stream> {
        let kept = std::iter::from_fn(|| self.idle.lock().pop()).find_map(Wire::if_open);
        let wire = match kept {
            Some(wire) => wire,
            None => Box::pin(self.open()).await.map_err(|error| self.note_failure(error))?,
        };
        Ok(Stream { node: Arc::clone(self), wire: Some(wire) })
    }

    async fn open(&self) -> Result<Wire> {
        // Unbounded, because a transaction sends only what it already holds.
        let (calls, mut queued) = mpsc::unbounded_channel();
        let (mut kv, requests) =
            (self.kv(), futures::stream::poll_fn(move |context| queued.poll_recv(context)));
        let opened = timeout(2 * NODE_TIMEOUT, kv.transact(requests)).await;
        let opened = opened.map_err(|_| {
            let address = &self.address;
            ErrorKind::Unavailable
                .because(format_args!("cannot reach a node at {address}: no answer"))
        })?;
        let opened =
            opened.map_err(|status| error::from_opening(&self.address, &self.endpoint, &status))?;
        let cluster = cluster_in(opened.metadata());
        self.cluster.lock().clone_from(&cluster);
        if !self.known_cluster().admit(cluster, &self.address) {
            return Err(error::wrong_cluster(&self.address));
        }
        let answers = opened.into_inner();
        Ok(Wire {
            calls,
            answers,
            unanswered: 0,
            stale: 0,
            is_rolling_back: false,
            largest: 0,
            next_id: None,
        })
    }
}

pub(crate) struct Wire {
    calls: mpsc::UnboundedSender<TransactRequest>,
    answers: Streaming<TransactResponse>,
    unanswered: usize,
    /// How many of the unanswered calls belong to earlier transactions.
    stale: usize,
    /// The last call was a rollback that the node answers at once.
    is_rolling_back: bool,
    /// The bytes of its largest message.
    largest: usize,
    /// The id that the node has given for a transaction in one message, and when.
    next_id: Option<(String, Instant)>,
}

impl Wire {
    /// Finds out, without waiting, whether the node has closed it while it was idle.
    fn if_open(mut self) -> Option<Self> {
        while let Some(message) = self.answers.message().now_or_never() {
            message.ok()??;
            self.unanswered = self.unanswered.checked_sub(1)?;
        }
        self.stale = self.unanswered;
        Some(self)
    }
}

/// A stream, for the length of one transaction.
pub(crate) struct Stream {
    pub(crate) node: Arc<Node>,
    /// `None` once it has broken.
    wire: Option<Wire>,
}

impl Stream {
    pub(crate) fn send(&mut self, call: Call) {
        if let Some(wire) = &mut self.wire {
            wire.is_rolling_back =
                matches!(&call, Call::Rollback(rollback) if !rollback.check_reads);
            wire.largest = wire.largest.max(call.encoded_len());
            // If it is closed, the wait for the answer says why.
            let _ = wire.calls.send(TransactRequest { call: Some(call) });
            wire.unanswered += 1;
        }
    }

    /// An id with which the next transaction can be sent in one message.
    pub(crate) fn take_next_id(&mut self) -> Option<String> {
        let (id, given_at) = self.wire.as_mut()?.next_id.take()?;
        (!id.is_empty() && given_at.elapsed() < ID_LASTS).then_some(id)
    }

    pub(crate) fn is_waiting(&self) -> bool {
        self.wire.as_ref().is_none_or(|wire| wire.unanswered > wire.stale)
    }

    pub(crate) fn is_broken(&self) -> bool {
        self.wire.is_none()
    }

    /// The answer to this transaction's oldest unanswered call. If the future is dropped, the next call of
    /// this method returns that answer.
    pub(crate) async fn answer(&mut self) -> Result<Answer> {
        let address = &self.node.address;
        let closed = || ErrorKind::Unavailable.because(format_args!("{address} closed the stream"));
        let error = loop {
            let Some(wire) = &mut self.wire else { break closed() };
            match wire.answers.message().await {
                Ok(Some(TransactResponse { answer: Some(mut answer) })) => {
                    wire.unanswered = wire.unanswered.saturating_sub(1);
                    wire.largest = wire.largest.max(answer.encoded_len());
                    if let Answer::Begin(BeginResponse { next_txn, .. })
                    | Answer::Write(WriteResponse { next_txn, .. }) = &mut answer
                    {
                        wire.next_id = Some((std::mem::take(next_txn), Instant::now()));
                    }
                    match (wire.stale.checked_sub(1), answer) {
                        (Some(stale), _) => wire.stale = stale,
                        (None, Answer::Failure(failure)) => {
                            return Err(self.node.note_failure(error::from_failure(failure)));
                        }
                        (None, answer) => return Ok(answer),
                    }
                }
                Ok(_) => break closed(),
                Err(status) => break error::from_status(address, &status),
            }
        };
        self.wire = None;
        Err(self.node.note_failure(error))
    }
}

impl Drop for Stream {
    fn drop(&mut self) {
        // Do not reuse a stream that has any unanswered call other than a rollback. It may stay busy for a
        // long time.
        let is_free = |wire: &Wire| wire.unanswered <= usize::from(wire.is_rolling_back);
        let Some(wire) =
            self.wire.take().filter(|wire| is_free(wire) && wire.largest <= KEPT_BYTES)
        else {
            return;
        };
        let mut idle = self.node.idle.lock();
        if idle.len() < IDLE_STREAMS {
            idle.push(wire);
        }
    }
}
