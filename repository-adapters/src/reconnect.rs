//! What the adapters that cross a network share: time limits, and a connection that replaces itself.

use std::time::Duration;

use futures::future::{BoxFuture, Shared};
use futures::stream::FuturesUnordered;
use futures::{FutureExt, StreamExt};
use parking_lot::Mutex;
use tokio::time::{Instant, timeout};

use crate::{Error, ErrorKind, Read, Space, Write};

/// How long a server may take to accept a connection and its credentials.
pub(crate) const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);

/// How long a server may take over a call that sends `bytes`: 5 s, and 1 s more for each 2 MiB.
pub(crate) fn call_timeout(bytes: usize) -> Duration {
    Duration::from_secs(5 + (bytes >> 21) as u64)
}

/// Waits for `server` to answer a call that sends `bytes`.
pub(crate) async fn with_timeout<T>(
    server: &str,
    bytes: usize,
    call: impl Future<Output = T>,
) -> Result<T, Error> {
    let limit = call_timeout(bytes);
    timeout(limit, call)
        .await
        .map_err(|_| Error::uncertain(format_args!("{server}: no answer in {limit:?}")))
}

/// The time limit on reads of the log and of write sets. One such row can have tens of megabytes, and
/// the caller cannot know the size beforehand. So each timeout raises the limit for the next minute.
#[derive(Default)]
pub(crate) struct ReadTimeLimit {
    /// When a read last timed out, and the bytes to allow time for since.
    extension: Mutex<Option<(Instant, usize)>>,
}

impl ReadTimeLimit {
    const EXTENSION_LASTS: Duration = Duration::from_secs(60);
    const FIRST_EXTENSION_BYTES: usize = 10 << 20;

    /// `call` performs `read`. Its argument is the number of bytes that its time limit must allow for.
    pub(crate) async fn apply<T, F>(
        &self,
        read: &Read,
        call: impl FnOnce(usize) -> F,
    ) -> Result<T, Error>
    where
        F: Future<Output = Result<T, Error>>,
    {
        if !read.spaces().any(|space| matches!(space, Space::Log | Space::WriteSets)) {
            return call(0).await.map_err(Error::with_no_effect);
        }
        let extension =
            self.extension.lock().filter(|(at, _)| at.elapsed() < Self::EXTENSION_LASTS);
        let (started, bytes) = (Instant::now(), extension.map_or(0, |(_, bytes)| bytes));
        call(bytes).await.map_err(|error| {
            if error.kind() == ErrorKind::Uncertain && started.elapsed() >= call_timeout(bytes) {
                let more = (3 * bytes).clamp(Self::FIRST_EXTENSION_BYTES, Write::MAX_BYTES);
                *self.extension.lock() = Some((Instant::now(), more));
            }
            error.with_no_effect()
        })
    }
}

/// The result of the first attempt that succeeds. An attempt starts when the one before it fails, or
/// has taken about a second, so a server that hangs does not hold up the others.
pub(crate) async fn first_to_connect<T>(
    mut attempts: impl ExactSizeIterator<Item = impl Future<Output = Result<T, Error>>>,
) -> Result<T, Error> {
    let head_start = CONNECT_TIMEOUT / 2 / attempts.len().clamp(2, 100) as u32;
    let (mut running, mut failures) = (FuturesUnordered::new(), Vec::new());
    loop {
        running.extend(attempts.next());
        match timeout(head_start, running.next()).await {
            Ok(Some(Ok(connection))) => return Ok(connection),
            Ok(Some(Err(failure))) => failures.push(failure),
            Ok(None) => break,
            Err(_) => {}
        }
    }
    Err(Error::combine(failures))
}

type Attempt<C> = Shared<BoxFuture<'static, Result<C, Error>>>;

/// A connection made on demand. Callers that find no connection share one attempt to connect, and all
/// get its error if it fails.
pub(crate) struct Reconnecting<C> {
    connect: Box<dyn Fn() -> Attempt<C> + Send + Sync>,
    /// The number of the latest attempt, and the attempt unless it was discarded.
    latest: Mutex<(u64, Option<Attempt<C>>)>,
}

pub(crate) struct ConnectionHandle<C> {
    pub(crate) connection: C,
    attempt: u64,
}

impl<C: Clone + Send + Sync + 'static> Reconnecting<C> {
    pub(crate) fn new<F>(connect: impl Fn() -> F + Send + Sync + 'static) -> Self
    where
        F: Future<Output = Result<C, Error>> + Send + 'static,
    {
        let late = |_| Error::unavailable(format_args!("no connection in {CONNECT_TIMEOUT:?}"));
        let connect = move || {
            timeout(CONNECT_TIMEOUT, connect())
                .map(move |done| done.map_err(late)?)
                .boxed()
                .shared()
        };
        Self { connect: Box::new(connect), latest: Mutex::new((0, None)) }
    }

    pub(crate) async fn get(&self) -> Result<ConnectionHandle<C>, Error> {
        let (attempt, connecting) = {
            let mut latest = self.latest.lock();
            (latest.0, latest.1.get_or_insert_with(&self.connect).clone())
        };
        let connection = connecting.await.inspect_err(|_| self.discard_attempt(attempt))?;
        Ok(ConnectionHandle { connection, attempt })
    }

    /// Makes the next caller reconnect, unless the connection of `lease` has already been discarded.
    pub(crate) fn discard(&self, lease: &ConnectionHandle<C>) {
        self.discard_attempt(lease.attempt);
    }

    fn discard_attempt(&self, attempt: u64) {
        let mut latest = self.latest.lock();
        if latest.0 == attempt {
            *latest = (attempt + 1, None);
        }
    }
}
