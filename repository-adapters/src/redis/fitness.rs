//! Whether a Redis server is set up to keep what it is given.

use std::collections::BTreeMap;

use parking_lot::Mutex;
use redis::aio::MultiplexedConnection;
use redis::{InfoDict, RedisResult};

use super::connection::classify;
use crate::{Error, Finding, Severity};

/// The settings under which Redis syncs a write before it answers.
const DURABLE: [(&str, &str); 3] =
    [("appendonly", "yes"), ("appendfsync", "always"), ("no-appendfsync-on-rewrite", "no")];

/// What a server shows of itself. Hosted servers and ACL rules often forbid `INFO`, `CONFIG GET` or both.
pub(super) struct Settings {
    info: Option<InfoDict>,
    config: BTreeMap<String, String>,
}

impl Settings {
    pub(super) async fn read(connection: &MultiplexedConnection) -> Result<Self, Error> {
        let mut ask_config = redis::cmd("CONFIG");
        ask_config.arg("GET").arg("maxmemory-policy").arg(&DURABLE.map(|(name, _)| name));
        let (ask_info, mut first, mut second) =
            (redis::cmd("INFO"), connection.clone(), connection.clone());
        let (info, config) =
            tokio::join!(ask_info.query_async(&mut first), ask_config.query_async(&mut second));
        Ok(Self {
            info: unless_forbidden(info)?,
            config: unless_forbidden(config)?.unwrap_or_default(),
        })
    }

    fn shown(&self, name: &str) -> Option<String> {
        self.info.as_ref()?.get(name)
    }

    fn number(&self, name: &str) -> Option<u64> {
        self.shown(name)?.parse().ok()
    }

    pub(super) fn is_cluster(&self) -> bool {
        self.number("cluster_enabled") == Some(1)
    }

    fn eviction_policy(&self) -> Option<String> {
        self.config.get("maxmemory-policy").cloned().or_else(|| self.shown("maxmemory_policy"))
    }

    /// Refuses a server that cannot run Ordino's scripts, or would destroy data.
    pub(super) fn require_fit(&self) -> Result<(), Error> {
        if let Some(version) = self.shown("redis_version")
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
        // A read-only replica needs no check, because it refuses Ordino's scripts. A cluster's replica redirects them.
        if self.number("slave_read_only") == Some(0) && !self.is_cluster() {
            return Err(Error::unavailable(
                "it is a writable replica, and Ordino uses only the master",
            ));
        }
        match self.eviction_policy().filter(|policy| policy.starts_with("allkeys")) {
            Some(policy) => Err(Error::misconfigured(format_args!(
                "maxmemory-policy is {policy}, which would evict Ordino's data; set it to noeviction"
            ))),
            None => Ok(()),
        }
    }

    pub(super) fn durability(&self) -> Finding {
        let wrong = DURABLE.into_iter().filter(|(name, wanted)| match self.config.get(*name) {
            Some(value) => value != wanted,
            None => *name == "appendonly" && self.number("aof_enabled") == Some(0),
        });
        let fixes: Vec<_> = wrong.map(|(name, wanted)| format!("`{name} {wanted}`")).collect();
        let topic = Finding::DURABILITY;
        match self.info {
            _ if !fixes.is_empty() => Finding::warning(
                topic,
                format_args!(
                    "commits are not synced to disk, so a crash of Redis can lose some; set {}",
                    fixes.join(" and ")
                ),
            ),
            _ if !self.config.is_empty() => Finding::good(topic, "Redis syncs every write"),
            // `INFO` shows nothing wrong, but it does not show `appendfsync`.
            Some(_) => Finding::note(
                topic,
                "Redis does not allow CONFIG GET, so check for yourself that it has `appendfsync always`",
            ),
            None => Finding::warning(
                topic,
                "Redis allows neither CONFIG GET nor INFO, so Ordino cannot check that it syncs commits \
                 and never evicts them; add +info to the user's ACL rule",
            ),
        }
    }

    pub(super) fn eviction(&self) -> Finding {
        let (topic, used) = (Finding::EVICTION, self.number("used_memory").unwrap_or(0));
        match (self.require_fit(), self.eviction_policy(), self.number("maxmemory")) {
            (Err(unfit), ..) => Finding::warning(topic, unfit),
            (_, _, Some(limit @ 1..)) if used >= limit / 10 * 9 => Finding::warning(
                topic,
                "Redis has used over 90% of `maxmemory`, at which commits fail; raise it",
            ),
            (_, Some(policy), _) => {
                Finding::good(topic, format_args!("the policy {policy} never evicts Ordino's data"))
            }
            (_, None, _) => {
                Finding::note(topic, "check for yourself that the policy is noeviction")
            }
        }
    }

    pub(super) fn standby(&self, min_replicas: u32) -> Finding {
        let (topic, wanted) = (Finding::STANDBY, u64::from(min_replicas));
        match self.number("connected_slaves") {
            None => Finding::note(topic, "Redis does not say whether it has replicas"),
            Some(replicas) if replicas < wanted => Finding::warning(
                topic,
                format_args!("min_replicas is {wanted}, and Redis has only {replicas}; start more"),
            ),
            Some(0) => Finding::note(
                topic,
                "there is none; add a replica to survive the loss of the master's machine",
            ),
            Some(replicas) if replicas > wanted => Finding::note(
                topic,
                format_args!(
                    "a failover can lose commits; add ?min_replicas={replicas} to the URL"
                ),
            ),
            Some(_) => Finding::good(topic, "commits wait for every replica"),
        }
    }
}

/// Logs what is wrong with durability, once for each change. Every new connection is checked, because a restart or a
/// failover can bring other settings.
#[derive(Default)]
pub(super) struct DurabilityLog(Mutex<Option<Finding>>);

impl DurabilityLog {
    pub(super) fn note(&self, settings: &Settings) {
        let finding = settings.durability();
        if self.0.lock().replace(finding.clone()).as_ref() != Some(&finding) {
            match finding.severity {
                Severity::Good => {}
                Severity::Note => tracing::info!("{}", finding.text),
                Severity::Warning => tracing::warn!("{}", finding.text),
            }
        }
    }
}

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
