//! What the adapters that cross a network share: time limits, and a connection that replaces itself.

use std::time::Duration;

use futures::FutureExt;
use futures::future::{BoxFuture, Shared};
use parking_lot::Mutex;
use tokio::time::timeout;

use crate::Error;

/// How long a server may take to accept a connection and its credentials.
pub(crate) const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);

/// How long a server may take over a call that sends `bytes`: 5 s, and 1 s more for each 2 MiB.
pub(crate) fn call_timeout(bytes: usize) -> Duration {
    Duration::from_secs(5 + (bytes >> 21) as u64)
}

/// Waits for `server` to answer a call that sends `bytes`.
pub(crate) async fn in_time<T>(
    server: &str,
    bytes: usize,
    call: impl Future<Output = T>,
) -> Result<T, Error> {
    let limit = call_timeout(bytes);
    timeout(limit, call)
        .await
        .map_err(|_| Error::uncertain(format_args!("{server}: no answer in {limit:?}")))
}

type Attempt<C> = Shared<BoxFuture<'static, Result<C, Error>>>;

/// A connection made on demand. Callers that find none share one attempt, and its failure.
pub(crate) struct Reconnecting<C> {
    connect: Box<dyn Fn() -> Attempt<C> + Send + Sync>,
    /// The number of the latest attempt, and the attempt unless it was discarded.
    latest: Mutex<(u64, Option<Attempt<C>>)>,
}

pub(crate) struct Lease<C> {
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

    pub(crate) async fn get(&self) -> Result<Lease<C>, Error> {
        let (attempt, connecting) = {
            let mut latest = self.latest.lock();
            (latest.0, latest.1.get_or_insert_with(&self.connect).clone())
        };
        let connection = connecting.await.inspect_err(|_| self.discard_attempt(attempt))?;
        Ok(Lease { connection, attempt })
    }

    /// Makes the next caller connect afresh, unless someone has since `lease` was given out.
    pub(crate) fn discard(&self, lease: &Lease<C>) {
        self.discard_attempt(lease.attempt);
    }

    fn discard_attempt(&self, attempt: u64) {
        let mut latest = self.latest.lock();
        if latest.0 == attempt {
            *latest = (attempt + 1, None);
        }
    }
}
