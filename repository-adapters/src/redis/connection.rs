//! One multiplexed connection to Redis, replaced after any doubt about it.
//!
//! The client's own `ConnectionManager` keeps a connection that timed out or that leads to a replica.

use std::sync::Arc;

use redis::aio::MultiplexedConnection;
use redis::io::tcp::TcpSettings;
use redis::{AsyncConnectionConfig, Client, Cmd, FromRedisValue, IntoConnectionInfo, RedisError};
use tokio::time::timeout;
use url::Url;

use crate::Error;
use crate::reconnect::{Reconnecting, call_timeout};

/// Replies with which Redis turns a script down before it changes anything.
const REFUSALS: &[&str] =
    &["BUSY", "LOADING", "MASTERDOWN", "MISCONF", "NOREPLICAS", "NOSCRIPT", "OOM", "READONLY"];
/// The same, where waiting will not help.
const MISTAKES: &[&str] = &["NOAUTH", "NOPERM", "WRONGPASS", "WRONGTYPE", "MOVED"];

pub(super) struct Connection(Reconnecting<MultiplexedConnection>);

pub(super) struct Failure {
    pub(super) error: Error,
    /// The connection turned out to be closed, so that a new one may do better at once.
    pub(super) dropped: bool,
}

impl Connection {
    pub(super) async fn open(url: &Url) -> Result<Self, Error> {
        let info = url.as_str().into_connection_info().map_err(Error::misconfigured)?;
        let info = info.set_tcp_settings(TcpSettings::default().set_nodelay(true));
        let client = Arc::new(Client::open(info).map_err(Error::misconfigured)?);
        let connection = Reconnecting::new(move || {
            let client = Arc::clone(&client);
            async move {
                let config = AsyncConnectionConfig::new()
                    .set_connection_timeout(None)
                    .set_response_timeout(None);
                let connected = client.get_multiplexed_async_connection_with_config(&config).await;
                connected.map_err(|error| classify(&error).unwrap_or(Error::unavailable(error)))
            }
        });
        connection.get().await?;
        Ok(Self(connection))
    }

    /// Sends `call`, an `EVALSHA` of `script` that carries about `bytes` bytes.
    pub(super) async fn eval<T: FromRedisValue>(
        &self,
        script: &str,
        call: &Cmd,
        bytes: usize,
    ) -> Result<T, Failure> {
        let lease = self.0.get().await.map_err(|error| Failure { error, dropped: false })?;
        let mut connection = lease.connection.clone();
        let limit = call_timeout(bytes);
        let reply = timeout(limit, async {
            match call.query_async(&mut connection).await {
                Err(error) if error.code() == Some("NOSCRIPT") => {
                    redis::cmd("SCRIPT")
                        .arg("LOAD")
                        .arg(script)
                        .exec_async(&mut connection)
                        .await?;
                    call.query_async(&mut connection).await
                }
                reply => reply,
            }
        });
        let (error, dropped) = match reply.await {
            Ok(Ok(reply)) => return Ok(reply),
            Ok(Err(error)) => (
                classify(&error).unwrap_or_else(|| Error::uncertain(&error)),
                error.is_connection_dropped(),
            ),
            Err(_) => (Error::uncertain(format_args!("no answer in {limit:.0?}")), false),
        };
        self.0.discard(&lease);
        Err(Failure { error: error.context("Redis"), dropped })
    }
}

/// The error, if it proves that nothing happened.
fn classify(error: &RedisError) -> Option<Error> {
    let code = error.code().unwrap_or_default();
    if MISTAKES.contains(&code) || error.kind() == redis::ErrorKind::AuthenticationFailed {
        return Some(Error::misconfigured(error));
    }
    REFUSALS.contains(&code).then(|| Error::unavailable(error))
}
