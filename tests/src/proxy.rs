//! A TCP proxy on loopback that can break the connections through it.

use std::sync::Arc;

use parking_lot::Mutex;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::tcp::{OwnedReadHalf, OwnedWriteHalf};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Notify;
use tokio::task::{JoinHandle, JoinSet};

/// When to cut a connection. It happens once.
#[derive(Clone, Copy, PartialEq)]
pub enum Cut {
    /// Instead of passing on more than this many bytes of requests.
    AfterRequestBytes(usize),
    /// Instead of passing on a reply that follows this many bytes of requests.
    BeforeReply(usize),
}

#[derive(Default)]
struct Control {
    plan: Mutex<Option<Cut>>,
    cut_all: Notify,
    /// While set, replies wait on the connections whose number has this parity.
    held: Mutex<Option<usize>>,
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
        let shared = Arc::clone(&control);
        let task = tokio::spawn(async move {
            let mut connections = JoinSet::new();
            for number in 0.. {
                let Ok((client, _)) = listener.accept().await else { return };
                connections.spawn(relay(number, client, target, Arc::clone(&shared)));
                while connections.try_join_next().is_some() {}
            }
        });
        Self { port, control, task }
    }

    pub fn plan(&self, cut: Cut) {
        *self.control.plan.lock() = Some(cut);
    }

    /// Holds up the replies on every other connection: those of this parity, or with `None` on none.
    pub fn hold_replies(&self, parity: Option<usize>) {
        *self.control.held.lock() = parity;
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

async fn relay(
    number: usize,
    client: TcpStream,
    target: u16,
    control: Arc<Control>,
) -> std::io::Result<()> {
    let server = TcpStream::connect(("127.0.0.1", target)).await?;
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
    let is_held = || *control.held.lock() == Some(number % 2);
    tokio::select! {
        done = pump(from_client, to_server, may_request, || false) => done,
        done = pump(from_server, to_client, may_reply, is_held) => done,
        () = control.cut_all.notified() => Ok(()),
    }
}

async fn pump(
    mut from: OwnedReadHalf,
    mut to: OwnedWriteHalf,
    may_pass: impl Fn(usize) -> bool,
    is_held: impl Fn() -> bool,
) -> std::io::Result<()> {
    let mut buffer = vec![0; 64 << 10];
    loop {
        let bytes = from.read(&mut buffer).await?;
        if bytes == 0 || !may_pass(bytes) {
            return Ok(());
        }
        while is_held() {
            tokio::time::sleep(std::time::Duration::from_millis(5)).await;
        }
        to.write_all(&buffer[..bytes]).await?;
    }
}
