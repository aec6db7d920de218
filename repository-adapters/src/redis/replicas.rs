//! The URL option `min_replicas`: no call returns until enough replicas have all the data that the call
//! saw.
//!
//! Waiting only after writes is not enough. A node also learns of commits by reading the log, and a
//! read can see a write that no replica has yet. So a *barrier* follows every call, on the same
//! connection. A barrier is a dummy write and a `WAIT` for that write. Replication keeps the order, so
//! a replica that has the barrier has everything before it.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;

use redis::aio::MultiplexedConnection;
use tokio::sync::Mutex;

use super::connection::{Asking, classify, run_script};
use super::keys_of;
use crate::reconnect::call_timeout;
use crate::{Error, ErrorKind, Namespace, Space};

const SCRIPT: &str = include_str!("barrier.lua");

/// The barriers of one connection. Calls that end while one barrier runs share the next.
pub(super) struct Barriers {
    replicas: u32,
    write: redis::Cmd,
    started: AtomicU64,
    /// The number of the last barrier that ended, and its result. A running barrier holds the lock.
    last: Mutex<(u64, Result<(), Error>)>,
}

impl Barriers {
    pub(super) fn new(replicas: u32, namespace: &Namespace, is_cluster: bool) -> Self {
        let keys = match is_cluster {
            true => keys_of(namespace, Space::WriteSets).to_vec(),
            false => vec![format!("{{{namespace}}}:barrier")],
        };
        let mut write = redis::cmd("EVALSHA");
        write.arg(redis::Script::new(SCRIPT).get_hash()).arg(keys.len()).arg(keys);
        Self { replicas, write, started: AtomicU64::new(0), last: Mutex::new((0, Ok(()))) }
    }

    /// Waits for a barrier that starts after this method is called. `bytes` is the size of the Redis
    /// call that the barrier follows.
    pub(super) async fn wait(
        &self,
        connection: &mut MultiplexedConnection,
        bytes: usize,
        asking: Asking,
    ) -> Result<(), Error> {
        let started_earlier = self.started.load(SeqCst);
        let mut last = self.last.lock().await;
        if last.0 <= started_earlier {
            let number = self.started.fetch_add(1, SeqCst) + 1;
            *last = (number, self.run(connection, bytes, asking).await);
        }
        last.1.clone()
    }

    async fn run(
        &self,
        connection: &mut MultiplexedConnection,
        bytes: usize,
        asking: Asking,
    ) -> Result<(), Error> {
        let mut wait = redis::cmd("WAIT");
        wait.arg(self.replicas).arg((call_timeout(bytes) * 2 / 5).as_millis() as u64);
        let confirmed = async {
            run_script::<()>(connection, SCRIPT, &self.write, asking).await?;
            wait.query_async::<u32>(connection).await
        };
        match confirmed.await {
            Ok(count) if count >= self.replicas => Ok(()),
            Ok(count) => Err(Error::uncertain(format_args!(
                "Redis: min_replicas is {}, and only {count} replicas have the latest writes",
                self.replicas
            ))),
            Err(error) => Err(classify(&error).context("min_replicas")),
        }
    }
}

/// Reports a barrier's failure as the failure of the preceding call. That call has already run on the
/// master, so its outcome is uncertain.
pub(super) fn after_call(error: Error) -> Error {
    Error::new(ErrorKind::Uncertain, error)
}
