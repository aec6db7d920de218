//! Ordino's own keys, which hold leases, locks, queues and the answers to idempotent requests. Transactions
//! write them as they write users' keys, but each kind has a tag of its own, so users' scans never see them.

use std::ops::RangeInclusive;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::{KeyRange, Marks, USER_TAG, etcd, limits};

const WAITER_TAG: u8 = b'm';
const PLACE_TAG: u8 = b'n';
const LEASE_TAG: u8 = b'o';
const QUEUE_TAG: u8 = b'q';
const ANSWER_TAG: u8 = b'r';
pub(crate) const DEADLINE_INDEX_TAG: u8 = b'x';
pub(crate) const LEASE_INDEX_TAG: u8 = b'y';

/// The tags of the keys that can have values, and so belong in a backup.
pub const DATA_TAGS: RangeInclusive<u8> = WAITER_TAG..=USER_TAG;

/// What a tagged key is part of, for messages. `None` for a user's key.
pub fn describe(key: &[u8]) -> Option<&'static str> {
    match *key.first()? {
        USER_TAG => None,
        WAITER_TAG | PLACE_TAG => Some("a lock"),
        LEASE_TAG => Some("a lease"),
        QUEUE_TAG => Some("a queue"),
        etcd::CONTROL_TAG | etcd::KEY_TAG => Some("etcd's keys"),
        _ => Some("the record of an idempotency key"),
    }
}

/// The start of the keys of one lock or queue. The length keeps a name apart from the names that start with it.
fn named(tag: u8, name: &[u8]) -> Bytes {
    [&[tag], &(name.len() as u16).to_be_bytes()[..], name].concat().into()
}

/// The keys that appends make under `prefix`. Their suffixes start with a digit, and `:` follows `9`.
fn appended_under(prefix: Bytes) -> KeyRange {
    KeyRange { end: [&prefix[..], b":"].concat().into(), start: prefix }
}

/// A lease exists for as long as its record does. Only its start and its end write the record, so a transaction
/// that depends on the record does not conflict with a renewal.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct LeaseRecord {
    /// How long the lease lasts after each renewal.
    pub ttl_ms: u64,
    /// The name of the token that may use the lease.
    pub owner: Option<String>,
}

impl LeaseRecord {
    /// If etcd's API granted the lease, the name of the token that asked for it, which may be empty.
    pub fn etcd_owner(&self) -> Option<&str> {
        self.owner.as_deref()?.strip_prefix(etcd::LEASE_OWNER)
    }
}

/// The keys of the lease that has this id.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct LeaseKeys(pub u64);

impl LeaseKeys {
    /// The most weight that a lease holds. One commit can delete that much, and the lease's own keys too.
    pub const CAPACITY: usize = limits::WRITE_BYTES - 1024;

    /// The weight of a key of this many bytes. A short key weighs its share of the limit on keys.
    pub fn weight(key_bytes: usize) -> usize {
        key_bytes.max(limits::WRITE_BYTES.div_ceil(limits::WRITES))
    }

    fn key(self, part: u8) -> Bytes {
        [&[LEASE_TAG], &self.0.to_be_bytes()[..], &[part]].concat().into()
    }

    /// Holds the [`LeaseRecord`].
    pub fn record(self) -> Bytes {
        self.key(b'r')
    }

    /// An empty value with a time to live, which each renewal writes again. The lease ends when this key expires.
    pub fn heartbeat(self) -> Bytes {
        self.key(b'h')
    }

    /// A counter that is at least the weight of the lease's keys. Every commit that attaches a key adds to it.
    pub fn weight_counter(self) -> Bytes {
        self.key(b'w')
    }

    /// The keys of all leases.
    pub fn all() -> KeyRange {
        KeyRange { start: vec![LEASE_TAG].into(), end: vec![LEASE_TAG + 1].into() }
    }

    /// The lease, if `key` is a heartbeat.
    pub fn of_heartbeat(key: &[u8]) -> Option<Self> {
        Self::named_in(key).filter(|lease| lease.heartbeat() == key)
    }

    /// The lease, if `key` holds a lease's record.
    pub fn of_record(key: &[u8]) -> Option<Self> {
        Self::named_in(key).filter(|lease| lease.record() == key)
    }

    fn named_in(key: &[u8]) -> Option<Self> {
        Some(Self(u64::from_be_bytes(*key.get(1..)?.first_chunk()?)))
    }
}

/// The keys of the lock that has this name.
#[derive(Clone, Copy)]
pub struct LockKeys<'a>(pub &'a [u8]);

impl LockKeys<'_> {
    /// The line. Each waiter appends a key here, under its lease. The first waiter holds the lock, and the
    /// version of that waiter's key is the fencing version.
    pub fn waiters(self) -> KeyRange {
        appended_under(named(WAITER_TAG, self.0))
    }

    /// Written together with a waiter's key, so that a repeated call finds the waiter's place in the line.
    pub fn place(self, lease: u64) -> Bytes {
        [&named(PLACE_TAG, self.0)[..], &lease.to_be_bytes()].concat().into()
    }
}

/// The keys of the queue that has this name.
#[derive(Clone, Copy)]
pub struct QueueKeys<'a>(pub &'a [u8]);

impl QueueKeys<'_> {
    /// Each job is a key that was appended here. A job's claim, if it has one, is the key right after it.
    pub fn all(self) -> KeyRange {
        appended_under(named(QUEUE_TAG, self.0))
    }

    /// Holds the job's value. `id` is the suffix that the append gave the key.
    pub fn job(self, id: &[u8]) -> Bytes {
        [&named(QUEUE_TAG, self.0)[..], id].concat().into()
    }

    /// An empty value that expires. The key's version tells one claim of a job from the next.
    pub fn claim_of(job: &[u8]) -> Bytes {
        [job, b"c"].concat().into()
    }
}

impl Marks {
    /// The key of one part of the stored answer. Part 0 has the outcome, and the other parts have what was read.
    pub fn answer_key(&self, part: u8) -> Bytes {
        [&[ANSWER_TAG, part], &self.key[..]].concat().into()
    }
}
