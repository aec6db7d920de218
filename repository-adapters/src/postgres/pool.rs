//! Runs statements on a pool of connections to the primary.
//!
//! No statement changes a setting of its session, because a pooler hands sessions on to other
//! applications. A statement that takes too long is never cancelled. Cancelling a commit that waits for
//! a synchronous standby would make the commit visible before the standby has it.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use deadpool::managed::{Object, PoolError, QueueMode};
use tokio::time::timeout;
use tokio_postgres::types::{ToSql, Type};
use tokio_postgres::{Client, Row};

use super::connect::Connector;
use super::failure::{classify, is_not_primary, needs_read_committed};
use super::settings::Settings;
use crate::reconnect::{call_timeout, with_timeout};
use crate::{Error, ErrorKind};

/// The first argument of every call of a function. Evaluating it does two things, for this transaction
/// only. It fails on a server that is not a writable primary, which a pooler may lead to at any time.
/// And it ends a wait for a lock before the caller gives up, so that no server process is left behind.
pub(super) const FIRST_ARGUMENT: &str = "CASE WHEN set_config('transaction_read_only', 'off', true) \
    || set_config('lock_timeout', '4s', true) IS NOT NULL THEN $1 END";

/// Starts a transaction on a server whose default isolation level is not ours.
const BEGIN: &str = "BEGIN ISOLATION LEVEL READ COMMITTED; SET LOCAL lock_timeout = '4s'; \
    SET LOCAL idle_in_transaction_session_timeout = '5s';";
/// The SQL comment lets [`STUCK_WRITES`] recognize this statement.
const COMMIT: &str = "COMMIT /* ordino_ */";
/// Finds writes that have been waiting for the disk or for a standby since before their time limit.
const STUCK_WRITES: &str = "SELECT wait_event FROM pg_stat_activity \
    WHERE backend_type = 'client backend' AND usename = session_user \
    AND datname = current_database() AND strpos(query, 'ordino_') > 0 \
    AND (wait_event = 'SyncRep' OR wait_event ILIKE 'wal%') AND query_start < now() - interval '4 s'";

pub(super) type Argument<'a> = (&'a (dyn ToSql + Sync), Type);

pub(super) struct Pool {
    connections: deadpool::managed::Pool<Connector>,
    /// Whether writes must name their isolation level, because the server's default is not READ
    /// COMMITTED.
    must_set_isolation: AtomicBool,
    /// Whether a write got no answer, and its server process may still be waiting.
    suspects_stuck_write: AtomicBool,
}

impl Pool {
    /// Each new connection runs `setup`.
    pub(super) fn new(settings: Settings, setup: &str) -> Result<Self, Error> {
        let size = settings.pool_size;
        let connector = Connector::new(settings, Some(format!("{BEGIN}\n{setup}\n{COMMIT}")));
        // LIFO, because the most recently used connection has the server process whose memory is warm.
        let builder = deadpool::managed::Pool::builder(connector).queue_mode(QueueMode::Lifo);
        Ok(Self {
            connections: builder.max_size(size).build().map_err(Error::misconfigured)?,
            must_set_isolation: AtomicBool::new(false),
            suspects_stuck_write: AtomicBool::new(false),
        })
    }

    /// Runs a statement that changes nothing, and may return about `bytes` bytes.
    pub(super) async fn read(
        &self,
        sql: &str,
        arguments: &[Argument<'_>],
        bytes: usize,
    ) -> Result<Vec<Row>, Error> {
        self.run(Statement { sql, arguments, bytes, is_write: false }).await
    }

    /// Runs a statement that carries about `bytes` bytes.
    pub(super) async fn write(
        &self,
        sql: &str,
        arguments: &[Argument<'_>],
        bytes: usize,
    ) -> Result<Vec<Row>, Error> {
        if self.suspects_stuck_write.load(Relaxed) {
            self.check_for_stuck_writes().await?;
        }
        self.run(Statement { sql, arguments, bytes, is_write: true }).await
    }

    /// The server puts no time limit on a waiting commit. Sending more writes would use up its
    /// connections.
    async fn check_for_stuck_writes(&self) -> Result<(), Error> {
        let stuck = match self.read(STUCK_WRITES, &[], 0).await {
            // The role has no permission to read `pg_stat_activity`.
            Err(error) if error.kind() == ErrorKind::Misconfigured => Vec::new(),
            stuck => stuck.map_err(Error::with_no_effect)?,
        };
        if let Some(event) = stuck.first().and_then(|row| row.try_get::<_, &str>(0).ok()) {
            let cause = if event == "SyncRep" { "a synchronous standby" } else { "the disk" };
            return Err(Error::unavailable(format_args!(
                "Postgres: an earlier write is still waiting for {cause}"
            )));
        }
        self.suspects_stuck_write.store(false, Relaxed);
        Ok(())
    }

    /// A statement is sent again only after an error that rolled it back, and at most twice.
    async fn run(&self, statement: Statement<'_>) -> Result<Vec<Row>, Error> {
        let mut retries = 0..2;
        loop {
            let borrowed = Borrowed(Some(self.borrow().await?));
            let in_block = statement.is_write && self.must_set_isolation.load(Relaxed);
            let (answer, connection) =
                borrowed.run(&statement, in_block).await.inspect_err(|_| {
                    self.suspects_stuck_write.fetch_or(statement.is_write, Relaxed);
                })?;
            let error = match answer {
                Ok(rows) => return Ok(rows),
                Err(error) => error,
            };
            let failure = classify(&error).context("Postgres");
            let is_wrong_isolation = needs_read_committed(&error);
            if is_wrong_isolation {
                self.must_set_isolation.store(true, Relaxed);
            } else if is_not_primary(&error) || failure.kind() != ErrorKind::Unavailable {
                retire(connection);
            }
            if !(is_wrong_isolation || is_not_primary(&error)) || retries.next().is_none() {
                return Err(failure);
            }
        }
    }

    async fn borrow(&self) -> Result<Object<Connector>, Error> {
        // A little longer than an attempt to connect, whose own error says more.
        let limit = self.connections.manager().connect_timeout() + call_timeout(0) / 10;
        let limit = limit.max(call_timeout(0));
        match timeout(limit, self.connections.get()).await {
            Ok(Ok(connection)) => Ok(connection),
            Ok(Err(PoolError::Backend(error))) => Err(error),
            Ok(Err(error)) => Err(Error::unavailable(error)),
            Err(_) => Err(Error::unavailable(format_args!("Postgres: no connection in {limit:?}"))),
        }
    }
}

struct Statement<'a> {
    sql: &'a str,
    arguments: &'a [Argument<'a>],
    bytes: usize,
    is_write: bool,
}

type Answer = Result<Vec<Row>, tokio_postgres::Error>;

impl Statement<'_> {
    /// The statement is unnamed, so it works through any PgBouncer. It takes one round trip, in a
    /// transaction block too.
    async fn send(&self, client: &Client, in_block: bool) -> Answer {
        let rows = client.query_typed(self.sql, self.arguments);
        if !in_block {
            return rows.await;
        }
        let (begun, rows, committed) =
            tokio::join!(biased; client.batch_execute(BEGIN), rows, client.batch_execute(COMMIT));
        begun.and(rows).and_then(|rows| committed.and(Ok(rows)))
    }
}

/// A connection while it runs a statement. If the caller goes away, the connection stays out of the
/// pool until the statement ends, so the next caller does not wait behind it.
struct Borrowed(Option<Object<Connector>>);

impl Borrowed {
    /// Fails if no answer comes in time.
    async fn run(
        mut self,
        statement: &Statement<'_>,
        in_block: bool,
    ) -> Result<(Answer, Object<Connector>), Error> {
        let missing = || Error::unavailable("Postgres: the connection is gone");
        let client = &self.0.as_ref().ok_or_else(missing)?.client;
        let answer =
            with_timeout("Postgres", statement.bytes, statement.send(client, in_block)).await;
        let connection = self.0.take().ok_or_else(missing)?;
        match answer {
            Ok(answer) => Ok((answer, connection)),
            Err(late) => {
                retire(connection);
                Err(late)
            }
        }
    }
}

impl Drop for Borrowed {
    fn drop(&mut self) {
        let Some(connection) = self.0.take() else { return };
        let Ok(runtime) = tokio::runtime::Handle::try_current() else { return retire(connection) };
        runtime.spawn(async move {
            let ended = timeout(call_timeout(0), connection.client.batch_execute("")).await;
            if !matches!(ended, Ok(Ok(()))) {
                retire(connection);
            }
        });
    }
}

/// Closes a connection that may be stuck or lead to the wrong server. Also retires the other
/// connections of its generation.
fn retire(connection: Object<Connector>) {
    if let Some(pool) = Object::pool(&connection) {
        pool.manager().retire_generation_of(&connection);
    }
    drop(Object::take(connection));
}
