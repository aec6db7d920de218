//! A node's link: finds the sequencer through the repository, and finds it again when it moves.

use std::convert::Infallible;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use bytes::Bytes;
use futures::stream::BoxStream;
use futures::{SinkExt, StreamExt};
use ordino_format::{Batch, Cluster, Head, Point};
use ordino_repository::Repository;
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::sync::futures::Notified;
use tokio::time::{Instant, sleep, sleep_until, timeout};

use super::queue::{self, Pusher, Queue};
use super::{Channel, Envelope, Key, Network, Published, Pushed};
use crate::host::{FailureLog, Host, let_others_join};

/// A message takes no further record once it has this many bytes.
const PUSH_BYTES: usize = 256 << 10;
/// The time limit for one attempt to connect, which takes two round trips. The attempt ends sooner if the
/// leader changes.
const CONNECT: Duration = Duration::from_secs(10);
/// The pause between looks at the head, while there is no sequencer or it is silent.
const POLL: Duration = Duration::from_millis(100);
/// That pause just after a connection has closed, when a standby is probably about to take over.
const FAST_POLL: Duration = Duration::from_millis(20);
/// How long the node looks so often.
const FAST_POLL_FOR: Duration = Duration::from_millis(500);
/// After this much silence, which is over two heartbeats, the node checks whether another sequencer leads. It
/// checks sooner if the lease is short.
const CHECK_LEADER_AFTER: Duration = Duration::from_millis(500);
/// A silence after which the sockets are rebuilt, though the sequencer is the same.
const RECONNECT_AFTER: Duration = Duration::from_secs(2);
/// The first pause between pings. It is short because a new subscription misses the first messages. It
/// doubles up to `PINGS`.
const FIRST_PINGS: Duration = Duration::from_millis(10);
/// The pause between pings once one has been answered.
const PINGS: Duration = Duration::from_secs(1);
/// How long pings may go unanswered. They queue behind requests, which can be large.
const PONG_TIMEOUT: Duration = Duration::from_secs(10);

/// Receives news of the log from the link.
pub trait Listener: Send + Sync {
    /// The sequencer says that it appended `batch`.
    fn batch(&self, batch: Batch);

    /// The log ended at `end`, not long ago.
    fn end(&self, end: Point);
}

/// What a node's tasks hold to push records. [`Link::run`] or [`Link::run_with_lock`] does the work.
pub struct Link {
    records: Pusher,
    up: AtomicBool,
    came_up: Notify,
    came_up_at: Mutex<Instant>,
    /// Why it is down, for error messages.
    down_reason: Mutex<String>,
}

impl Link {
    /// A link that is down, and the queue to give to [`Link::run`].
    pub fn new() -> (Self, Queue) {
        let (records, queue) = queue::new();
        let down_reason = Mutex::new("still connecting".into());
        let (up, came_up, came_up_at) = (false.into(), Notify::new(), Mutex::new(Instant::now()));
        (Self { records, up, came_up, came_up_at, down_reason }, queue)
    }

    /// Whether a sequencer is answering, or the lock can be had.
    pub fn is_up(&self) -> bool {
        self.up.load(Ordering::SeqCst)
    }

    /// How long the link has been up without a break. Zero while it is down.
    pub fn uptime(&self) -> Duration {
        if self.is_up() { self.came_up_at.lock().elapsed() } else { Duration::ZERO }
    }

    /// Why the link last went down, or failed to come up.
    pub fn down_reason(&self) -> String {
        self.down_reason.lock().clone()
    }

    /// Completes when new sockets first work. What was pushed before may have been lost.
    pub fn reconnected(&self) -> Notified<'_> {
        self.came_up.notified()
    }

    /// Completes once the link is up.
    pub async fn wait_until_up(&self) {
        let reconnected = self.reconnected();
        if !self.is_up() {
            reconnected.await;
        }
    }

    /// Queues an encoded record for the sequencer. Only the log tells whether it arrived.
    pub async fn push(&self, record: Bytes) {
        self.records.push(record).await;
    }

    /// Like [`push`](Self::push), but drops the record rather than wait.
    pub fn try_push(&self, record: Bytes) {
        self.records.try_push(record);
    }

    /// Keeps the link up, for ever.
    pub async fn run(
        &self,
        queue: &mut Queue,
        repository: &dyn Repository,
        network: &dyn Network,
        host: &dyn Host,
        cluster: impl Fn() -> Cluster,
        listener: &dyn Listener,
    ) {
        let (mut failures, started) = (FailureLog::new("reach a sequencer"), Instant::now());
        let mut pace = Pace { fast_until: started };
        loop {
            let cluster = cluster();
            let found = find(self, repository, network, cluster.key, listener, pace).await;
            let found = found.inspect_err(|why| self.mark_down(why));
            // Processes start in any order, and a node's own sequencer starts after it.
            let too_early_to_complain = found.is_err() && started.elapsed() < RECONNECT_AFTER;
            let Some((head, channel)) =
                (if too_early_to_complain { None } else { failures.note(found) })
            else {
                sleep(pace.pause()).await;
                continue;
            };
            let connection = Connection {
                link: self,
                repository,
                listener,
                envelope: Envelope::new(&cluster),
                head,
                nonce: host.random() | 1,
                last_pong: Mutex::new((Instant::now(), false)),
            };
            let Channel { incoming, mut outgoing } = channel;
            let Err(why) = tokio::select! {
                biased;
                broken = connection.receive(incoming) => broken,
                broken = connection.send(queue, &mut outgoing) => broken,
            };
            if self.is_up() {
                pace.fast_until = Instant::now() + FAST_POLL_FOR;
            }
            self.mark_down(&why);
            // Origins resend once the link is back, so the records that are still queued would only be
            // duplicates.
            while queue.try_recv().is_some() {}
            failures.note(Err::<(), _>(why));
            sleep(FIRST_PINGS).await;
        }
    }

    pub(super) fn mark_up(&self) {
        if !self.is_up() {
            *self.came_up_at.lock() = Instant::now();
            self.up.store(true, Ordering::SeqCst);
            self.came_up.notify_waiters();
        }
    }

    /// Marks the link as down, for this reason.
    pub fn mark_down(&self, why: &str) {
        why.clone_into(&mut self.down_reason.lock());
        self.up.store(false, Ordering::SeqCst);
    }
}

/// How often a node that has no sequencer looks at the head.
#[derive(Clone, Copy)]
struct Pace {
    fast_until: Instant,
}

impl Pace {
    fn pause(self) -> Duration {
        if Instant::now() < self.fast_until { FAST_POLL } else { POLL }
    }
}

async fn find(
    link: &Link,
    repository: &dyn Repository,
    network: &dyn Network,
    key: Key,
    listener: &dyn Listener,
    pace: Pace,
) -> Result<(Head, Channel), String> {
    let head = Head::read(repository).await.map_err(|error| error.to_string())?;
    listener.end(head.end);
    let leader = head.leader.as_ref().filter(|leader| !leader.is_lock());
    let leader = leader.ok_or(
        "none is running; start `ordino sequencer`, or give every node ordering = \"lock\"",
    )?;
    let no_answer = format!("{} does not answer", leader.address);
    // A paused sequencer accepts the connection and then sends nothing, and the address of a dead container
    // does not answer at all. Stop waiting as soon as another sequencer leads.
    let replaced = async {
        let started = Instant::now();
        loop {
            sleep(pace.pause()).await;
            if started.elapsed() >= CHECK_LEADER_AFTER {
                link.mark_down(&no_answer);
            }
            if !still_leads(&head, repository, listener).await {
                return;
            }
        }
    };
    let connected = tokio::select! {
        biased;
        connected = network.connect(&leader.address, key) => connected,
        _ = timeout(CONNECT, replaced) => return Err(no_answer),
    };
    let channel = connected.map_err(|error| format!("{}: {error}", leader.address))?;
    Ok((head, channel))
}

/// Whether the leader that `known` names still leads. Returns `true` if the head cannot be read.
async fn still_leads(known: &Head, repository: &dyn Repository, listener: &dyn Listener) -> bool {
    let Ok(head) = Head::read(repository).await else { return true };
    listener.end(head.end);
    let id = |head: &Head| head.leader.as_ref().map(|leader| leader.id);
    id(&head) == id(known)
}

/// Returns `first` and the records queued behind it, to send as one message. Each message costs several
/// system calls at each end.
async fn with_those_waiting(first: Bytes, queue: &mut Queue) -> Vec<Bytes> {
    let_others_join().await;
    let (mut bytes, mut records) = (first.len(), vec![first]);
    while bytes < PUSH_BYTES
        && let Some(record) = queue.try_recv()
    {
        bytes += record.len();
        records.push(record);
    }
    records
}

/// One pair of sockets. `receive` and `send` return only with an error, which says why the sockets must be
/// replaced.
struct Connection<'a> {
    link: &'a Link,
    repository: &'a dyn Repository,
    listener: &'a dyn Listener,
    envelope: Envelope,
    /// The head that named this sequencer.
    head: Head,
    nonce: u64,
    /// The time of the last pong, and whether any pong has arrived. Before the first pong, the time is when
    /// the connection was made.
    last_pong: Mutex<(Instant, bool)>,
}

impl Connection<'_> {
    async fn receive(&self, mut incoming: BoxStream<'static, Bytes>) -> Result<Infallible, String> {
        let lease = Duration::from_millis(self.head.leader.as_ref().map_or(0, |it| it.lease_ms));
        let usual_patience = (lease / 2).clamp(POLL, CHECK_LEADER_AFTER);
        let (mut heard, mut patience) = (Instant::now(), usual_patience);
        loop {
            let Ok(message) = timeout(patience, incoming.next()).await else {
                self.check_leader(heard).await?;
                patience = POLL;
                continue;
            };
            let message = message.ok_or("the connection closed")?;
            match self.envelope.decode(&message) {
                Some(Published::Batch(batch)) => self.listener.batch(batch),
                Some(Published::Heartbeat(end)) => self.listener.end(end),
                Some(Published::Pong(nonce)) if nonce == self.nonce => self.pong(),
                Some(Published::Pong(_)) => {}
                None if message.is_empty() => {}
                None => return Err("it now serves another cluster".into()),
            }
            (heard, patience) = (Instant::now(), usual_patience);
        }
    }

    async fn check_leader(&self, heard: Instant) -> Result<(), String> {
        if heard.elapsed() >= RECONNECT_AFTER {
            return Err("it has gone silent".into());
        }
        let leads = still_leads(&self.head, self.repository, self.listener).await;
        if leads { Ok(()) } else { Err("it no longer leads".into()) }
    }

    fn pong(&self) {
        let (_, answered_before) =
            std::mem::replace(&mut *self.last_pong.lock(), (Instant::now(), true));
        if !answered_before {
            let address = self.head.leader.as_ref().map_or("", |leader| &leader.address);
            tracing::info!(epoch = self.head.epoch, "following the sequencer at {address}");
            self.link.mark_up();
        }
    }

    async fn send(
        &self,
        queue: &mut Queue,
        outgoing: &mut (impl futures::Sink<Bytes, Error = std::io::Error> + Unpin),
    ) -> Result<Infallible, String> {
        let (mut next_ping, mut pause) = (std::pin::pin!(sleep_until(Instant::now())), FIRST_PINGS);
        loop {
            let message = tokio::select! {
                biased;
                () = &mut next_ping => {
                    let (last_pong, answered) = *self.last_pong.lock();
                    if last_pong.elapsed() >= PONG_TIMEOUT {
                        return Err("it does not answer this node's pings".into());
                    }
                    next_ping.as_mut().reset(Instant::now() + if answered { PINGS } else { pause });
                    pause = PINGS.min(2 * pause);
                    Pushed::Ping(self.nonce)
                }
                Some(record) = queue.recv() => Pushed::Records(with_those_waiting(record, queue).await),
            };
            let sent = timeout(PONG_TIMEOUT, outgoing.send(self.envelope.encode(&message))).await;
            sent.map_err(|_| "it has stopped reading")?.map_err(|error| error.to_string())?;
        }
    }
}
