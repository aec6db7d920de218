//! Translates between etcd's revisions, which rise by one, and Ordino's, which have gaps.

use rand::prelude::*;

use crate::support::etcd::compare::TargetUnion;
use crate::support::etcd::request_op::Request;
use crate::support::etcd::response_op::Response;
use crate::support::etcd::*;

/// Every revision that Ordino has had, in order. A revision's place in the list is its rank.
pub struct Ranks(Vec<i64>);

impl Ranks {
    pub fn new() -> Self {
        Self(vec![0, 1])
    }

    pub fn current(&self) -> i64 {
        self.0.len() as i64 - 1
    }

    pub fn has_gaps(&self) -> bool {
        self.0.last() > Some(&self.current())
    }

    /// Takes note of the header of a response from Ordino.
    pub fn note(&mut self, header: Option<ResponseHeader>) {
        self.0.extend(Some(revision(header)).filter(|it| Some(it) > self.0.last()));
    }

    pub fn to_ordino(&self, rank: i64) -> i64 {
        let known = rank.min(self.current());
        self.0[known as usize] + (rank - known)
    }

    /// Any number from the revision of this rank up to just before the next revision.
    fn inside_gap(&self, rank: i64, rng: &mut SmallRng) -> i64 {
        rng.random_range(self.to_ordino(rank)..self.to_ordino(rank + 1))
    }

    pub fn rank(&self, revision: i64) -> i64 {
        self.0
            .binary_search(&revision)
            .unwrap_or_else(|_| panic!("no write had revision {revision}")) as i64
    }

    pub fn request_for_ordino(&self, request: &mut Request, rng: &mut SmallRng) {
        match request {
            Request::RequestRange(range) => {
                range.revision = self.inside_gap(range.revision, rng);
                let (min, max) = (&mut range.min_mod_revision, &mut range.max_mod_revision);
                for bound in
                    [min, max, &mut range.min_create_revision, &mut range.max_create_revision]
                {
                    *bound = self.to_ordino(*bound);
                }
            }
            Request::RequestTxn(txn) => {
                for compare in &mut txn.compare {
                    if let Some(TargetUnion::CreateRevision(it) | TargetUnion::ModRevision(it)) =
                        &mut compare.target_union
                    {
                        *it = self.to_ordino(*it);
                    }
                }
                for operation in txn.success.iter_mut().chain(&mut txn.failure) {
                    self.request_for_ordino(operation.request.as_mut().unwrap(), rng);
                }
            }
            Request::RequestPut(_) | Request::RequestDeleteRange(_) => {}
        }
    }
}

/// Replaces each revision of a response with its rank, and clears the ids in its headers.
pub fn normalize(response: &mut Response, rank: &impl Fn(i64) -> i64) {
    let (header, kvs) = match response {
        Response::ResponseRange(it) => (&mut it.header, &mut it.kvs[..]),
        Response::ResponsePut(it) => (&mut it.header, it.prev_kv.as_mut_slice()),
        Response::ResponseDeleteRange(it) => (&mut it.header, &mut it.prev_kvs[..]),
        Response::ResponseTxn(it) => {
            for inner in it.responses.iter_mut().filter_map(|it| it.response.as_mut()) {
                normalize(inner, rank);
                // etcd leaves the header of a nested transaction empty.
                if let Response::ResponseTxn(nested) = inner {
                    nested.header = None;
                }
            }
            (&mut it.header, &mut [][..])
        }
    };
    normalize_header(header, rank);
    kvs.iter_mut().for_each(|kv| normalize_key(kv, rank));
}

pub fn normalize_header(header: &mut Option<ResponseHeader>, rank: &impl Fn(i64) -> i64) {
    *header = header.map(|it| ResponseHeader { revision: rank(it.revision), ..Default::default() });
}

pub fn normalize_key(kv: &mut KeyValue, rank: &impl Fn(i64) -> i64) {
    (kv.create_revision, kv.mod_revision) = (rank(kv.create_revision), rank(kv.mod_revision));
}
