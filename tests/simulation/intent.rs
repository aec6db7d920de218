//! What a client's transaction set out to do, and the check that its commit did just that.

use std::collections::BTreeMap;
use std::time::Duration;

use bytes::Bytes;
use ordino_sequencer::format::internal::{LockKeys, QueueKeys};
use ordino_sequencer::format::{Lifetime, Step, Version};

use crate::data::{Data, Ends, Writes, count, tagged};
use crate::model::Observation;
use crate::tools::LOCK;

/// A transaction that has asked to commit.
#[derive(Default)]
pub struct Intent {
    /// The version that the transaction read.
    pub snapshot: Version,
    /// The reads that the transaction depends on.
    pub read: Vec<Observation>,
    /// If this is false, the transaction uses snapshot isolation: it may commit only if no other transaction
    /// has written its keys since its snapshot.
    pub serializable: bool,
    pub writes: BTreeMap<Bytes, Option<Bytes>>,
    /// The lifetimes of those writes that have one.
    pub lifetimes: BTreeMap<Bytes, Lifetime>,
    /// A counter's key, and its steps.
    pub steps: Option<(Bytes, Vec<Step>)>,
    /// The prefixes of its appends.
    pub appends: Vec<Bytes>,
    /// The fencing version with which it requires the lock.
    pub fence: Option<u64>,
    /// The tagged key of the job that it acknowledges, and the version of its claim.
    pub job: Option<(Bytes, u64)>,
    /// How many times the store had rolled back before the transaction began. The guarantees about the
    /// transaction hold only if the store does not roll back again.
    pub rollbacks: usize,
    /// Whether a client has been told that the transaction will not commit from now on.
    pub settled: bool,
}

impl Intent {
    /// Checks a commit of `writes` on top of `data`. Returns the names of the tools that it used.
    pub fn check(
        &self,
        data: &Data,
        writes: &Writes,
        version: Version,
        now: Duration,
    ) -> Vec<&'static str> {
        let mut expected =
            BTreeMap::from_iter(self.writes.iter().map(|(key, it)| (tagged(key), it.clone())));
        if let Some((key, steps)) = &self.steps {
            expected.insert(tagged(key), Some(count(data.value(&tagged(key)), steps).unwrap()));
        }
        for (number, prefix) in self.appends.iter().enumerate() {
            let key = [&prefix[..], format!("{:020}.{number:05}", version.0).as_bytes()].concat();
            expected.insert(tagged(&key), Some("appended".into()));
        }
        let users = writes.iter().filter(|(key, _)| key.starts_with(b"u"));
        let found =
            users.map(|(key, held)| (key.clone(), held.as_ref().map(|it| it.value.clone())));
        assert_eq!(BTreeMap::from_iter(found), expected, "a commit wrote something else");
        for key in self.writes.keys() {
            let ends = self.lifetimes.get(key).map(|lifetime| match *lifetime {
                Lifetime::Lease(lease) => Ends::With(lease),
                Lifetime::Milliseconds(ms) => Ends::At(now + Duration::from_millis(ms)),
                _ => unreachable!(),
            });
            assert_eq!(
                writes[&tagged(key)].as_ref().and_then(|it| it.ends),
                ends,
                "{key:?} has another expiry"
            );
        }

        if let Some(fence) = self.fence {
            let line = LockKeys(LOCK).waiters();
            let holder = data.0.range(line.start..line.end).next().map(|(_, held)| held.version.0);
            assert_eq!(holder, Some(fence), "a transaction committed without its lock");
            let last =
                data.value(b"uholder").map_or(0, |it| str::from_utf8(it).unwrap().parse().unwrap());
            assert!(last <= fence, "an earlier holder of the lock committed after a later one");
        }
        if let Some((job, claim)) = &self.job {
            let held = data.0.get(&QueueKeys::claim_of(job)).map(|it| it.version.0);
            assert!(
                data.0.contains_key(job) && held == Some(*claim),
                "a job was acknowledged twice, or too late"
            );
            assert_eq!(writes.get(job), Some(&None));
        }
        let used = [
            (self.steps.is_some(), "counter"),
            (!self.appends.is_empty(), "append"),
            (self.fence.is_some(), "commit under a lock"),
            (self.job.is_some(), "job acknowledged"),
        ];
        used.into_iter().filter_map(|(is_used, name)| is_used.then_some(name)).collect()
    }
}
