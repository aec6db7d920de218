//! The reference model: a plain map, to which each record is applied in order as the store receives the log.
//!
//! The model has its own simple implementation of the verdict rule, and keeps every state that has ever
//! existed. If the store goes back in time, those states form a tree, in which a stamp identifies one position.

use std::cmp::Ordering;
use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use ordino_repository::{Key, Space, Write};
use ordino_sequencer::format::*;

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

/// A transaction that has asked to commit.
#[derive(Default)]
pub struct Intent {
    /// The reads that the transaction depends on.
    pub read: Vec<Observation>,
    /// If this is false, the transaction uses snapshot isolation: it may commit only if no other transaction
    /// has written its keys since its snapshot.
    pub serializable: bool,
    pub writes: BTreeMap<Bytes, Option<Bytes>>,
    /// How many times the store had rolled back before the transaction began. The guarantees about the
    /// transaction hold only if the store does not roll back again.
    pub rollbacks: usize,
    /// Whether a client has been told that the transaction will not commit from now on.
    pub settled: bool,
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
    state: Arc<State>,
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
    pub intents: BTreeMap<CommitId, Intent>,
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
        let writes = |step: &Step| &self.intents[&step.id().unwrap()].writes;
        let mut commits =
            Vec::from_iter(steps.filter(|it| it.committed).map(|it| (it.point, writes(it))));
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
                self.append(end.replace(point).unwrap(), point, record, size);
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
                    state: Arc::default(),
                    format: head.format,
                }),
                Some(_) if end != Some(head.end) => panic!("the head is not at the end of the log"),
                Some(Head { leader: Some(old), epoch, .. }) if head.epoch > *epoch => {
                    self.count(if old.is_lock() { "lock broken" } else { "takeover" })
                }
                Some(_) => {}
            }
            self.head = Some(head);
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
            for (key, row) in rows::<Versioned>(write, |key| key.space == Space::Current) {
                assert_eq!(
                    row.value.as_ref(),
                    at(row.version).state.get(&key.bytes[1..]),
                    "a row of current"
                );
                assert!(row.earlier.is_empty() || index.format > FormatVersion::FIRST);
            }
            let packs = rows::<Pack>(write, Pack::is_key);
            for entry in packs.iter().flat_map(|(_, pack)| &pack.entries) {
                let before = &at(Version(entry.replaced_by.0 - 1)).state;
                assert_eq!(entry.value.as_ref(), before.get(&entry.key[1..]), "a packed value");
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

    fn append(&mut self, after: Point, point: Point, record: Record, size: usize) {
        let (mut state, mut weight, mut committed) = (self.state(after), size as u64 + 256, false);
        if let Record::Request(request) = &record {
            weight += 128 * request.writes.len() as u64;
            let (valid, remark) = self.verdict(after, request);
            remark.into_iter().for_each(|remark| self.count(remark));
            committed = valid;
        }
        if committed {
            let id = record.id().unwrap();
            let intent = &self.intents[&id];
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
            let since = self.history(after).take_while(|step| step.point.version > id.snapshot());
            for other in since.filter(|step| step.committed && !intent.serializable) {
                let written = &self.intents[&other.id().unwrap()].writes;
                assert!(
                    written.keys().all(|key| !intent.writes.contains_key(key)),
                    "{id} overwrote a concurrent write"
                );
            }
            let level = if intent.serializable { "serializable commit" } else { "snapshot commit" };
            for (key, value) in intent.writes.clone() {
                match value {
                    Some(value) => Arc::make_mut(&mut state).insert(key, value),
                    None => Arc::make_mut(&mut state).remove(&key),
                };
            }
            self.count(level);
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
            state,
            format,
        });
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
                    if earlier.writes.iter().any(|write| conflicts(&request.conflicts, &write.key))
                    {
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
