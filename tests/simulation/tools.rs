//! Clients that use counters, appends, keys that expire, leases, locks, queues and idempotency keys.
//!
//! The model checks each commit against its intent, so these clients check only what they are told.

use std::time::Duration;

use bytes::Bytes;
use ordino_node::{
    AddOptions, Begin, Error, ErrorKind, Execute, Fence, Lasting, LeaseId, Transaction,
};
use ordino_sequencer::format::internal::QueueKeys;
use ordino_sequencer::format::{Lifetime, Step};
use tokio::time::{Instant, sleep};

use crate::client::{Client, just_after};
use crate::data::count;
use crate::intent::Intent;
use crate::model::Observation;

pub const LOCK: &[u8] = b"lock";
pub const QUEUE: &[u8] = b"queue";
/// Only adds with a floor of 0 write this key.
pub const STOCK: &str = "stock";
/// Each idempotent request adds 1 to a key of its own, under this prefix.
pub const ONCE: &str = "once/";
pub const IDEMPOTENCY_RETENTION: Duration = Duration::from_secs(4);

impl Client {
    pub async fn run_tools(self) {
        loop {
            sleep(self.world.millis(0..self.world.pick(&[5, 100]))).await;
            let result = match self.world.roll(0..12) {
                0 => self.hold_a_lease().await,
                1 => self.hold_the_lock().await,
                2 | 3 => self.do_a_job(self.world.chance(0.3)).await.map(drop),
                4 => self.repeat_a_request().await,
                _ => self.count_and_append().await,
            };
            match result {
                Err(error) if error.kind() == ErrorKind::Expired => {
                    self.world.count("lease, lock or claim lost")
                }
                Err(error) if error.kind() == ErrorKind::NeedsUpgrade => {
                    self.world.count("needs an upgrade");
                    sleep(Duration::from_millis(300)).await;
                }
                result => result.unwrap_or_else(|error| self.note(&error)),
            }
        }
    }

    async fn start(&self) -> Result<(Transaction, Intent), Error> {
        let begin = Begin::default();
        let txn = self
            .node
            .begin_with(self.world.pick(&[begin, begin.local(), begin.optimistic()]))
            .await?;
        let intent = self.intent(&txn, true);
        Ok((txn, intent))
    }

    fn ttl(&self) -> Duration {
        self.world.millis(1..self.world.pick(&[50, 3000]))
    }

    fn put(
        &self,
        txn: &mut Transaction,
        intent: &mut Intent,
        lasting: Lasting,
    ) -> Result<(), Error> {
        let (key, value) =
            (self.key(), Bytes::from(self.world.pick(&["7", "a value that expires"])));
        txn.put_expiring(&key, &value, lasting)?;
        let lifetime = match lasting {
            Lasting::For(ttl) => Lifetime::Milliseconds(ttl.as_millis() as u64),
            Lasting::Lease(lease) => Lifetime::Lease(lease.0),
            _ => unreachable!(),
        };
        intent.lifetimes.insert(key.clone(), lifetime);
        intent.writes.insert(key, Some(value));
        Ok(())
    }

    async fn count_and_append(&self) -> Result<(), Error> {
        let (world, (mut txn, mut intent)) = (&self.world, self.start().await?);
        match world.roll(0..6) {
            0 => self.put(&mut txn, &mut intent, self.ttl().into())?,
            1 => txn.push(QUEUE, "a job")?,
            2 if world.chance(0.3) => {
                let prefix = self.key();
                txn.append(&prefix, "appended")?;
                intent.appends.push(prefix);
            }
            _ => {}
        }
        let key = if world.chance(0.5) { STOCK.into() } else { self.key() };
        let mut steps = Vec::new();
        for _ in 0..if intent.writes.contains_key(&key) { 0 } else { world.roll(1..3) } {
            steps.push(self.take_a_step(&mut txn, &key)?);
        }
        let start = world.model.lock().head.as_ref().map(|head| head.end);
        if !steps.is_empty() && world.chance(0.15) {
            let snapshot = world.model.lock().state(txn.snapshot());
            match (txn.get(&key).await, count(snapshot.get(&key), &steps)) {
                (Err(error), None) if is_refusal(&error) => return Ok(()),
                (found, expected) => {
                    assert_eq!(found?.map(Bytes::from), expected, "a read of own adds")
                }
            }
            intent.read.push(Observation::of(&snapshot, key.clone(), just_after(&key)));
        }
        let rollbacks = intent.rollbacks;
        intent.steps = Some((key.clone(), steps.clone())).filter(|_| !steps.is_empty());
        let error = match self.commit(txn, intent).await {
            Err(error) if is_refusal(&error) => error,
            result => return result.map(drop),
        };
        let mut model = world.model.lock();
        if let Some(start) = start.filter(|_| model.rollbacks == rollbacks && !self.alone) {
            let could_fail =
                model.states_since(start).any(|state| count(state.get(&key), &steps).is_none());
            assert!(
                could_fail,
                "{error}, but in no state that the log has had since the commit began"
            );
        }
        model.count("counter refused");
        Ok(())
    }

    fn take_a_step(&self, txn: &mut Transaction, key: &Bytes) -> Result<Step, Error> {
        let (world, number) = (&self.world, self.world.roll(0..7) as i64 - 3);
        let (floor, ceiling) = match world.roll(0..4) {
            _ if key == STOCK => (Some(0), Some(5)),
            0 => return txn.min(key, number).map(|()| Step::Min(number)),
            1 => return txn.max(key, number).map(|()| Step::Max(number)),
            _ => (None, None),
        };
        let mut options = AddOptions::default();
        (options.floor, options.ceiling) = (floor, ceiling);
        options.ttl = (key != STOCK && world.chance(0.3)).then(|| self.ttl());
        txn.add_with(key, number, options).map(|()| Step::Add { amount: number, floor, ceiling })
    }

    async fn hold_a_lease(&self) -> Result<(), Error> {
        let lease = self.node.grant_lease_as(None, self.ttl()).await?;
        for _ in 0..self.world.roll(1..5) {
            let (mut txn, mut intent) = self.start().await?;
            self.put(&mut txn, &mut intent, lease.into())?;
            self.commit(txn, intent).await?;
            sleep(self.world.millis(0..100)).await;
            if self.world.chance(0.5) {
                self.node.renew_lease_as(None, lease).await?;
            }
        }
        self.revoke_or_abandon(lease).await
    }

    async fn revoke_or_abandon(&self, lease: LeaseId) -> Result<(), Error> {
        if self.world.chance(0.3) {
            return Ok(());
        }
        self.world.model.lock().revoked.insert(lease.0);
        self.node.revoke_lease_as(None, lease).await
    }

    async fn hold_the_lock(&self) -> Result<(), Error> {
        let lease = self.node.grant_lease_as(None, self.world.millis(50..1000)).await?;
        for _ in 0..2 {
            let Some(fence) =
                self.node.wait_for_lock_as(None, LOCK, lease, self.world.millis(0..500)).await?
            else {
                self.world.count("waited for a lock");
                continue;
            };
            sleep(self.world.millis(0..self.world.pick(&[10, 500]))).await;
            let (mut txn, mut intent) = self.start().await?;
            txn.require(&Fence::new(LOCK, fence))
                .and_then(|()| txn.put("holder", fence.to_string()))?;
            intent.writes.insert("holder".into(), Some(fence.to_string().into()));
            intent.fence = Some(fence);
            self.commit(txn, intent).await?;
        }
        self.revoke_or_abandon(lease).await
    }

    /// Returns whether a job was free. A worker that `dies` does not acknowledge its job.
    pub async fn do_a_job(&self, dies: bool) -> Result<bool, Error> {
        let (patience, hold) = (self.world.millis(0..100), self.world.millis(20..1500).into());
        let Some(job) = self.node.claim_job_as(None, QUEUE, patience, hold).await? else {
            return Ok(false);
        };
        if !dies {
            sleep(self.world.millis(0..self.world.pick(&[10, 300]))).await;
            let (mut txn, mut intent) = self.start().await?;
            txn.acknowledge(&job)?;
            let (name, claim) = job.id.split_once('@').unwrap();
            intent.job = Some((QueueKeys(QUEUE).job(name.as_bytes()), claim.parse().unwrap()));
            self.commit(txn, intent).await?;
        }
        Ok(true)
    }

    async fn repeat_a_request(&self) -> Result<(), Error> {
        let (key, started) = (format!("{ONCE}{}", self.world.roll(0..1 << 40)), Instant::now());
        let request = Execute::default().get(self.key()).add(&key, 1).idempotency_key(&key);
        let rollbacks = self.world.model.lock().rollbacks;
        let first = self.node.execute(request.clone()).await;
        sleep(self.world.millis(0..self.world.pick(&[10, 1500]))).await;
        let (second, first) = (self.node.execute(request).await?, first?);
        if self.world.model.lock().rollbacks == rollbacks
            && started.elapsed() < IDEMPOTENCY_RETENTION
        {
            assert!(second.repeated, "a request was not recognised");
            assert_eq!(
                (first.point, first.values, first.versions),
                (second.point, second.values, second.versions)
            );
            self.world.count("stored answer");
        }
        Ok(())
    }
}

/// Whether a counter could not take its steps.
fn is_refusal(error: &Error) -> bool {
    matches!(error.kind(), ErrorKind::Bound | ErrorKind::Invalid)
}
