//! One node, and the `Transact` streams to it. A stream serves one transaction after another.

use std::sync::Arc;
use std::time::Duration;

use futures::FutureExt;
use ordino_proto::v1::kv_client::KvClient;
use ordino_proto::v1::transact_request::Call;
use ordino_proto::v1::transact_response::Answer;
use ordino_proto::v1::{TransactRequest, TransactResponse};
use parking_lot::Mutex;
use tokio::sync::mpsc;
use tokio::time::{Instant, timeout};
use tonic::service::interceptor::InterceptedService;
use tonic::transport::{self, Endpoint};
use tonic::{Status, Streaming};

use crate::credentials::{self, Bearer};
use crate::{Error, ErrorKind, Options, Result};

/// How long a node may take to accept a connection, or to show that it is still there.
const PATIENCE: Duration = Duration::from_secs(3);
/// How long a node that has failed is tried only when all have.
const SHUNNED_FOR: Duration = Duration::from_secs(2);
/// Streams to one node that are kept for later transactions.
const IDLE_STREAMS: usize = 128;
/// A stream holds on to a buffer of its largest message, at both ends. Past this it is not kept.
const KEPT_BYTES: usize = 256 << 10;

type Channel = InterceptedService<transport::Channel, Bearer>;

pub(crate) struct Node {
    pub(crate) address: String,
    endpoint: Endpoint,
    bearer: Bearer,
    /// The connection that transactions and short calls share.
    pub(crate) channel: Channel,
    idle: Mutex<Vec<Wire>>,
    failed_at: Mutex<Option<Instant>>,
}

impl Node {
    /// Connects only when it is first used.
    pub(crate) fn new(address: &str, options: &Options) -> Result<Self> {
        let bearer = Bearer::new(options)?;
        let endpoint = credentials::endpoint(address, options)?
            .connect_timeout(PATIENCE)
            .http2_keep_alive_interval(PATIENCE)
            .keep_alive_timeout(PATIENCE);
        Ok(Self {
            address: address.into(),
            channel: Channel::new(endpoint.connect_lazy(), bearer.clone()),
            endpoint,
            bearer,
            idle: Mutex::default(),
            failed_at: Mutex::default(),
        })
    }

    pub(crate) fn kv(&self) -> KvClient<Channel> {
        KvClient::new(self.channel.clone())
    }

    /// A connection for one stream that may go unread. On the shared one, a few of those would use up
    /// the window, and hold up every transaction.
    pub(crate) fn own_channel(&self) -> Channel {
        Channel::new(self.endpoint.connect_lazy(), self.bearer.clone())
    }

    /// The error of a call to this node.
    pub(crate) fn error(&self, status: &Status) -> Error {
        self.blame(Error::from_status(&self.address, status))
    }

    pub(crate) fn is_shunned(&self) -> bool {
        self.failed_at.lock().is_some_and(|at| at.elapsed() < SHUNNED_FOR)
    }

    /// Passes `error` on, and turns to other nodes for a while if it is this one's fault.
    pub(crate) fn blame(&self, error: Error) -> Error {
        if matches!(error.kind(), ErrorKind::Unavailable | ErrorKind::OutcomeUnknown) {
            *self.failed_at.lock() = Some(Instant::now());
            self.idle.lock().clear();
        }
        error
    }

    pub(crate) async fn stream(self: &Arc<Self>) -> Result<Stream> {
        let kept = std::iter::from_fn(|| self.idle.lock().pop()).find_map(Wire::if_open);
        let wire = match kept {
            Some(wire) => wire,
            None => Box::pin(self.open()).await.map_err(|error| self.blame(error))?,
        };
        Ok(Stream { node: Arc::clone(self), wire: Some(wire) })
    }

    async fn open(&self) -> Result<Wire> {
        // Unbounded, because a transaction sends only what it already holds.
        let (calls, mut queued) = mpsc::unbounded_channel();
        let (mut kv, requests) =
            (self.kv(), futures::stream::poll_fn(move |context| queued.poll_recv(context)));
        let opened = timeout(2 * PATIENCE, kv.transact(requests)).await;
        let opened = opened.map_err(|_| {
            let address = &self.address;
            ErrorKind::Unavailable
                .because(format_args!("cannot reach a node at {address}: no answer"))
        })?;
        let answers = opened
            .map_err(|status| Error::from_opening(&self.address, &self.endpoint, &status))?
            .into_inner();
        Ok(Wire { calls, answers, unanswered: 0, stale: 0, is_rolling_back: false, largest: 0 })
    }
}

struct Wire {
    calls: mpsc::UnboundedSender<TransactRequest>,
    answers: Streaming<TransactResponse>,
    unanswered: usize,
    /// How many of those were the calls of earlier transactions.
    stale: usize,
    /// The last call was a rollback.
    is_rolling_back: bool,
    /// The bytes of its largest message.
    largest: usize,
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
            wire.is_rolling_back = matches!(call, Call::Rollback(_));
            wire.largest = wire.largest.max(call.encoded_len());
            // If it is closed, the wait for the answer says why.
            let _ = wire.calls.send(TransactRequest { call: Some(call) });
            wire.unanswered += 1;
        }
    }

    pub(crate) fn is_waiting(&self) -> bool {
        self.wire.as_ref().is_none_or(|wire| wire.unanswered > wire.stale)
    }

    pub(crate) fn is_broken(&self) -> bool {
        self.wire.is_none()
    }

    /// The answer to the oldest of this transaction's calls that has had none. If this is dropped
    /// half-way, the next call gets that answer.
    pub(crate) async fn answer(&mut self) -> Result<Answer> {
        let address = &self.node.address;
        let closed = || ErrorKind::Unavailable.because(format_args!("{address} closed the stream"));
        let error = loop {
            let Some(wire) = &mut self.wire else { break closed() };
            match wire.answers.message().await {
                Ok(Some(TransactResponse { answer: Some(answer) })) => {
                    wire.unanswered = wire.unanswered.saturating_sub(1);
                    wire.largest = wire.largest.max(answer.encoded_len());
                    match (wire.stale.checked_sub(1), answer) {
                        (Some(stale), _) => wire.stale = stale,
                        (None, Answer::Failure(failure)) => {
                            return Err(self.node.blame(Error::from_failure(failure)));
                        }
                        (None, answer) => return Ok(answer),
                    }
                }
                Ok(_) => break closed(),
                Err(status) => break Error::from_status(address, &status),
            }
        };
        self.wire = None;
        Err(self.node.blame(error))
    }
}

impl Drop for Stream {
    fn drop(&mut self) {
        // One with more than a rollback still to be answered may be busy for long.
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
