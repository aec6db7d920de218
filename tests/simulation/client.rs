//! Clients that run random transactions, and check every answer against the model.

use std::sync::Arc;

use bytes::Bytes;
use ordino_node::internals::EarlyId;
use ordino_node::{
    Begin, CommitId, Error, ErrorKind, Isolation, Node, Outcome, Point, Scan, Transaction,
};
use parking_lot::Mutex;
use tokio::time::sleep;

use crate::intent::Intent;
use crate::model::{Observation, State};
use crate::world::World;

/// The state that all the clients of a run share.
#[derive(Default)]
pub struct ClientNotes {
    /// Transactions that asked to commit, and whose clients have not learnt what happened.
    pub unknown: Vec<CommitId>,
    /// The point of the last commit that was acknowledged.
    acknowledged: Option<Point>,
    /// The point at which a watcher last stopped.
    pub watched: Option<Point>,
}

#[derive(Clone)]
pub struct Client {
    pub world: Arc<World>,
    pub notes: Arc<Mutex<ClientNotes>>,
    pub node: Node,
    pub keys: u64,
    /// Whether the client's node is the only process that uses the store.
    pub alone: bool,
}

/// The log's head when an optimistic transaction began, and the number of rollbacks before that.
struct Floor {
    head: Point,
    rollbacks: usize,
}

impl Client {
    pub async fn run(self) {
        // With one retry key, each transaction looks like a retry of the previous transaction, so a few
        // conflicts lead to a reservation.
        let retry_key = self.world.chance(0.5).then(|| self.world.roll(0..u64::MAX));
        loop {
            sleep(self.world.millis(0..self.world.pick(&[5, 30, 200]))).await;
            let unknown = self.notes.lock().unknown.clone();
            let result = match self.world.chance(0.04) && !unknown.is_empty() {
                // The transaction may belong to another client, and may still be committing.
                true => self.resolve(self.world.pick(&unknown)).await,
                false => self.transaction(retry_key).await,
            };
            result.unwrap_or_else(|error| self.note(&error));
        }
    }

    pub fn note(&self, error: &Error) {
        self.world.event("a client", error.to_string());
        self.world.count(match error.kind() {
            ErrorKind::Conflict => "conflict",
            ErrorKind::Aborted => "aborted by the node",
            ErrorKind::OutOfRange => "version no longer retained",
            ErrorKind::Overloaded => "overloaded",
            ErrorKind::Unavailable => "unavailable",
            ErrorKind::OutcomeUnknown => "outcome unknown",
            _ => panic!("no fault here should cause this: {error}"),
        });
    }

    pub fn key(&self) -> Bytes {
        format!("{:02}", self.world.roll(0..self.keys)).into()
    }

    /// For an optimistic begin, also returns what its reads must be no older than.
    async fn begin(
        &self,
        begin: Begin,
        serializable: bool,
    ) -> Result<(Transaction, Option<Floor>), Error> {
        let (head, rollbacks) = {
            let model = self.world.model.lock();
            (model.head.as_ref().map(|head| head.end), model.rollbacks)
        };
        if let Some(head) = head.filter(|_| serializable && !self.alone && self.world.chance(0.4)) {
            return Ok((
                self.node.begin_with(begin.optimistic()).await?,
                Some(Floor { head, rollbacks }),
            ));
        }
        let acknowledged = self.notes.lock().acknowledged;
        let (begin, at_least) = match (self.world.roll(0..6), acknowledged) {
            (0, _) => (begin.local(), None),
            // The point includes a stamp, so the snapshot must follow the point even if the store
            // has rolled back.
            (1, Some(point)) => (begin.after(point), Some((point, None))),
            _ if self.alone => (begin, acknowledged.map(|point| (point, None))),
            _ => (begin, head.map(|head| (head, Some(rollbacks)))),
        };
        let txn = self.node.begin_with(begin).await?;
        let model = self.world.model.lock();
        if let Some((point, _)) =
            at_least.filter(|(_, before)| before.is_none_or(|n| n == model.rollbacks))
        {
            assert!(
                model.follows(txn.snapshot(), point),
                "a snapshot lacks what came before its begin"
            );
        }
        Ok((txn, None))
    }

    async fn transaction(&self, retry_key: Option<u64>) -> Result<(), Error> {
        let serializable = self.world.chance(0.7);
        let isolation = if serializable { Isolation::Serializable } else { Isolation::Snapshot };
        let begin = Begin::default().isolation(isolation);
        let early = match retry_key.is_none() && self.world.chance(0.1) {
            true => Some(self.early_id().await?),
            false => None,
        };
        let (mut txn, mut floor) =
            self.begin(retry_key.map_or(begin, |key| begin.retry_key(key)), serializable).await?;
        if let Some((id, resolved_after)) = early {
            txn.take_id(id)?;
            let mut model = self.world.model.lock();
            assert_ne!(resolved_after, Some(model.rollbacks), "a resolved id was taken");
            model.count("early id");
        }
        let mut next = Some(txn);
        while let Some(txn) = next {
            let (snapshot, mut reads) = (txn.snapshot(), Vec::new());
            next = self.work(txn, serializable, &mut reads).await?;
            floor
                .take()
                .into_iter()
                .for_each(|floor| self.check_freshness(floor, snapshot, reads.drain(..)));
        }
        Ok(())
    }

    /// Gets an id ahead of its transaction. If it also resolves the id, it returns the number of rollbacks so far.
    async fn early_id(&self) -> Result<(EarlyId, Option<usize>), Error> {
        let (id, rollbacks) = (self.node.early_id(), self.world.model.lock().rollbacks);
        let is_resolved = self.world.chance(0.3);
        if is_resolved {
            self.node.resolve(id.id()).await?;
        }
        sleep(self.world.millis(0..100)).await;
        Ok((id, is_resolved.then_some(rollbacks)))
    }

    /// An optimistic transaction that succeeds must have read what a strict transaction could have read.
    fn check_freshness(
        &self,
        floor: Floor,
        snapshot: Point,
        reads: impl Iterator<Item = Observation>,
    ) {
        let mut model = self.world.model.lock();
        if model.rollbacks != floor.rollbacks || model.follows(snapshot, floor.head) {
            return;
        }
        let fresh = model.state(floor.head);
        for Observation { start, end, found } in reads {
            assert_eq!(
                Observation::of(&fresh, start, end).found,
                found,
                "an optimistic transaction succeeded on stale reads"
            );
        }
        model.count("optimistic success on an old snapshot");
    }

    /// The intent of a transaction that has just begun.
    pub fn intent(&self, txn: &Transaction, serializable: bool) -> Intent {
        let model = self.world.model.lock();
        // The store may have lost the node's history before this begin, without the node knowing yet.
        let live = model.head.as_ref().is_some_and(|head| model.follows(head.end, txn.snapshot()));
        Intent {
            rollbacks: if live { model.rollbacks } else { usize::MAX },
            serializable,
            snapshot: txn.snapshot().version,
            ..Intent::default()
        }
    }

    /// Runs one transaction. If it ends with `commit_and_begin`, returns the next transaction. It adds to
    /// `all_reads` every read, whether or not the read joins the conflict set.
    async fn work(
        &self,
        mut txn: Transaction,
        serializable: bool,
        all_reads: &mut Vec<Observation>,
    ) -> Result<Option<Transaction>, Error> {
        let world = &self.world;
        let snapshot = world.model.lock().state(txn.snapshot());
        let (mut intent, mut seen) = (self.intent(&txn, serializable), State::clone(&snapshot));
        let actions = world.pick(&[0..3, 0..6, 0..6, 3..6]);
        for _ in 0..world.roll(1..7) {
            if world.chance(0.02) {
                sleep(world.millis(0..3000)).await;
            }
            if world.chance(0.02) {
                txn.release_reads();
                intent.read.clear();
            }
            // `mode` says whether a read joins the conflict set. `None` leaves that to the isolation level.
            let (key, mode) =
                (self.key(), world.pick(&[None, None, None, Some(true), Some(false)]));
            let conflicts = mode.unwrap_or(serializable);
            match world.roll(actions.clone()) {
                0 | 1 => {
                    let value = match mode {
                        None => txn.get(&key).await?,
                        Some(true) => txn.get_for_update(&key).await?,
                        Some(false) => txn.peek(&key).await?,
                    };
                    assert_eq!(
                        value.map(Bytes::from).as_ref(),
                        seen.get(&key),
                        "a get of {key:?} at {:?}",
                        txn.snapshot()
                    );
                    if !intent.writes.contains_key(&key) {
                        let read = Observation::of(&snapshot, key.clone(), just_after(&key));
                        intent.read.extend(conflicts.then(|| read.clone()));
                        all_reads.push(read);
                    }
                }
                2 => {
                    let (start, end) = self.scan(&mut txn, &seen, key, mode).await?;
                    let read = Observation::of(&snapshot, start, end);
                    intent.read.extend(conflicts.then(|| read.clone()));
                    all_reads.push(read);
                }
                3 => {
                    txn.delete(&key)?;
                    seen.remove(&key);
                    intent.writes.insert(key, None);
                }
                _ => {
                    // An integer always travels in its request, so most values are not integers.
                    let value =
                        format!("{}{}", world.pick(&["", "v", "v"]), world.roll(0..1 << 16));
                    let value = Bytes::from(value.repeat(world.pick(&[1, 1, 5])));
                    txn.put(&key, &value)?;
                    seen.insert(key.clone(), value.clone());
                    intent.writes.insert(key, Some(value));
                }
            }
        }
        if intent.writes.is_empty() {
            txn.commit().await.map(|_| None)
        } else {
            self.commit(txn, intent).await
        }
    }

    /// Returns the range that the scan covered.
    async fn scan(
        &self,
        txn: &mut Transaction,
        seen: &State,
        start: Bytes,
        mode: Option<bool>,
    ) -> Result<(Bytes, Bytes), Error> {
        let (end, reverse, limit) =
            (self.key(), self.world.chance(0.5), self.world.pick(&[1, 3, 100]));
        let (start, end) = (start.clone().min(end.clone()), start.max(end));
        let scan = Scan::all().from(&start).before(&end).limit(limit);
        let scan = match mode {
            None => scan,
            Some(true) => scan.for_update(),
            Some(false) => scan.peek(),
        };
        let mut expected = Observation::of(seen, start.clone(), end.clone()).found;
        if reverse {
            expected.reverse();
        }
        expected.truncate(limit);
        let found = txn.scan(if reverse { scan.reverse() } else { scan }).await?;
        assert_eq!(found, expected, "a scan at {:?}", txn.snapshot());
        Ok(match found.get(limit - 1) {
            Some((last, _)) if reverse => (last.clone(), end),
            Some((last, _)) => (start, just_after(last)),
            None => (start, end),
        })
    }

    pub async fn commit(
        &self,
        txn: Transaction,
        intent: Intent,
    ) -> Result<Option<Transaction>, Error> {
        let id = txn.id();
        self.world.model.lock().intents.insert(id, intent);
        self.notes.lock().unknown.push(id);
        let result = match self.world.chance(0.1) {
            true => txn.commit_and_begin().await.map(|next| (next.snapshot(), Some(next))),
            false => txn.commit().await.map(|point| (point, None)),
        };
        let (mut model, mut notes) = (self.world.model.lock(), self.notes.lock());
        match &result {
            Ok((point, _)) => {
                assert!(model.is_commit(*point, id), "{id} was acknowledged, but is no commit");
                model.count("acknowledged");
                notes.acknowledged = Some(*point);
            }
            Err(error) if error.kind() == ErrorKind::OutcomeUnknown => return Err(error.clone()),
            Err(_) => model.settle(id, true),
        }
        notes.unknown.retain(|unknown| *unknown != id);
        result.map(|(_, next)| next)
    }

    pub async fn resolve(&self, id: CommitId) -> Result<(), Error> {
        let outcome = self.node.resolve(id).await?;
        let mut model = self.world.model.lock();
        match outcome {
            Outcome::Committed(point) => {
                assert!(
                    model.is_commit(point, id),
                    "{id} was resolved as committed, but is no commit"
                );
                model.count("resolved as committed");
            }
            Outcome::Aborted => {
                model.settle(id, true);
                model.count("resolved as aborted");
            }
            _ => {
                let retained =
                    model.index.as_ref().is_some_and(|index| index.trimmed <= id.snapshot());
                assert!(
                    !retained || model.intents[&id].rollbacks != model.rollbacks,
                    "{id} was forgotten too soon"
                );
                model.settle(id, false);
                model.count("resolved as forgotten");
            }
        }
        self.notes.lock().unknown.retain(|unknown| *unknown != id);
        Ok(())
    }
}

pub fn just_after(key: &Bytes) -> Bytes {
    [key, &[0][..]].concat().into()
}
