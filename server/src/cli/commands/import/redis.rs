//! The strings and hashes of a Redis server as the source of an import. Redis has no snapshots, so each key is read
//! as of its own moment, together with its time to live.

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use ordino_node::internals::{check_write, quoted};
use ordino_node::limits;
use ordino_repository::{Location, Space, sources};
use redis::aio::MultiplexedConnection;
use redis::{FromRedisValue, Pipeline, Value};
use tokio::runtime::Handle;
use tokio::time::timeout;

use super::source::{Entry, Sink, Source};
use super::template::Template;

/// How many keys each `SCAN` looks at.
const PAGE: usize = 1000;
/// About how many bytes of values are asked for at once.
const FETCH_BYTES: usize = 4 << 20;
/// The size that a hash's field is assumed to have. Redis does not say how large a hash is.
const FIELD_BYTES: usize = 4096;
/// The fewest bytes that a field takes in a JSON object.
const LEAST_FIELD_BYTES: usize = 6;
const ANSWER_WAIT: Duration = Duration::from_secs(60);

pub(super) struct RedisSource {
    connection: MultiplexedConnection,
    pattern: String,
    key: Option<Template>,
}

struct Found {
    key: Vec<u8>,
    is_hash: bool,
}

impl RedisSource {
    pub(super) async fn open(
        location: &Location,
        pattern: String,
        key: Option<Template>,
    ) -> Result<Self> {
        let names_only_key = key.iter().flat_map(Template::columns).all(|name| name == "key");
        ensure!(names_only_key, "from Redis, --key can name only {{key}}, as in 'old/{{key}}'");
        let mut connection = sources::redis(location).await?;
        let info = redis::cmd("INFO").arg("cluster").query_async::<String>(&mut connection).await;
        ensure!(
            !info.is_ok_and(|info| info.contains("cluster_enabled:1")),
            "this is a node of a Redis Cluster, which holds only some of the keys"
        );
        Ok(Self { connection, pattern, key })
    }

    fn ask<T: FromRedisValue>(&mut self, commands: &Pipeline) -> Result<Vec<T>> {
        if commands.is_empty() {
            return Ok(Vec::new());
        }
        let answer =
            async { timeout(ANSWER_WAIT, commands.query_async(&mut self.connection)).await };
        Handle::current()
            .block_on(answer)
            .map_err(|_| anyhow!("Redis does not answer"))?
            .context("Redis")
    }

    /// Keeps the strings and the hashes among `keys`, and counts the other kinds in `skipped`.
    fn sort_out(
        &mut self,
        keys: Vec<Vec<u8>>,
        skipped: &mut BTreeMap<String, u64>,
    ) -> Result<Vec<Found>> {
        let (mut types, mut found) = (redis::pipe(), Vec::new());
        keys.iter().for_each(|key| _ = types.cmd("TYPE").arg(key));
        for (key, kind) in keys.into_iter().zip(self.ask::<String>(&types)?) {
            match &*kind {
                _ if is_ordinos(&key) => *skipped.entry("of Ordino's own".into()).or_default() += 1,
                "string" | "hash" => found.push(Found { key, is_hash: kind == "hash" }),
                // It has gone since the scan.
                "none" => {}
                _ => *skipped.entry(format!("of the type {kind}")).or_default() += 1,
            }
        }
        Ok(found)
    }

    /// Reads the values, a few megabytes at a time.
    fn read_page(&mut self, found: &[Found], sink: Sink) -> Result<()> {
        let mut lengths = redis::pipe();
        found.iter().for_each(|it| {
            _ = lengths.cmd(if it.is_hash { "HLEN" } else { "STRLEN" }).arg(&it.key)
        });
        let (mut first, mut bytes) = (0, 0);
        for (place, (it, length)) in found.iter().zip(self.ask::<usize>(&lengths)?).enumerate() {
            let (least, likely) =
                if it.is_hash { (LEAST_FIELD_BYTES, FIELD_BYTES) } else { (1, 1) };
            ensure!(
                length.saturating_mul(least) <= limits::VALUE_BYTES,
                "the key {}: its value is over the limit of {} bytes; leave it out of --match",
                quoted(&it.key),
                limits::VALUE_BYTES
            );
            bytes += length * likely;
            if bytes >= FETCH_BYTES || place + 1 == found.len() {
                self.fetch(&found[first..=place], sink)?;
                (first, bytes) = (place + 1, 0);
            }
        }
        Ok(())
    }

    fn fetch(&mut self, found: &[Found], sink: Sink) -> Result<()> {
        let mut reads = redis::pipe();
        reads.atomic();
        for Found { key, is_hash } in found {
            reads.cmd(if *is_hash { "HGETALL" } else { "GET" }).arg(key).cmd("PTTL").arg(key);
        }
        for (it, (value, ttl_ms)) in found.iter().zip(self.ask::<(Value, i64)>(&reads)?) {
            // -1 means that the key does not expire, and -2 that it has gone.
            if ttl_ms == -1 || ttl_ms > 0 {
                let entry = self.entry(it, value, ttl_ms.try_into().ok());
                sink(entry.with_context(|| format!("the key {}", quoted(&it.key)))?)?;
            }
        }
        Ok(())
    }

    fn entry(&self, found: &Found, value: Value, ttl_ms: Option<u64>) -> Result<Entry> {
        let value: Vec<u8> = if found.is_hash {
            let fields = BTreeMap::<String, String>::from_redis_value(value);
            let binary = |_| {
                anyhow!("the hash is not UTF-8, so JSON cannot hold it; leave it out of --match")
            };
            serde_json::to_vec(&fields.map_err(binary)?)?
        } else {
            FromRedisValue::from_redis_value(value)?
        };
        let key = match &self.key {
            Some(template) => template.fill(|_| Ok(&found.key))?,
            None => found.key.clone().into(),
        };
        check_write(&key, Some(&value))?;
        let ttl = ttl_ms.map(|ms| Duration::from_millis(ms.min(ordino_format::limits::TTL_MS)));
        Ok(Entry { key, value: value.into(), ttl, place: 0 })
    }
}

impl Source for RedisSource {
    fn read(&mut self, _: &'static str, sink: Sink) -> Result<Option<String>> {
        let (mut cursor, mut skipped) = (0, BTreeMap::new());
        loop {
            let mut scan = redis::pipe();
            scan.cmd("SCAN").arg(cursor).arg("MATCH").arg(&self.pattern).arg("COUNT").arg(PAGE);
            let keys;
            (cursor, keys) =
                self.ask::<(u64, Vec<Vec<u8>>)>(&scan)?.pop().context("Redis: no answer")?;
            let found = self.sort_out(keys, &mut skipped)?;
            self.read_page(&found, sink)?;
            if cursor == 0 {
                let kinds =
                    Vec::from_iter(skipped.iter().map(|(kind, count)| format!("{count} {kind}")));
                return Ok((!kinds.is_empty())
                    .then(|| format!("some keys are left out: {}", kinds.join(", "))));
            }
        }
    }

    /// `SCAN` can give a key twice.
    fn unique_places(&self) -> Option<&'static str> {
        None
    }
}

/// Whether `key` holds the rows of an Ordino cluster, which may live in the same Redis.
fn is_ordinos(key: &[u8]) -> bool {
    let name = str::from_utf8(key).ok().and_then(|key| key.strip_prefix('{')?.split_once("}:"));
    name.is_some_and(|(_, name)| {
        Space::ALL.iter().any(|it| it.name() == name.trim_end_matches(":keys"))
    })
}
