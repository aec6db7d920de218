//! `redis://`. A space is a hash of rows and a sorted set of their keys; a call is one Lua script.

mod connection;
mod fitness;
mod replicas;
mod sentinels;
mod target;

use async_trait::async_trait;
use bytes::Bytes;
use redis::{Cmd, Script};

use self::connection::Connection;
pub(crate) use self::connection::connect_to_read;
use crate::reconnect::ReadTimeLimit;
use crate::server_url::ServerUrl;
use crate::{Condition, Error, Guard, Key, Namespace, Read, Repository};
use crate::{Space, View, Write, Written};

const READ: &str = include_str!("read.lua");
const WRITE: &str = include_str!("write.lua");
/// Changes in one Redis command. Lua's `unpack` fails at 8,000 values.
const RUN: usize = 1000;

pub(crate) struct Redis {
    connection: Connection,
    read_limit: ReadTimeLimit,
    /// The start of a call of each script: its hash and the keys.
    read: Cmd,
    write: Cmd,
}

impl Redis {
    pub(crate) async fn open(url: &ServerUrl, namespace: &Namespace) -> Result<Self, Error> {
        let call = |script| {
            let mut call = redis::cmd("EVALSHA");
            call.arg(Script::new(script).get_hash()).arg(2 * Space::ALL.len());
            for space in Space::ALL {
                // The braces are a hash tag: they keep the keys on one shard.
                let rows = format!("{{{namespace}}}:{}", space.name());
                call.arg(&rows).arg(format!("{rows}:keys"));
            }
            call
        };
        let connection = Connection::open(url, namespace).await?;
        Ok(Self {
            connection,
            read_limit: ReadTimeLimit::default(),
            read: call(READ),
            write: call(WRITE),
        })
    }
}

#[async_trait]
impl Repository for Redis {
    async fn read(&self, read: Read) -> Result<View, Error> {
        let mut call = self.read.clone();
        let runs = || read.gets.chunk_by(|a, b| a.space == b.space);
        call.arg(read.budget).arg(runs().count());
        for run in runs() {
            call.arg(run[0].space.id()).arg(run.len());
            run.iter().for_each(|key| _ = call.arg(&key.bytes[..]));
        }
        for scan in &read.scans {
            let low = [b"[", &scan.start[..]].concat();
            let high = scan.end.as_ref().map_or(b"+".to_vec(), |end| [b"(", &end[..]].concat());
            let (from, to) = if scan.reverse { (high, low) } else { (low, high) };
            call.arg(scan.space.id()).arg(from).arg(to).arg(scan.reverse).arg(scan.limit);
        }

        let (values, pages): (_, Vec<Vec<Bytes>>) =
            self.read_limit.apply(&read, |bytes| self.connection.eval(READ, &call, bytes)).await?;
        let pair_up = |flat: Vec<Bytes>| {
            let mut flat = flat.into_iter();
            std::iter::from_fn(|| flat.next().zip(flat.next())).collect()
        };
        Ok(read.answer(values, pages.into_iter().map(pair_up).collect()))
    }

    async fn write(&self, write: Write) -> Result<Written, Error> {
        let mut call = self.write.clone();
        let runs =
            || write.guards.chunk_by(|a, b| a.key.space == b.key.space && verb(a) == verb(b));
        call.arg(runs().count());
        for run in runs() {
            call.arg(run[0].key.space.id()).arg(verb(&run[0])).arg(run.len());
            for Guard { key, condition } in run {
                call.arg(&key.bytes[..]);
                if let Condition::Equals(value) = condition {
                    call.arg(&value[..]);
                }
            }
        }
        let (puts, deletes): (Vec<_>, Vec<_>) =
            write.changes.iter().partition(|(_, to)| to.is_some());
        add_runs(&mut call, "put", &puts);
        add_runs(&mut call, "delete", &deletes);

        self.connection.eval(WRITE, &call, write.bytes()).await.map(Written::unless)
    }
}

fn verb(guard: &Guard) -> &'static str {
    match guard.condition {
        Condition::Absent => "absent",
        Condition::Exists => "exists",
        Condition::Equals(_) => "equals",
    }
}

fn add_runs(call: &mut Cmd, verb: &str, changes: &[(&Key, &Option<Bytes>)]) {
    for run in changes.chunk_by(|a, b| a.0.space == b.0.space).flat_map(|same| same.chunks(RUN)) {
        call.arg(run[0].0.space.id()).arg(verb).arg(run.len());
        for (key, value) in run {
            call.arg(&key.bytes[..]).arg(value.as_deref());
        }
    }
}
