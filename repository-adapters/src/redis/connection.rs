//! One multiplexed connection to Redis, replaced after any doubt about it.
//!
//! The client's own `ConnectionManager` keeps a connection that timed out or that leads to a replica.

use std::sync::Arc;

use redis::aio::MultiplexedConnection;
use redis::{Cmd, FromRedisValue, RedisError};

use super::fitness;
use super::target::Target;
use crate::reconnect::{Reconnecting, in_time};
use crate::server_url::ServerUrl;
use crate::{Error, ErrorKind};

/// Replies with which Redis turns a script down before it changes anything.
const REFUSALS: &[&str] =
    &["BUSY", "LOADING", "MASTERDOWN", "MISCONF", "NOREPLICAS", "NOSCRIPT", "OOM", "READONLY"];
/// The same, where waiting will not help.
const MISTAKES: &[&str] = &["NOAUTH", "NOPERM", "WRONGPASS", "WRONGTYPE", "MOVED"];

pub(super) struct Connection(Reconnecting<MultiplexedConnection>);

impl Connection {
    pub(super) async fn open(url: &ServerUrl) -> Result<Self, Error> {
        let target = Arc::new(Target::new(url)?);
        let connection = Reconnecting::new(move || {
            let target = Arc::clone(&target);
            async move { target.connect().await }
        });
        in_time("Redis", 0, fitness::check(connection.get().await?.connection))
            .await
            .map_err(Error::of_read)??;
        Ok(Self(connection))
    }

    /// Sends `call`, an `EVALSHA` of `script` that carries about `bytes` bytes.
    pub(super) async fn eval<T: FromRedisValue>(
        &self,
        script: &str,
        call: &Cmd,
        bytes: usize,
    ) -> Result<T, Error> {
        let lease = self.0.get().await?;
        let mut connection = lease.connection.clone();
        let reply = in_time("Redis", bytes, async {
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
        let reply = reply.await.and_then(|reply| reply.map_err(|error| classify(&error)));
        reply.inspect_err(|_| self.0.discard(&lease))
    }
}

pub(super) fn classify(error: &RedisError) -> Error {
    let code = error.code().unwrap_or_default();
    let refused_login = matches!(
        error.kind(),
        redis::ErrorKind::AuthenticationFailed | redis::ErrorKind::InvalidClientConfig
    );
    let kind = match code {
        _ if refused_login || MISTAKES.contains(&code) => ErrorKind::Misconfigured,
        _ if REFUSALS.contains(&code) => ErrorKind::Unavailable,
        _ => ErrorKind::Uncertain,
    };
    Error::new(kind, error).context("Redis")
}
