//! One multiplexed connection to the master, replaced after any doubt about it.
//!
//! The `redis` crate's `ConnectionManager` is not used, because it keeps a connection that timed out or
//! that leads to a replica.

use std::sync::Arc;

use redis::aio::MultiplexedConnection;
use redis::{Cmd, FromRedisValue, RedisError, RedisResult};

use super::fitness::ConfigCheck;
use super::replicas::{Barriers, after_call};
use super::sentinels::Sentinels;
use super::target::{Address, Target};
use crate::reconnect::{ConnectionHandle, Reconnecting, with_timeout};
use crate::server_url::ServerUrl;
use crate::{Error, ErrorKind, Namespace};

/// Replies with which Redis turns a script down before it changes anything.
const REFUSALS: &[&str] =
    &["BUSY", "LOADING", "MASTERDOWN", "MISCONF", "NOREPLICAS", "NOSCRIPT", "OOM", "READONLY"];
/// Refusals that waiting will not cure. Redis changes nothing in these cases either.
const CONFIG_ERRORS: &[&str] = &["NOAUTH", "NOPERM", "WRONGPASS", "WRONGTYPE", "MOVED"];

pub(super) struct Connection {
    sessions: Reconnecting<Arc<Session>>,
    connector: Arc<Connector>,
}

/// An open connection to one server.
struct Session {
    address: Address,
    connection: MultiplexedConnection,
    barriers: Option<Barriers>,
}

struct Connector {
    target: Arc<Target>,
    sentinels: Option<Sentinels>,
    namespace: Namespace,
    fitness: ConfigCheck,
}

impl Connector {
    async fn connect(self: Arc<Self>) -> Result<Arc<Session>, Error> {
        let address = match &self.sentinels {
            Some(sentinels) => sentinels.master().await?,
            None => self.target.hosts[0].clone(),
        };
        let connected = self.target.connect(&address, &self.target.login).await;
        let mut connection = connected.map_err(|error| classify(&error).with_no_effect())?;
        self.fitness.check(&mut connection).await?;
        let replicas = self.target.min_replicas;
        let barriers = (replicas > 0).then(|| Barriers::new(replicas, &self.namespace));
        if let Some(barriers) = &barriers {
            // Here a missing permission is reported as such. After a write it would be an unknown
            // outcome.
            barriers.wait(&mut connection, 0).await.map_err(Error::with_no_effect)?;
        }
        Ok(Arc::new(Session { address, connection, barriers }))
    }
}

impl Connection {
    pub(super) async fn open(url: &ServerUrl, namespace: &Namespace) -> Result<Self, Error> {
        let target = Arc::new(Target::new(url)?);
        let connector = Arc::new(Connector {
            sentinels: Sentinels::follow(&target),
            target,
            namespace: namespace.clone(),
            fitness: ConfigCheck::default(),
        });
        let sessions = Reconnecting::new({
            let connector = Arc::clone(&connector);
            move || Arc::clone(&connector).connect()
        });
        let connection = Self { sessions, connector };
        connection.session().await?;
        Ok(connection)
    }

    /// A session with the server that the sentinels, if there are any, name as the master now.
    async fn session(&self) -> Result<ConnectionHandle<Arc<Session>>, Error> {
        let Some(sentinels) = &self.connector.sentinels else { return self.sessions.get().await };
        for _ in 0..3 {
            sentinels.wait_out_promotion().await;
            let lease =
                self.sessions.get().await.inspect_err(|_| sentinels.forget_unreachable())?;
            if sentinels.is_master(&lease.connection.address) {
                return Ok(lease);
            }
            self.sessions.discard(&lease);
        }
        Err(Error::unavailable("Redis: the sentinels keep naming another master"))
    }

    /// Sends `call`, an `EVALSHA` of `script` that moves about `bytes` bytes.
    pub(super) async fn eval<T: FromRedisValue>(
        &self,
        script: &str,
        call: &Cmd,
        bytes: usize,
    ) -> Result<T, Error> {
        let lease = self.session().await?;
        let session = &*lease.connection;
        let reply = with_timeout("Redis", bytes, async {
            let mut connection = session.connection.clone();
            let reply = run_script(&mut connection, script, call).await;
            let reply = reply.map_err(|error| classify(&error))?;
            if let Some(barriers) = &session.barriers {
                barriers.wait(&mut connection, bytes).await.map_err(after_call)?;
            }
            match &self.connector.sentinels {
                Some(sentinels) if !sentinels.is_master(&session.address) => {
                    Err(Error::uncertain("Redis: another server became the master during the call"))
                }
                _ => Ok(reply),
            }
        });
        reply.await.flatten().inspect_err(|error| {
            if error.kind() != ErrorKind::Corrupt {
                self.sessions.discard(&lease);
                self.connector.sentinels.iter().for_each(Sentinels::forget_unreachable);
            }
        })
    }
}

/// Connects to a server that holds someone else's data.
pub(crate) async fn connect_to_read(url: &ServerUrl) -> Result<MultiplexedConnection, Error> {
    let target = Arc::new(Target::new(url)?);
    let address = match Sentinels::follow(&target) {
        Some(sentinels) => sentinels.master().await?,
        None => target.hosts[0].clone(),
    };
    let connected = with_timeout("Redis", 0, target.connect(&address, &target.login)).await?;
    connected.map_err(|error| classify(&error).with_no_effect())
}

/// Sends `call`, an `EVALSHA` of `script`, and loads the script first if the server lacks it.
pub(super) async fn run_script<T: FromRedisValue>(
    connection: &mut MultiplexedConnection,
    script: &str,
    call: &Cmd,
) -> RedisResult<T> {
    match call.query_async(connection).await {
        Err(error) if error.code() == Some("NOSCRIPT") => {
            redis::cmd("SCRIPT").arg("LOAD").arg(script).exec_async(connection).await?;
            call.query_async(connection).await
        }
        reply => reply,
    }
}

pub(super) fn classify(error: &RedisError) -> Error {
    let code = error.code().unwrap_or_default();
    let refused_login = matches!(
        error.kind(),
        redis::ErrorKind::AuthenticationFailed | redis::ErrorKind::InvalidClientConfig
    );
    let kind = match code {
        "DAMAGED" => {
            return Error::corrupt(format_args!(
                "Redis has lost data: {}; find out what evicted or deleted it, and restore a backup \
                 into an empty namespace",
                error.detail().unwrap_or_default()
            ));
        }
        _ if refused_login || CONFIG_ERRORS.contains(&code) => ErrorKind::Misconfigured,
        _ if REFUSALS.contains(&code) => ErrorKind::Unavailable,
        _ => ErrorKind::Uncertain,
    };
    Error::new(kind, error).context("Redis")
}
