//! Whether a Redis server is set up to keep what it is given.

use std::collections::BTreeMap;

use redis::InfoDict;
use redis::aio::MultiplexedConnection;

use crate::Error;

/// Refuses a server that would destroy data, and warns of one that may lose the latest. Hosted
/// servers often forbid `CONFIG` or `INFO`: what cannot be seen is let pass.
pub(super) async fn check(mut connection: MultiplexedConnection) -> Result<(), Error> {
    let info = match redis::cmd("INFO").query_async::<InfoDict>(&mut connection).await {
        Err(error) if error.code() == Some("NOAUTH") => {
            return Err(Error::misconfigured("it needs a password; write redis://:PASSWORD@HOST"));
        }
        info => info.ok(),
    };
    let info = |name| info.as_ref().and_then(|info| info.get::<String>(name));
    if let Some(version) = info("redis_version")
        && version
            .split('.')
            .next()
            .and_then(|major| major.parse::<u32>().ok())
            .is_some_and(|major| major < 7)
    {
        return Err(Error::misconfigured(format_args!(
            "this is Redis {version}, and Ordino needs 7.0 or later"
        )));
    }

    let mut ask = redis::cmd("CONFIG");
    ask.arg(&["GET", "maxmemory-policy", "appendonly", "appendfsync", "no-appendfsync-on-rewrite"]);
    let config: BTreeMap<String, String> =
        ask.query_async(&mut connection).await.unwrap_or_default();
    let policy = config.get("maxmemory-policy").cloned().or_else(|| info("maxmemory_policy"));
    if let Some(policy) = policy.filter(|policy| policy.starts_with("allkeys")) {
        return Err(Error::misconfigured(format_args!(
            "maxmemory-policy is {policy}, which would evict Ordino's data; set it to noeviction"
        )));
    }

    if config.is_empty() {
        tracing::info!(
            "Redis does not allow CONFIG GET, so it is up to you that it has `appendfsync always`"
        );
    }
    let wanted =
        [("appendonly", "yes"), ("appendfsync", "always"), ("no-appendfsync-on-rewrite", "no")];
    let wrong = wanted
        .into_iter()
        .filter(|(name, value)| config.get(*name).is_some_and(|set| set != value));
    let fixes: Vec<_> = wrong.map(|(name, value)| format!("`{name} {value}`")).collect();
    if !fixes.is_empty() {
        tracing::warn!(
            "commits are not synced to disk, so a crash of Redis can lose some; set {}",
            fixes.join(" and ")
        );
    }
    Ok(())
}
