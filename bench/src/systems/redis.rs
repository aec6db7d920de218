//! Redis, used directly.

use anyhow::{Result, ensure};
use redis::aio::MultiplexedConnection;
use redis::io::tcp::TcpSettings;
use redis::{
    AsyncConnectionConfig, Client, Connection, FromRedisValue, IntoConnectionInfo, Pipeline, pipe,
};

use super::{Key, Row, Scans, Session, System, added, key_bytes};

type Values = Vec<Option<Vec<u8>>>;

/// Adds each of `ARGV` to the number at the start of its key's value.
const ADD: &str = "
    local values, rows = redis.call('MGET', unpack(KEYS)), {}
    for i, value in ipairs(values) do
      rows[2 * i - 1] = KEYS[i]
      rows[2 * i] = struct.pack('>i8', struct.unpack('>i8', value) + ARGV[i]) .. string.sub(value, 9)
    end
    redis.call('MSET', unpack(rows))";

#[derive(Clone)]
pub struct Redis {
    client: Client,
    run: u32,
    /// Whether to make all of a transaction's reads in one `MGET`.
    pub batched: bool,
    /// Whether to use a blocking connection on a thread, instead of an async connection.
    pub blocking: bool,
    /// Whether to keep the keys in a sorted set too, for scans.
    pub ordered: bool,
    /// Whether a transfer is one Lua script, instead of `WATCH` and `MULTI`.
    pub scripted: bool,
}

impl Redis {
    pub fn new(url: &str) -> Result<Self> {
        let info =
            url.into_connection_info()?.set_tcp_settings(TcpSettings::default().set_nodelay(true));
        let (client, run) = (Client::open(info)?, rand::random());
        Ok(Self { client, run, batched: true, blocking: false, ordered: false, scripted: false })
    }

    fn key(&self, key: Key) -> Vec<u8> {
        key_bytes(self.run, key).into()
    }

    fn index(&self) -> Vec<u8> {
        self.key(Key::MAX)
    }

    /// Deletes the keys below `keys`, and any higher keys that are in the sorted set.
    pub async fn remove(self, keys: Key) -> Result<()> {
        let mut session = self.session(0).await?;
        let (later,): (Vec<Vec<u8>>,) = session
            .run(pipe().zrangebylex(self.index(), [b"[", &self.key(keys)[..]].concat(), "+"))
            .await?;
        let all: Vec<_> =
            (0..keys).map(|key| self.key(key)).chain(later).chain([self.index()]).collect();
        for keys in all.chunks(10_000) {
            let () = session.run(pipe().del(keys).ignore()).await?;
        }
        Ok(())
    }
}

impl System for Redis {
    type Session = RedisSession;

    async fn session(&self, _: usize) -> Result<RedisSession> {
        let patient =
            AsyncConnectionConfig::new().set_response_timeout(None).set_connection_timeout(None);
        let link = match self.blocking {
            true => Link::Blocking(self.client.get_connection()?),
            false => Link::Async(
                self.client.get_multiplexed_async_connection_with_config(&patient).await?,
            ),
        };
        let mut session = RedisSession { redis: self.clone(), link, script: None };
        if self.scripted {
            (session.script,) = session.run(pipe().cmd("SCRIPT").arg("LOAD").arg(ADD)).await?;
        }
        Ok(session)
    }
}

enum Link {
    Blocking(Connection),
    Async(MultiplexedConnection),
}

pub struct RedisSession {
    redis: Redis,
    link: Link,
    /// The hash of [`ADD`], if transfers use that script.
    script: Option<String>,
}

impl RedisSession {
    /// Adds to a counter with `INCRBY`, and returns the sum.
    pub async fn increment(&mut self, key: Key, amount: i64) -> Result<i64> {
        let (sum,) = self.run(pipe().incr(self.redis.key(key), amount)).await?;
        Ok(sum)
    }

    /// Runs the commands in one round trip.
    async fn run<T: FromRedisValue>(&mut self, commands: &Pipeline) -> Result<T> {
        Ok(match &mut self.link {
            Link::Blocking(connection) => commands.query(connection)?,
            Link::Async(connection) => commands.query_async(connection).await?,
        })
    }

    fn rows<'a>(&self, rows: &'a [Row]) -> Vec<(Vec<u8>, &'a [u8])> {
        rows.iter().map(|(key, value)| (self.redis.key(*key), &value[..])).collect()
    }
}

impl Session for RedisSession {
    fn blocks(&self) -> bool {
        self.redis.blocking
    }

    async fn read_write(
        &mut self,
        keys: &[Key],
        mut see: impl FnMut(Key, Option<&[u8]>) -> Result<()> + Send,
        rows: &[Row],
    ) -> Result<u64> {
        for keys in keys.chunks(if self.redis.batched { keys.len().max(1) } else { 1 }) {
            let mut read = pipe();
            read.cmd(if self.redis.batched { "MGET" } else { "GET" });
            keys.iter().for_each(|&key| _ = read.arg(&key_bytes(self.redis.run, key)[..]));
            let values: Values = match self.redis.batched {
                true => self.run::<(Values,)>(&read).await?.0,
                false => self.run(&read).await?,
            };
            ensure!(values.len() == keys.len(), "values are missing");
            keys.iter().zip(&values).try_for_each(|(&key, value)| see(key, value.as_deref()))?;
        }
        if !rows.is_empty() {
            let () = self.run(pipe().mset(&self.rows(rows)).ignore()).await?;
        }
        Ok(0)
    }

    async fn insert(&mut self, rows: &[Row]) -> Result<u64> {
        let (rows, mut write) = (self.rows(rows), pipe());
        write.atomic().mset(&rows).ignore();
        if self.redis.ordered {
            let members: Vec<_> = rows.iter().map(|(key, _)| (0, key)).collect();
            write.zadd_multiple(self.redis.index(), &members).ignore();
        }
        self.run(&write).await.map(|()| 0)
    }

    async fn add(&mut self, changes: &[(Key, i64)]) -> Result<u64> {
        let keys: Vec<_> = changes.iter().map(|(key, _)| self.redis.key(*key)).collect();
        if let Some(script) = &self.script {
            let (mut call, amounts) =
                (pipe(), Vec::from_iter(changes.iter().map(|(_, amount)| amount)));
            call.cmd("EVALSHA").arg(script).arg(keys.len()).arg(&keys).arg(amounts).ignore();
            return self.run(&call).await.map(|()| 0);
        }
        let mut read = pipe();
        read.cmd("WATCH").arg(&keys).ignore().cmd("MGET").arg(&keys);
        let mut aborts = 0;
        loop {
            let (values,): (Values,) = self.run(&read).await?;
            let mut write = pipe();
            write.atomic().cmd("MSET");
            for ((key, value), (_, change)) in keys.iter().zip(values).zip(changes) {
                write.arg(key).arg(added(value.as_deref(), *change)?);
            }
            match self.run::<Option<(String,)>>(&write).await? {
                Some(_) => return Ok(aborts),
                None => aborts += 1,
            }
        }
    }
}

impl Scans for RedisSession {
    async fn scan(&mut self, start: Key, limit: usize) -> Result<Vec<Vec<u8>>> {
        let (index, from) = (self.redis.index(), [b"[", &self.redis.key(start)[..]].concat());
        let (keys,): (Vec<Vec<u8>>,) =
            self.run(pipe().zrangebylex_limit(index, from, "+", 0, limit as isize)).await?;
        Ok(self.run::<(_,)>(pipe().cmd("MGET").arg(keys)).await?.0)
    }
}
