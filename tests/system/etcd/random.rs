//! Random requests for the differential test, with etcd's revisions.
//!
//! They leave out the few cases in which the two servers are known to differ. `docs/etcd.md` lists those.

use bytes::Bytes;
use rand::prelude::*;

use crate::support::etcd::compare::TargetUnion;
use crate::support::etcd::request_op::Request;
use crate::support::etcd::*;

/// With more keys than this, etcd's sort can reorder keys that tie.
const KEYS: [&[u8]; 6] = [b"a", b"a/1", b"a/2", b"b", b"b\0", b"\xff"];
const ENDS: [&[u8]; 6] = [b"a0", b"a/2", b"b", b"b\0", b"c", b"\xff\xff"];
pub const LEASES: [i64; 4] = [1, 2, i64::MAX, -5];

pub struct Requests {
    pub rng: SmallRng,
    /// etcd's current revision.
    pub current: i64,
}

impl Requests {
    pub fn chance(&mut self, probability: f64) -> bool {
        self.rng.random_bool(probability)
    }

    pub fn pick<T: Clone>(&mut self, choices: &[T]) -> T {
        choices.choose(&mut self.rng).unwrap().clone()
    }

    /// A recent revision, or one just past the current one.
    pub fn revision(&mut self) -> i64 {
        let back = self.pick(&[3, 10, 60]);
        (self.current + 1 - self.rng.random_range(0..back)).max(1)
    }

    fn sometimes_revision(&mut self, probability: f64) -> i64 {
        if self.chance(probability) { self.revision() } else { 0 }
    }

    fn key(&mut self) -> Bytes {
        if self.chance(0.005) { Bytes::new() } else { bytes(self.pick(&KEYS)) }
    }

    fn range_end(&mut self, may_be_open: bool) -> Bytes {
        match self.rng.random_range(0..5) {
            0 if may_be_open => bytes([0]),
            1 | 2 => bytes(self.pick(&ENDS)),
            _ => Bytes::new(),
        }
    }

    fn value(&mut self) -> Bytes {
        // The longest value does not travel in the log.
        let length = self.pick(&[0, 1, 1, 1, 2, 1500]);
        vec![self.pick(b"1xyz"); length].into()
    }

    pub fn range(&mut self) -> RangeRequest {
        let (sort_order, sort_target) = if self.chance(0.5) {
            (0, 0)
        } else {
            (self.rng.random_range(0..3), self.rng.random_range(0..5))
        };
        RangeRequest {
            key: if self.chance(0.3) { bytes([0]) } else { self.key() },
            range_end: self.range_end(true),
            // With a target but no order, etcd cuts the range to the limit before it sorts.
            limit: if sort_order == 0 && sort_target != 0 {
                0
            } else {
                self.pick(&[0, 0, 1, 2, 3, -1])
            },
            revision: self.sometimes_revision(0.3),
            sort_order,
            sort_target,
            serializable: false,
            keys_only: self.chance(0.2),
            count_only: self.chance(0.1),
            min_mod_revision: self.sometimes_revision(0.1),
            max_mod_revision: self.sometimes_revision(0.1),
            min_create_revision: self.sometimes_revision(0.1),
            max_create_revision: self.sometimes_revision(0.1),
        }
    }

    pub fn put(&mut self) -> PutRequest {
        let (ignore_value, ignore_lease) = (self.chance(0.07), self.chance(0.07));
        // A put that both lacks its key and names an unknown lease has two errors to choose from.
        let has_lease = !ignore_value && self.chance(if ignore_lease { 0.1 } else { 0.3 });
        PutRequest {
            key: self.key(),
            value: if ignore_value && self.chance(0.9) { Bytes::new() } else { self.value() },
            lease: if has_lease { self.pick(&LEASES) } else { 0 },
            prev_kv: self.chance(0.5),
            ignore_value,
            ignore_lease,
        }
    }

    /// etcd overlooks a put in the same transaction as a delete with no end.
    pub fn delete(&mut self, may_be_open: bool) -> DeleteRangeRequest {
        DeleteRangeRequest {
            key: self.key(),
            range_end: self.range_end(may_be_open),
            prev_kv: self.chance(0.5),
        }
    }

    fn compare(&mut self) -> Compare {
        let target = self.rng.random_range(0..5);
        let target_union = match if self.chance(0.9) { target } else { self.rng.random_range(0..6) }
        {
            0 => Some(TargetUnion::Version(self.rng.random_range(0..4))),
            1 => Some(TargetUnion::CreateRevision(self.sometimes_revision(0.7))),
            2 => Some(TargetUnion::ModRevision(self.sometimes_revision(0.7))),
            3 => Some(TargetUnion::Value(self.value())),
            4 => Some(TargetUnion::Lease(self.pick(&[0, 1, 2]))),
            _ => None,
        };
        Compare {
            result: self.rng.random_range(0..4),
            target,
            key: self.key(),
            range_end: self.range_end(true),
            target_union,
        }
    }

    pub fn txn(&mut self, depth: u32) -> TxnRequest {
        let compare = (0..self.pick(&[0, 1, 1, 2])).map(|_| self.compare()).collect();
        TxnRequest { compare, success: self.branch(depth), failure: self.branch(depth) }
    }

    fn branch(&mut self, depth: u32) -> Vec<RequestOp> {
        let count = if self.chance(0.004) {
            self.pick(&[126, 128, 129])
        } else {
            self.rng.random_range(0..4)
        };
        // etcd overlooks a put and a delete of one key in two nested transactions.
        let mut may_nest = depth < 2;
        operations((0..count).map(|_| match self.rng.random_range(0..10) {
            0..4 if count < 100 => Request::RequestPut(self.put()),
            4 if count < 100 => Request::RequestDeleteRange(self.delete(false)),
            5 if std::mem::take(&mut may_nest) => Request::RequestTxn(self.txn(depth + 1)),
            _ if count >= 100 => Request::RequestRange(get("a")),
            _ => Request::RequestRange(self.range()),
        }))
    }

    /// A watch that starts exactly at `compacted` is left out, because etcd 3.4 loses its delete events.
    pub fn watch(&mut self, compacted: i64) -> WatchCreateRequest {
        WatchCreateRequest {
            key: self.key(),
            range_end: self.range_end(true),
            start_revision: Some(self.sometimes_revision(0.6))
                .filter(|it| *it != compacted)
                .unwrap_or(0),
            filters: self.pick(&[vec![], vec![], vec![0], vec![1], vec![0, 1]]),
            prev_kv: self.chance(0.5),
            watch_id: self.pick(&[0, 0, 0, 3, 1000]),
            fragment: self.chance(0.2),
            progress_notify: false,
        }
    }
}
