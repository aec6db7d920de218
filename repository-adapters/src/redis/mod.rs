//! `redis://`. A space is a hash of rows and a sorted set of their keys; a call is one Lua script.

mod cluster;
mod connection;
mod fitness;
mod replicas;
mod sentinels;
mod target;

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use async_trait::async_trait;
use bytes::Bytes;
use redis::{Cmd, Script};

use self::connection::Connection;
pub(crate) use self::connection::connect_to_read;
use crate::reconnect::ReadTimeLimit;
use crate::server_url::ServerUrl;
use crate::{Condition, Error, Finding, Guard, Key, Namespace, Read, Repository};
use crate::{Space, View, Write, Written};

const READ: &str = include_str!("read.lua");
const WRITE: &str = include_str!("write.lua");
/// Changes in one Redis command. Lua's `unpack` fails at 8,000 values.
const RUN: usize = 1000;
/// The spaces that can become empty, at which Redis deletes their keys. The others always hold an anchor.
const EMPTIABLE: [Space; 3] = [Space::WriteSets, Space::Log, Space::Verdicts];

pub(crate) struct Redis {
    connection: Connection,
    read_limit: ReadTimeLimit,
    has_written_placeholders: AtomicBool,
    /// The start of a call of each script: its hash and the keys.
    read: Cmd,
    write: Cmd,
}

impl Redis {
    pub(crate) async fn open(url: &ServerUrl, namespace: &Namespace) -> Result<Self, Error> {
        let call = |script| {
            let mut call = redis::cmd("EVALSHA");
            call.arg(Script::new(script).get_hash()).arg(2 * Space::ALL.len());
            Space::ALL.iter().for_each(|space| _ = call.arg(&keys_of(namespace, *space)));
            call
        };
        let connection = Connection::open(url, namespace).await?;
        Ok(Self {
            connection,
            read_limit: ReadTimeLimit::default(),
            has_written_placeholders: AtomicBool::new(false),
            read: call(READ),
            write: call(WRITE),
        })
    }

    /// While a slot migrates, Redis Cluster takes a key that does not exist for a key that is on the other member.
    /// It would refuse every script, and would stop a script half-way that had just emptied a space. So each space
    /// keeps a row under the empty key, which callers can neither name nor see.
    fn add_placeholders(&self, write: &mut Write) {
        let is_first = !self.has_written_placeholders.load(Relaxed);
        for space in EMPTIABLE {
            if is_first || write.changes.iter().any(|(key, to)| key.space == space && to.is_none())
            {
                write.put(space.key(""), "");
            }
        }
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

    async fn write(&self, mut write: Write) -> Result<Written, Error> {
        let needs_placeholders = self.connection.is_cluster() && !write.changes.is_empty();
        if needs_placeholders {
            self.add_placeholders(&mut write);
        }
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

        let written = Written::unless(self.connection.eval(WRITE, &call, write.bytes()).await?);
        if needs_placeholders && written == Written::Applied {
            self.has_written_placeholders.store(true, Relaxed);
        }
        Ok(written)
    }

    async fn check_settings(&self) -> Result<Vec<Finding>, Error> {
        // In a cluster, this finds the master that holds the slot.
        self.read(Read::default()).await?;
        self.connection.check_settings().await
    }
}

/// The hash of a space's rows, and the sorted set of their keys.
fn keys_of(namespace: &Namespace, space: Space) -> [String; 2] {
    // The braces are a hash tag: they keep all of a namespace's keys in one slot.
    ["", ":keys"].map(|suffix| format!("{{{namespace}}}:{}{suffix}", space.name()))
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
