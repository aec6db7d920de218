//! A TCP proxy on loopback that can break or slow the connections through it.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU16, AtomicUsize};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::tcp::{OwnedReadHalf, OwnedWriteHalf};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{Notify, mpsc};
use tokio::task::{JoinHandle, JoinSet};
use tokio::time::{Instant, sleep, sleep_until};

/// When to cut a connection. Each planned cut happens only once.
#[derive(Clone, Copy, PartialEq)]
pub enum Cut {
    /// Cuts the connection instead of forwarding more than this many bytes of requests.
    AfterRequestBytes(usize),
    /// Cuts the connection instead of forwarding the first reply after this many bytes of requests.
    BeforeReply(usize),
}

#[derive(Default)]
struct Control {
    plan: Mutex<Option<Cut>>,
    cut_all: Notify,
    /// While this is set, replies are held back on the connections whose number has this parity.
    held: Mutex<Option<usize>>,
    target: AtomicU16,
    is_frozen: AtomicBool,
    requests: Direction,
    replies: Direction,
}

/// One direction of traffic. All the connections share its bandwidth.
#[derive(Default)]
struct Direction {
    delay: Mutex<Duration>,
    /// The rate in bytes per second, and the time at which all the bytes accepted so far will have been sent.
    bandwidth: Mutex<Option<(f64, Instant)>>,
    bytes: AtomicUsize,
}

impl Direction {
    /// Counts `bytes`, and waits for as long as sending them takes. Returns their time of arrival, if the
    /// direction has a delay.
    async fn send(&self, bytes: usize) -> Option<Instant> {
        self.bytes.fetch_add(bytes, SeqCst);
        let sent = self.bandwidth.lock().as_mut().map(|(rate, busy_until)| {
            *busy_until =
                Instant::now().max(*busy_until) + Duration::from_secs_f64(bytes as f64 / *rate);
            *busy_until
        });
        // Timers are too coarse to wait for every chunk.
        if let Some(sent) = sent.filter(|sent| *sent > Instant::now() + Duration::from_millis(5)) {
            sleep_until(sent - Duration::from_millis(3)).await;
        }
        let delay = *self.delay.lock();
        (!delay.is_zero()).then(|| Instant::now() + delay)
    }
}

pub struct Proxy {
    pub port: u16,
    control: Arc<Control>,
    task: JoinHandle<()>,
}

impl Proxy {
    pub async fn to(target: u16) -> Self {
        Self::on(0, target).await
    }

    pub async fn on(port: u16, target: u16) -> Self {
        let listener = TcpListener::bind(("127.0.0.1", port)).await.unwrap();
        let (port, control) = (listener.local_addr().unwrap().port(), Arc::<Control>::default());
        control.target.store(target, SeqCst);
        let shared = Arc::clone(&control);
        let task = tokio::spawn(async move {
            let mut connections = JoinSet::new();
            for number in 0.. {
                let Ok((client, _)) = listener.accept().await else { return };
                connections.spawn(relay(number, client, Arc::clone(&shared)));
                while connections.try_join_next().is_some() {}
            }
        });
        Self { port, control, task }
    }

    pub fn plan(&self, cut: Cut) {
        *self.control.plan.lock() = Some(cut);
    }

    /// Holds back the replies on every second connection: the connections whose number has this parity. `None`
    /// releases the replies.
    pub fn hold_replies(&self, parity: Option<usize>) {
        *self.control.held.lock() = parity;
    }

    /// Adds this delay to every round trip.
    pub fn delay(&self, round_trip: Duration) {
        *self.control.requests.delay.lock() = round_trip / 2;
        *self.control.replies.delay.lock() = round_trip / 2;
    }

    /// Limits each direction to this many bytes a second.
    pub fn throttle(&self, rate: f64) {
        for direction in [&self.control.requests, &self.control.replies] {
            *direction.bandwidth.lock() = Some((rate, Instant::now()));
        }
    }

    /// While the proxy is frozen, it accepts connections but forwards nothing.
    pub fn freeze(&self, is_frozen: bool) {
        self.control.is_frozen.store(is_frozen, SeqCst);
    }

    /// Sends new connections to another port.
    pub fn redirect(&self, target: u16) {
        self.control.target.store(target, SeqCst);
    }

    /// The bytes of all replies so far.
    pub fn replied_bytes(&self) -> usize {
        self.control.replies.bytes.load(SeqCst)
    }

    /// Closes every connection that is open now.
    pub fn cut_all(&self) {
        self.control.cut_all.notify_waiters();
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        self.task.abort();
    }
}

async fn relay(number: usize, client: TcpStream, control: Arc<Control>) -> std::io::Result<()> {
    let server = TcpStream::connect(("127.0.0.1", control.target.load(SeqCst))).await?;
    client.set_nodelay(true).and(server.set_nodelay(true))?;
    let ((from_client, to_client), (from_server, to_server)) =
        (client.into_split(), server.into_split());
    let may_request = |bytes: usize| match &mut *control.plan.lock() {
        plan @ &mut Some(Cut::AfterRequestBytes(left)) => {
            *plan = left.checked_sub(bytes).map(Cut::AfterRequestBytes);
            plan.is_some()
        }
        Some(Cut::BeforeReply(left)) => {
            *left = left.saturating_sub(bytes);
            true
        }
        None => true,
    };
    let may_reply = |_| control.plan.lock().take_if(|cut| *cut == Cut::BeforeReply(0)).is_none();
    let is_frozen = || control.is_frozen.load(SeqCst);
    let is_held = || is_frozen() || *control.held.lock() == Some(number % 2);
    tokio::select! {
        done = pump(from_client, to_server, &control.requests, may_request, is_frozen) => done,
        done = pump(from_server, to_client, &control.replies, may_reply, is_held) => done,
        () = control.cut_all.notified() => Ok(()),
    }
}

async fn pump(
    mut from: OwnedReadHalf,
    mut to: OwnedWriteHalf,
    direction: &Direction,
    may_pass: impl Fn(usize) -> bool,
    is_held: impl Fn() -> bool,
) -> std::io::Result<()> {
    let (wire, mut in_flight) = mpsc::channel(64);
    let take = async move {
        let mut buffer = vec![0; 64 << 10];
        while let Ok(bytes @ 1..) = from.read(&mut buffer).await
            && may_pass(bytes)
        {
            while is_held() {
                sleep(Duration::from_millis(5)).await;
            }
            let arrival = direction.send(bytes).await;
            let _ = wire.send((arrival, buffer[..bytes].to_vec())).await;
        }
        Ok(())
    };
    let give = async {
        while let Some((arrival, chunk)) = in_flight.recv().await {
            if let Some(arrival) = arrival {
                sleep_until(arrival).await;
            }
            to.write_all(&chunk).await?;
        }
        Ok(())
    };
    tokio::try_join!(biased; take, give).map(drop)
}
