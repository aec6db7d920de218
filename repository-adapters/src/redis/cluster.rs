//! Finding the master that holds a namespace's slot, in a Redis Cluster.
//!
//! All of a namespace's keys are in one slot. So there is no map of slots: Ordino calls any member, and follows the
//! redirection. The other members are remembered only so that there is one to ask when the master has died.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use parking_lot::Mutex;
use redis::aio::MultiplexedConnection;
use redis::{FromRedisValue, RedisError, Value};

use super::target::Address;

/// The most members that are remembered, besides those in the URL.
const REMEMBERED: usize = 8;

/// Why a member of a cluster did not run a script. Nothing was changed.
pub(super) enum Redirect {
    /// The slot belongs to this member now.
    Moved(Address),
    /// The slot is migrating, and all its keys have reached this member. It takes one call, after `ASKING`.
    Ask(Address),
    /// The slot is migrating, and its keys are on two members.
    TryAgain,
    /// The member has left the cluster or lost touch with it, or the whole cluster is down.
    Down,
}

impl Redirect {
    /// `from` is the member that gave the error.
    pub(super) fn of(error: &RedisError, from: &Address) -> Option<Self> {
        let to = || {
            let (host, port) = error.redirect_node()?.0.rsplit_once(':')?;
            Some((host_or_same(host, from), port.parse().ok()?))
        };
        match error.code()? {
            "MOVED" => to().map(Self::Moved),
            "ASK" => to().map(Self::Ask),
            "TRYAGAIN" => Some(Self::TryAgain),
            "CLUSTERDOWN" => Some(Self::Down),
            _ => None,
        }
    }
}

/// A member that does not know another's host means its own.
fn host_or_same(host: &str, from: &Address) -> String {
    if matches!(host, "" | "?") { from.0.clone() } else { host.to_owned() }
}

/// The servers to connect to. For a server that is not in a cluster, that is only the server in the URL.
pub(super) struct Members {
    seeds: Vec<Address>,
    /// The member that a redirection has named, until it is tried.
    owner: Mutex<Option<Address>>,
    others: Mutex<Vec<Address>>,
    /// The members at which calls have failed, with the latest last. They are tried after all the others.
    failed: Mutex<Vec<Address>>,
    is_cluster: AtomicBool,
}

impl Members {
    pub(super) fn new(seeds: Vec<Address>, is_cluster: bool) -> Self {
        let (owner, others, failed) = Default::default();
        Self { seeds, owner, others, failed, is_cluster: is_cluster.into() }
    }

    pub(super) fn is_cluster(&self) -> bool {
        self.is_cluster.load(Relaxed)
    }

    pub(super) fn note_owner(&self, owner: Address) {
        self.is_cluster.store(true, Relaxed);
        *self.owner.lock() = Some(owner);
    }

    pub(super) fn take_owner(&self) -> Option<Address> {
        self.owner.lock().take()
    }

    pub(super) fn note_failure(&self, member: &Address) {
        let (known, mut failed) = (self.known(), self.failed.lock());
        failed.retain(|it| it != member && known.contains(it));
        failed.push(member.clone());
    }

    /// The members to try, with the likeliest first.
    pub(super) fn candidates(&self) -> Vec<Address> {
        let (mut candidates, failed) = (self.known(), self.failed.lock());
        candidates.sort_by_key(|member| failed.iter().position(|it| it == member));
        candidates
    }

    fn known(&self) -> Vec<Address> {
        let others = self.others.lock();
        let others = others.iter().filter(|member| !self.seeds.contains(member));
        self.seeds.iter().chain(others).cloned().collect()
    }

    /// Asks the member at `from` for the others. If that is forbidden, the members in the URL have to do.
    pub(super) async fn learn(&self, connection: &mut MultiplexedConnection, from: &Address) {
        self.is_cluster.store(true, Relaxed);
        let mut ask = redis::cmd("CLUSTER");
        let Ok(ranges) = ask.arg("SLOTS").query_async::<Vec<Vec<Value>>>(connection).await else {
            return;
        };
        // A range is its first slot, its last slot, its master, and then its replicas.
        let members = ranges.into_iter().flat_map(|range| range.into_iter().skip(2));
        let mut members = Vec::from_iter(members.filter_map(|member| {
            let mut fields = member.into_sequence().ok()?.into_iter();
            let host = Option::<String>::from_redis_value(fields.next()?).ok()?;
            let port = u16::from_redis_value(fields.next()?).ok()?;
            Some((host_or_same(&host.unwrap_or_default(), from), port))
        }));
        members.sort();
        members.dedup();
        members.truncate(REMEMBERED);
        // A member that has left the cluster knows no others.
        if !members.is_empty() {
            *self.others.lock() = members;
        }
    }
}
