//! One multiplexed connection to the master, replaced after any doubt about it.
//!
//! The `redis` crate's `ConnectionManager` is not used, because it keeps a connection that timed out or
//! that leads to a replica.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use redis::aio::MultiplexedConnection;
use redis::{Cmd, FromRedisValue, RedisError, RedisResult};
use tokio::time::{Instant, sleep};

use super::cluster::{Members, Redirect};
use super::fitness::{DurabilityLog, Settings};
use super::replicas::{Barriers, after_call};
use super::sentinels::Sentinels;
use super::target::{Address, Target};
use crate::reconnect::{ConnectionHandle, Reconnecting, first_to_connect, with_timeout};
use crate::server_url::ServerUrl;
use crate::{Error, ErrorKind, Finding, Namespace};

/// How long a call follows redirections, and waits for a slot's migration or a master's failover to end.
const REDIRECTED_FOR: Duration = Duration::from_secs(4);
/// The longest pause between such tries.
const REDIRECT_PAUSE: Duration = Duration::from_millis(100);

const MIGRATING: &str = "the namespace's slot is migrating; if the migration has stopped, run `redis-cli --cluster fix`";

/// Replies with which Redis turns a script down before it changes anything.
const REFUSALS: &[&str] = &[
    "ASK",
    "BUSY",
    "CLUSTERDOWN",
    "LOADING",
    "MASTERDOWN",
    "MISCONF",
    "MOVED",
    "NOREPLICAS",
    "NOSCRIPT",
    "OOM",
    "READONLY",
    "TRYAGAIN",
];
/// Refusals that waiting will not cure. Redis changes nothing in these cases either.
const CONFIG_ERRORS: &[&str] = &["NOAUTH", "NOPERM", "WRONGPASS", "WRONGTYPE"];

pub(super) struct Connection {
    sessions: Reconnecting<Arc<Session>>,
    /// A session with the member of a cluster to which the slot is migrating.
    importer: Mutex<Option<Arc<Session>>>,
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
    members: Members,
    namespace: Namespace,
    durability: DurabilityLog,
}

impl Connector {
    async fn connect(self: Arc<Self>) -> Result<Arc<Session>, Error> {
        if let Some(sentinels) = &self.sentinels {
            return self.connect_to(sentinels.master().await?).await;
        }
        // The owner is tried alone. In a race, a nearer member could win every time, only to redirect again.
        if let Some(owner) = self.members.take_owner()
            && let Ok(session) = self.connect_to(owner).await
        {
            return Ok(session);
        }
        let attempts = self.members.candidates().into_iter().map(|it| self.connect_to(it));
        first_to_connect(Vec::from_iter(attempts).into_iter()).await
    }

    async fn connect_to(&self, address: Address) -> Result<Arc<Session>, Error> {
        let connected = self.target.connect(&address, &self.target.login).await;
        let mut connection = connected.map_err(|error| classify(&error).with_no_effect())?;
        let settings = Settings::read(&connection).await?;
        settings.require_fit()?;
        self.durability.note(&settings);
        if settings.is_cluster() || self.members.is_cluster() {
            self.members.learn(&mut connection, &address).await;
        }
        let replicas = self.target.min_replicas;
        let barriers = (replicas > 0)
            .then(|| Barriers::new(replicas, &self.namespace, self.members.is_cluster()));
        if let Some(barriers) = &barriers {
            // Here a missing permission is reported as such. After a write it would be an unknown outcome. In a
            // cluster any other failure is ignored, because this member may not hold the slot.
            match barriers.wait(&mut connection, 0, Asking::No).await {
                Err(error)
                    if error.kind() == ErrorKind::Misconfigured || !self.members.is_cluster() =>
                {
                    return Err(error.with_no_effect());
                }
                _ => {}
            }
        }
        Ok(Arc::new(Session { address, connection, barriers }))
    }
}

/// Whether a script goes to a member of a cluster that is importing the slot.
#[derive(Clone, Copy)]
pub(super) enum Asking {
    No,
    Yes,
}

impl Connection {
    pub(super) async fn open(url: &ServerUrl, namespace: &Namespace) -> Result<Self, Error> {
        let target = Arc::new(Target::new(url)?);
        let connector = Arc::new(Connector {
            sentinels: Sentinels::follow(&target),
            members: Members::new(target.hosts.clone(), target.is_cluster),
            target,
            namespace: namespace.clone(),
            durability: DurabilityLog::default(),
        });
        let sessions = Reconnecting::new({
            let connector = Arc::clone(&connector);
            move || Arc::clone(&connector).connect()
        });
        let connection = Self { sessions, importer: Mutex::default(), connector };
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

    pub(super) fn is_cluster(&self) -> bool {
        self.connector.members.is_cluster()
    }

    /// Checks the settings of the server that took the latest call.
    pub(super) async fn check_settings(&self) -> Result<Vec<Finding>, Error> {
        let session = self.session().await?.connection;
        let settings = with_timeout("Redis", 0, Settings::read(&session.connection)).await;
        let settings = settings.flatten().map_err(Error::with_no_effect)?;
        let standby = settings.standby(self.connector.target.min_replicas);
        Ok(vec![settings.durability(), settings.eviction(), standby])
    }

    /// Sends `call`, an `EVALSHA` of `script` that moves about `bytes` bytes.
    pub(super) async fn eval<T: FromRedisValue>(
        &self,
        script: &str,
        call: &Cmd,
        bytes: usize,
    ) -> Result<T, Error> {
        let (call, mut pause, mut started) = (Call { script, call, bytes }, Duration::ZERO, None);
        loop {
            let lease = self.session().await?;
            let reply = self.send(&lease.connection, call, Asking::No).await;
            let reply = reply.inspect_err(|error| {
                if error.kind() != ErrorKind::Corrupt {
                    self.connector.members.note_failure(&lease.connection.address);
                    self.sessions.discard(&lease);
                    self.connector.sentinels.iter().for_each(Sentinels::forget_unreachable);
                }
            });
            let obstacle = match reply? {
                Ok(reply) => return Ok(reply),
                Err(Redirect::Moved(owner)) => {
                    let obstacle =
                        format!("{}:{} holds the slot, and does not answer", owner.0, owner.1);
                    self.connector.members.note_owner(owner);
                    self.sessions.discard(&lease);
                    self.importer.lock().take();
                    obstacle
                }
                Err(Redirect::Ask(importer)) => {
                    match self.send_to_importer(importer, call).await? {
                        Ok(reply) => return Ok(reply),
                        Err(_) => MIGRATING.into(),
                    }
                }
                Err(Redirect::Down) => {
                    self.connector.members.note_failure(&lease.connection.address);
                    self.sessions.discard(&lease);
                    "the cluster is down, or no master holds the slot".into()
                }
                Err(Redirect::TryAgain) => MIGRATING.into(),
            };
            if started.get_or_insert_with(Instant::now).elapsed() >= REDIRECTED_FOR {
                return Err(Error::unavailable(obstacle).context("Redis Cluster"));
            }
            sleep(pause).await;
            pause = (2 * pause).clamp(Duration::from_millis(2), REDIRECT_PAUSE);
        }
    }

    async fn send_to_importer<T: FromRedisValue>(
        &self,
        address: Address,
        call: Call<'_>,
    ) -> Result<Result<T, Redirect>, Error> {
        let kept = self.importer.lock().clone().filter(|session| session.address == address);
        let session = match kept {
            Some(session) => session,
            None => {
                let connected = with_timeout("Redis", 0, self.connector.connect_to(address)).await;
                let session = connected.flatten().map_err(Error::with_no_effect)?;
                Arc::clone(self.importer.lock().insert(session))
            }
        };
        self.send(&session, call, Asking::Yes).await.inspect_err(|_| *self.importer.lock() = None)
    }

    async fn send<T: FromRedisValue>(
        &self,
        session: &Session,
        Call { script, call, bytes }: Call<'_>,
        asking: Asking,
    ) -> Result<Result<T, Redirect>, Error> {
        let reply = with_timeout("Redis", bytes, async {
            let mut connection = session.connection.clone();
            let reply = match run_script(&mut connection, script, call, asking).await {
                Ok(reply) => reply,
                Err(error) => {
                    let redirect = Redirect::of(&error, &session.address);
                    return redirect.map(Err).ok_or_else(|| classify(&error));
                }
            };
            if let Some(barriers) = &session.barriers {
                barriers.wait(&mut connection, bytes, asking).await.map_err(after_call)?;
            }
            match &self.connector.sentinels {
                Some(sentinels) if !sentinels.is_master(&session.address) => {
                    Err(Error::uncertain("Redis: another server became the master during the call"))
                }
                _ => Ok(Ok(reply)),
            }
        });
        reply.await.flatten()
    }
}

/// The arguments of [`Connection::eval`].
#[derive(Clone, Copy)]
struct Call<'a> {
    script: &'a str,
    call: &'a Cmd,
    bytes: usize,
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
    asking: Asking,
) -> RedisResult<T> {
    match run_loaded_script(connection, call, asking).await {
        Err(error) if error.code() == Some("NOSCRIPT") => {
            redis::cmd("SCRIPT").arg("LOAD").arg(script).exec_async(connection).await?;
            run_loaded_script(connection, call, asking).await
        }
        reply => reply,
    }
}

async fn run_loaded_script<T: FromRedisValue>(
    connection: &mut MultiplexedConnection,
    call: &Cmd,
    asking: Asking,
) -> RedisResult<T> {
    if let Asking::No = asking {
        return call.query_async(connection).await;
    }
    // A pipeline keeps other callers' commands from coming between the two.
    let mut both = redis::pipe();
    both.cmd("ASKING").add_command(call.clone()).ignore_errors();
    let (asked, reply): (RedisResult<()>, RedisResult<T>) = both.query_async(connection).await?;
    reply.or_else(|refusal| asked.and(Err(refusal)))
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
