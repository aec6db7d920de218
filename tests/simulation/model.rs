//! The reference model: a plain map, to which each record is applied in order as the store receives the log.
//!
//! The model has its own simple implementation of the verdict rule, and keeps every state that has ever
//! existed. If the store goes back in time, those states form a tree, in which a stamp identifies one position.

use std::cmp::Ordering;
use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use ordino_repository::{Key, Space, Write};
use ordino_sequencer::format::*;

use crate::data::{Data, Writes, count, is_etcds};
use crate::intent::Intent;
use crate::tools::{IDEMPOTENCY_RETENTION, ONCE, STOCK};

/// Users' keys, without their tags.
pub type State = BTreeMap<Bytes, Bytes>;

/// What a transaction read from its snapshot: `found` holds all the entries from `start` up to `end`.
#[derive(Clone, Debug)]
pub struct Observation {
    pub start: Bytes,
    pub end: Bytes,
    pub found: Vec<(Bytes, Bytes)>,
}

impl Observation {
    pub fn of(state: &State, start: Bytes, end: Bytes) -> Self {
        let found = state.iter().filter(|(key, _)| (&start..&end).contains(key));
        Self { found: found.map(|(key, value)| (key.clone(), value.clone())).collect(), start, end }
    }
}

/// One position in one branch of the log.
struct Step {
    point: Point,
    parent: Option<usize>,
    record: Option<Record>,
    /// When the record was appended, by the simulation's true clock.
    time: Duration,
    weight: u64,
    committed: bool,
    /// What the record wrote to users' keys.
    writes: BTreeMap<Bytes, Option<Bytes>>,
    state: Arc<State>,
    data: Arc<Data>,
    /// The storage format from this position on.
    format: FormatVersion,
}

impl Step {
    /// The transaction that the record is about.
    fn id(&self) -> Option<CommitId> {
        self.record.as_ref()?.id()
    }
}

#[derive(Default)]
pub struct Model {
    steps: Vec<Step>,
    by_point: HashMap<Point, usize>,
    pub clusters: Vec<Cluster>,
    /// The store's current head and index rows. They are `None` while the store is empty.
    pub head: Option<Head>,
    pub index: Option<Index>,
    /// The true time of the last write of the head.
    head_written: Duration,
    pub intents: BTreeMap<CommitId, Intent>,
    /// The leases that clients have asked to revoke.
    pub revoked: BTreeSet<u64>,
    /// Where each value of etcd's keys was put.
    etcd_puts: HashMap<Bytes, Point>,
    pub rollbacks: usize,
    /// The true time of the write that is being observed.
    pub now: Duration,
    retention: Option<Retention>,
    pub counts: BTreeMap<&'static str, u64>,
}

impl Model {
    pub fn count(&mut self, what: &'static str) {
        *self.counts.entry(what).or_default() += 1;
    }

    pub fn knows(&self, point: Point) -> bool {
        self.by_point.contains_key(&point)
    }

    fn step(&self, point: Point) -> &Step {
        &self.steps
            [*self.by_point.get(&point).unwrap_or_else(|| panic!("{point:?} was never in the log"))]
    }

    pub fn state(&self, point: Point) -> Arc<State> {
        Arc::clone(&self.step(point).state)
    }

    pub fn data(&self, point: Point) -> Arc<Data> {
        Arc::clone(&self.step(point).data)
    }

    /// The states from `start` up to the head, in no particular order.
    pub fn states_since(&self, start: Point) -> impl Iterator<Item = &State> {
        let steps = self.history(self.head.as_ref().unwrap().end);
        steps.take_while(move |step| step.point.version >= start.version).map(|step| &*step.state)
    }

    /// The data at each position of the log, from its head back.
    pub fn data_back_from_head(&self) -> impl Iterator<Item = &Data> {
        self.head.iter().flat_map(|head| self.history(head.end)).map(|step| &*step.data)
    }

    /// The data before and after each position that any history of the log has had, newest first.
    pub fn all_data(&self) -> impl Iterator<Item = (&Data, &Data)> {
        self.steps
            .iter()
            .rev()
            .map(|step| (&*step.parent.map_or(step, |it| &self.steps[it]).data, &*step.data))
    }

    /// The state just before the record at `point`.
    pub fn state_before(&self, point: Point) -> &State {
        &self.history(point).nth(1).unwrap().state
    }

    /// The steps that lead to `point`, newest first.
    fn history(&self, point: Point) -> impl Iterator<Item = &Step> {
        std::iter::successors(Some(self.step(point)), |step| {
            step.parent.map(|parent| &self.steps[parent])
        })
    }

    pub fn follows(&self, later: Point, earlier: Point) -> bool {
        self.history(later)
            .find(|step| step.point.version <= earlier.version)
            .is_some_and(|step| step.point == earlier)
    }

    /// The commits after `version` that lead to `point`, oldest first, with their writes.
    pub fn commits(
        &self,
        version: Version,
        point: Point,
    ) -> Vec<(Point, &BTreeMap<Bytes, Option<Bytes>>)> {
        let steps = self.history(point).take_while(|step| step.point.version > version);
        let mut commits =
            Vec::from_iter(steps.filter(|it| it.committed).map(|it| (it.point, &it.writes)));
        commits.reverse();
        commits
    }

    pub fn is_commit(&self, point: Point, id: CommitId) -> bool {
        self.step(point).committed && self.step(point).id() == Some(id)
    }

    /// Records that a client was told that `id` will not commit from now on. `never_did` means that the client
    /// was also told that `id` has not committed.
    pub fn settle(&mut self, id: CommitId, never_did: bool) {
        let intent = self.intents.get_mut(&id).unwrap();
        intent.settled = true;
        if never_did && intent.rollbacks == self.rollbacks {
            let mut since = self
                .history(self.head.as_ref().unwrap().end)
                .take_while(|s| s.point.version > id.snapshot());
            assert!(
                !since.any(|step| self.is_commit(step.point, id)),
                "{id} was reported aborted, but committed"
            );
        }
    }

    pub fn can_be_upgraded(&self) -> bool {
        self.head.as_ref().is_some_and(|head| head.format < FormatVersion::NEWEST)
    }

    /// Notes that a node has joined.
    pub fn note_join(&mut self) {
        if self.index.as_ref().is_some_and(|index| index.checkpoint_format < index.format) {
            self.count("joined before the upgrade was folded");
        }
    }

    pub fn rolled_back(&mut self, head: Option<Head>, get: impl Fn(Key) -> Option<Bytes>) {
        self.count("rollback");
        self.rollbacks += 1;
        self.retention = None;
        let was_upgraded = self.head.as_ref().is_some_and(|it| it.format == FormatVersion::NEWEST);
        self.head = head;
        if was_upgraded && self.can_be_upgraded() {
            self.count("upgrade rolled back");
        }
        self.index = get(Index::key()).map(|row| Index::from_row(&Index::key(), &row).unwrap());
    }

    /// Checks a write that the store has just applied. `get` reads the store.
    pub fn observe(&mut self, write: &Write, get: impl Fn(Key) -> Option<Bytes>) {
        fn rows<R: Row>(write: &Write, wanted: impl Fn(&Key) -> bool) -> Vec<(Key, R)> {
            let puts = write
                .changes
                .iter()
                .filter(|(key, _)| wanted(key))
                .filter_map(|(key, row)| Some((key, row.as_ref()?)));
            puts.map(|(key, row)| (key.clone(), R::from_row(key, row).unwrap())).collect()
        }
        let deletes_write_set = write
            .changes
            .iter()
            .any(|(key, to)| key.space == Space::WriteSets && to.is_none() && key.bytes != "probe");
        assert!(
            !deletes_write_set || write.changes.contains_key(&Index::key()),
            "only a fold may delete a write set"
        );
        let is_pin = |key: &Key| key.space == Space::Meta && key.bytes.starts_with(b"pin/");
        if write
            .guards
            .iter()
            .any(|guard| is_pin(&guard.key) && write.changes[&guard.key].is_none())
        {
            self.count("pin lapsed");
        }
        self.clusters.extend(
            rows(write, |key| *key == Cluster::row_key()).into_iter().map(|(_, cluster)| cluster),
        );
        let mut end = self.head.as_ref().map(|head| head.end);
        for (_, batch) in rows::<Batch>(write, |key| key.space == Space::Log) {
            assert_eq!(end, Some(batch.after), "the log has forked");
            for (point, record, size) in batch.decode().unwrap() {
                match &record {
                    Record::Request(Request { pieces: 0, .. }) => {
                        assert!(
                            !self.can_be_upgraded(),
                            "a log of format 1 got a record of format 2"
                        );
                        self.count("request that holds its write set");
                    }
                    Record::Request(request) => {
                        let write_set = get(Piece::key(request.id, 0));
                        assert!(write_set.is_some(), "a request was logged without its write set");
                    }
                    _ => {}
                }
                self.append(end.replace(point).unwrap(), point, record, size, &get);
            }
        }
        for (_, head) in rows::<Head>(write, Head::is_key) {
            if let Some(old) = self.head.as_ref().map(Head::key).filter(|old| *old != head.key()) {
                assert_eq!(get(old), None, "there are two heads");
                self.count("head moved");
            }
            match &self.head {
                None => self.add(Step {
                    point: head.end,
                    parent: None,
                    record: None,
                    time: self.now,
                    weight: 0,
                    committed: false,
                    writes: BTreeMap::new(),
                    state: Arc::default(),
                    data: Arc::default(),
                    format: head.format,
                }),
                Some(_) if end != Some(head.end) => panic!("the head is not at the end of the log"),
                Some(Head { leader: Some(old), epoch, .. }) if head.epoch > *epoch => {
                    let is_early =
                        self.now < self.head_written + Duration::from_millis(old.lease_ms);
                    self.count(match (old.is_lock(), is_early) {
                        (true, _) => "lock broken",
                        (false, true) => "takeover before the lease ran out",
                        (false, false) => "takeover",
                    })
                }
                Some(_) => {}
            }
            (self.head, self.head_written) = (Some(head), self.now);
        }
        let retention =
            get(Retention::key()).map(|row| Retention::from_row(&Retention::key(), &row).unwrap());
        if let (Some(old), Some(new)) =
            (std::mem::replace(&mut self.retention, retention), &self.retention)
        {
            match new.period.cmp(&old.period) {
                Ordering::Greater => self.count("history lengthened"),
                Ordering::Less => self.count("history shortened"),
                Ordering::Equal if old.proposal > new.proposal => {
                    self.count("shorter history refused")
                }
                Ordering::Equal => {}
            }
        }
        if rows::<Clock>(write, |key| *key == Clock::key())
            .iter()
            .any(|(_, it)| it.partial.is_some())
        {
            self.count("partial expiry");
        }
        for (_, index) in rows::<Index>(write, |key| *key == Index::key()) {
            self.check_index(&index);
            let path: Vec<_> = self.history(index.frontier()).collect();
            let at = |version: Version| path[path.len() - 1 - version.0 as usize];
            for (_, verdicts) in rows::<Verdicts>(write, |key| key.space == Space::Verdicts) {
                for version in (verdicts.after.0 + 1..=verdicts.end.0).map(Version) {
                    assert_eq!(
                        verdicts.committed(version),
                        Some(at(version).committed),
                        "the verdict at {version}"
                    );
                }
            }
            for (key, row) in rows::<Versioned>(write, |key| {
                key.space == Space::Current && !Expiry::is_index_key(key)
            }) {
                assert_eq!(
                    row.value.as_ref(),
                    at(row.version).data.value(&key.bytes),
                    "a row of current"
                );
                assert!(row.earlier.is_empty() || index.format > FormatVersion::FIRST);
            }
            let packs = rows::<Pack>(write, Pack::is_key);
            for entry in packs.iter().flat_map(|(_, pack)| &pack.entries) {
                let before = &at(Version(entry.replaced_by.0 - 1)).data;
                assert_eq!(entry.value.as_ref(), before.value(&entry.key), "a packed value");
            }
            let moved =
                rows::<Versioned>(write, |key| key.space == Space::History && !Pack::is_key(key));
            drop(path);
            if !packs.is_empty() {
                self.count("pack");
            }
            if moved.iter().any(|(_, row)| !row.earlier.is_empty()) {
                self.count("list of packed versions moved to history");
            }
            self.index = Some(index);
        }
        self.check_formats(write, get(FormatVersion::key()));
    }

    /// Checks after every write that the log, the format row, the head and the index agree on the
    /// storage format. In format 1, the head and the index must hold nothing that a release with
    /// only format 1 could not decode.
    fn check_formats(&self, write: &Write, format_row: Option<Bytes>) {
        let (Some(head), Some(index)) = (&self.head, &self.index) else { return };
        let format = self.step(head.end).format;
        assert_eq!((head.format, index.format), (format, format));
        assert_eq!(format_row.unwrap(), format.to_string());
        assert_eq!(index.checkpoint_format, self.step(index.checkpoint).format);
        let body =
            |key| write.changes.get(&key).cloned().flatten().map(|row| row.slice(..row.len() - 8));
        let head_is_readable = body(head.key()).map(|body| decode::<Head>(&body).is_some());
        let index_is_readable = body(Index::key()).map(|body| decode::<Index>(&body).is_some());
        for is_readable in [head_is_readable, index_is_readable].into_iter().flatten() {
            assert_eq!(is_readable, format == FormatVersion::FIRST);
        }
    }

    fn check_index(&mut self, new: &Index) {
        assert!(
            self.follows(self.head.as_ref().unwrap().end, new.frontier()),
            "another history was indexed"
        );
        assert!(
            new.horizon <= new.checkpoint.version
                && new.trimmed <= new.horizon.min(new.window_start)
        );
        let Some(old) = self.index.clone() else { return };
        assert!(
            new.checkpoint.version >= old.checkpoint.version && new.horizon >= old.horizon,
            "the index went back"
        );
        if new.horizon > old.horizon {
            let passed =
                self.history(new.checkpoint).find(|step| step.point.version == new.horizon);
            let (age, period) =
                (self.now - passed.unwrap().time, self.retention.as_ref().unwrap().period);
            assert!(age >= period, "a record expired after {age:?} of {period:?}");
        }
        if old.owner != 0 && new.owner != old.owner {
            self.count("indexer moved");
        }
        if new.partial.is_some() {
            self.count("partial fold");
        }
    }

    fn append(
        &mut self,
        after: Point,
        point: Point,
        record: Record,
        size: usize,
        get: impl Fn(Key) -> Option<Bytes>,
    ) {
        let (mut state, mut data) = (self.state(after), self.data(after));
        let (mut weight, mut all_writes) = (size as u64 + 256, None);
        if let Record::Request(request) = &record {
            weight += 128 * request.write_count() as u64;
            let (valid, remark) = self.verdict(after, request);
            remark.into_iter().for_each(|remark| self.count(remark));
            let piece = |number| {
                let key = Piece::key(request.id, number);
                Piece::from_row(&key, &get(key.clone()).unwrap()).unwrap()
            };
            all_writes = valid.then(|| data.writes_of(request, (point, self.now), piece)).flatten();
            if valid && all_writes.is_none() {
                self.count("counter failed in the log");
            }
            let has_moved = |it: &Counter| {
                data.0.get(&it.key).is_some_and(|it| it.version > request.valid_at.version)
            };
            if all_writes.is_some() && request.deferred.counters.iter().any(has_moved) {
                self.count("counter met another commit");
            }
        }
        let (committed, mut writes) = (all_writes.is_some(), BTreeMap::new());
        if let Some(all_writes) = all_writes {
            self.check_commit(record.id().unwrap(), after, &all_writes);
            Arc::make_mut(&mut data).apply(&all_writes);
            if all_writes.keys().any(|key| is_etcds(key)) {
                for value in crate::etcd::check_commit(&self.step(after).data, &data) {
                    let first = self.etcd_puts.insert(value, point);
                    assert!(
                        first.is_none_or(|first| !self.follows(after, first)),
                        "a put was applied twice"
                    );
                }
            }
            for (key, held) in all_writes.into_iter().filter(|(key, _)| key.starts_with(b"u")) {
                let (key, value) = (key.slice(1..), held.map(|held| held.value));
                match &value {
                    Some(value) => Arc::make_mut(&mut state).insert(key.clone(), value.clone()),
                    None => Arc::make_mut(&mut state).remove(&key),
                };
                writes.insert(key, value);
            }
            let at_least_0 =
                ordino_sequencer::format::Step::Add { amount: 0, floor: Some(0), ceiling: None };
            assert!(
                count(state.get(STOCK.as_bytes()), [&at_least_0]).is_some(),
                "the stock is below its floor"
            );
        }
        let mut format = self.step(after).format;
        match record {
            Record::Reserve(_) => self.count("reservation"),
            Record::Upgrade(to) => {
                assert!(
                    std::mem::replace(&mut format, to) < to,
                    "an upgrade did not raise the format"
                );
                self.count("upgrade");
            }
            Record::Request(_) | Record::Cancel(_) => {}
        }
        self.add(Step {
            point,
            parent: Some(self.by_point[&after]),
            record: Some(record),
            time: self.now,
            weight,
            committed,
            writes,
            state,
            data,
            format,
        });
    }

    /// Checks a commit that follows the point `after`.
    fn check_commit(&mut self, id: CommitId, after: Point, writes: &Writes) {
        let (state, data) = (self.state(after), self.data(after));
        let Some(intent) = self.intents.get(&id) else {
            let repeated = writes.keys().filter(|key| key[1..].starts_with(ONCE.as_bytes()));
            for first in repeated.filter_map(|key| data.0.get(key)) {
                let first =
                    self.history(after).find(|step| step.point.version == first.version).unwrap();
                assert!(
                    self.now - first.time >= IDEMPOTENCY_RETENTION,
                    "a request was applied twice"
                );
            }
            return data
                .check_deletes(writes, self.now, &self.revoked)
                .into_iter()
                .for_each(|it| self.count(it));
        };
        assert!(
            !intent.settled || intent.rollbacks != self.rollbacks,
            "{id} committed after it was settled"
        );
        for Observation { start, end, found } in intent.read.iter().cloned() {
            assert_eq!(
                Observation::of(&state, start, end).found,
                found,
                "{id} committed on reads that are stale"
            );
        }
        let since = self.history(after).take_while(|step| step.point.version > intent.snapshot);
        for other in since.filter(|_| !intent.serializable) {
            assert!(
                other.writes.keys().all(|key| !intent.writes.contains_key(key)),
                "{id} overwrote a concurrent write"
            );
        }
        let level = if intent.serializable { "serializable commit" } else { "snapshot commit" };
        let used = intent.check(&data, writes, after.version.next(), self.now);
        used.into_iter().chain([level]).for_each(|it| self.count(it));
    }

    fn add(&mut self, step: Step) {
        self.by_point.insert(step.point, self.steps.len());
        self.steps.push(step);
    }

    /// Applies the verdict rule of `docs/architecture.md`. Returns whether the request is valid, and the name
    /// of any special case that applied.
    fn verdict(&self, after: Point, request: &Request) -> (bool, Option<&'static str>) {
        let since: Vec<_> = self
            .history(after)
            .take_while(|step| step.point.version > request.valid_at.version)
            .collect();
        let weight: u64 = since.iter().map(|step| step.weight).sum();
        if !self.follows(after, request.valid_at) {
            return (false, Some("request of another history"));
        }
        if since.len() > 8 && weight > self.clusters[0].window_bytes {
            return (false, Some("request outside the window"));
        }
        let mut remark = None;
        for step in since {
            match step.record.as_ref().unwrap() {
                Record::Cancel(id) if *id == request.id => {
                    return (false, Some("cancelled request"));
                }
                Record::Upgrade(_) => return (false, Some("request overtaken by an upgrade")),
                Record::Request(earlier) if step.committed => {
                    if earlier.id == request.id {
                        return (false, Some("duplicate request"));
                    }
                    let deferred = earlier.deferred.counters.iter().map(|it| it.key.clone());
                    let deferred = deferred.chain(
                        earlier.deferred.appends.iter().map(|it| it.key(step.point.version)),
                    );
                    let deferred =
                        deferred.chain(earlier.deferred.stamped.iter().map(|it| it.0.clone()));
                    let mut keys =
                        earlier.writes.iter().map(|write| write.key.clone()).chain(deferred);
                    if keys.any(|key| conflicts(&request.conflicts, &key)) {
                        if !request.benign.contains(&earlier.id) {
                            return (false, Some("undecided request"));
                        }
                        remark = Some("passed a benign commit");
                    }
                }
                _ => {}
            }
        }
        (true, remark)
    }
}

fn conflicts(set: &ConflictSet, key: &Bytes) -> bool {
    let ConflictSet::Listed { fingerprints, ranges } = set else { return true };
    fingerprints.contains(&Fingerprint::of(key))
        || ranges.iter().any(|range| (&range.start..&range.end).contains(&key))
}
