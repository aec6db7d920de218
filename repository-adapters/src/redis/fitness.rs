//! Whether a Redis server is set up to keep what it is given.

use std::collections::BTreeMap;

use parking_lot::Mutex;
use redis::aio::MultiplexedConnection;
use redis::{InfoDict, RedisResult};

use super::connection::classify;
use crate::Error;

/// The settings under which Redis syncs a write before it answers.
const DURABLE: [(&str, &str); 3] =
    [("appendonly", "yes"), ("appendfsync", "always"), ("no-appendfsync-on-rewrite", "no")];

/// Checks every new connection, because a restart or a failover can bring other settings.
#[derive(Default)]
pub(super) struct ConfigCheck {
    /// What was last logged, so that reconnecting does not repeat it.
    last_finding: Mutex<Finding>,
}

#[derive(Clone, Default, PartialEq)]
enum Finding {
    #[default]
    Durable,
    /// These settings must change.
    NotSynced(Vec<String>),
    /// `CONFIG GET` is forbidden. `INFO` shows nothing wrong, but it does not show `appendfsync`.
    ConfigForbidden,
    BothForbidden,
}

impl ConfigCheck {
    /// Refuses a server that would destroy data, and warns of one that may lose the latest writes.
    pub(super) async fn check(&self, connection: &mut MultiplexedConnection) -> Result<(), Error> {
        let mut ask_config = redis::cmd("CONFIG");
        ask_config.arg("GET").arg("maxmemory-policy").arg(&DURABLE.map(|(name, _)| name));
        let (ask_info, mut same_connection) = (redis::cmd("INFO"), connection.clone());
        let (info, config) = tokio::join!(
            ask_info.query_async(connection),
            ask_config.query_async(&mut same_connection)
        );
        let finding =
            judge(unless_forbidden(info)?, unless_forbidden(config)?.unwrap_or_default())?;
        if std::mem::replace(&mut *self.last_finding.lock(), finding.clone()) == finding {
            return Ok(());
        }
        match finding {
            Finding::Durable => {}
            Finding::NotSynced(fixes) => tracing::warn!(
                "commits are not synced to disk, so a crash of Redis can lose some; set {}",
                fixes.join(" and ")
            ),
            Finding::ConfigForbidden => tracing::info!(
                "Redis does not allow CONFIG GET, so check for yourself that it has `appendfsync always`"
            ),
            Finding::BothForbidden => tracing::warn!(
                "Redis allows neither CONFIG GET nor INFO, so Ordino cannot check that it syncs commits \
                 and never evicts them; add +info to the user's ACL rule"
            ),
        }
        Ok(())
    }
}

/// Hosted servers and ACL rules often forbid a command, or rename it.
fn unless_forbidden<T>(reply: RedisResult<T>) -> Result<Option<T>, Error> {
    match reply {
        Ok(reply) => Ok(Some(reply)),
        Err(error) if error.code() == Some("NOAUTH") => {
            Err(Error::misconfigured("it needs a password; write redis://:PASSWORD@HOST"))
        }
        Err(error) if error.is_io_error() || error.code() == Some("BUSY") => {
            Err(classify(&error).with_no_effect())
        }
        Err(_) => Ok(None),
    }
}

fn judge(info: Option<InfoDict>, mut config: BTreeMap<String, String>) -> Result<Finding, Error> {
    let shown = |name| info.as_ref().and_then(|info| info.get::<String>(name));
    if let Some(version) = shown("redis_version")
        && version
            .split('.')
            .next()
            .and_then(|major| major.parse().ok())
            .is_some_and(|major: u32| major < 7)
    {
        return Err(Error::misconfigured(format_args!(
            "this is Redis {version}, and Ordino needs 7.0 or later"
        )));
    }
    // A read-only replica needs no check, because it refuses Ordino's scripts.
    if shown("slave_read_only").as_deref() == Some("0") {
        return Err(Error::unavailable(
            "it is a writable replica, and Ordino uses only the master",
        ));
    }
    let policy = config.remove("maxmemory-policy").or_else(|| shown("maxmemory_policy"));
    if let Some(policy) = policy.filter(|policy| policy.starts_with("allkeys")) {
        return Err(Error::misconfigured(format_args!(
            "maxmemory-policy is {policy}, which would evict Ordino's data; set it to noeviction"
        )));
    }

    let wrong = DURABLE.into_iter().filter(|(name, wanted)| match config.get(*name) {
        Some(value) => value != wanted,
        None => *name == "appendonly" && shown("aof_enabled").as_deref() == Some("0"),
    });
    let fixes: Vec<_> = wrong.map(|(name, wanted)| format!("`{name} {wanted}`")).collect();
    Ok(match info {
        _ if !fixes.is_empty() => Finding::NotSynced(fixes),
        _ if !config.is_empty() => Finding::Durable,
        Some(_) => Finding::ConfigForbidden,
        None => Finding::BothForbidden,
    })
}
