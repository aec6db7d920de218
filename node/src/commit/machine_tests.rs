use ordino_format::Stamp;

use super::*;
use crate::keys::tagged;
use crate::options::Tuning;
use crate::replica::window::Window;

const START: Point = Point { version: ordino_format::Version(0), stamp: Stamp(1) };
const LISTED: Sending = Sending { withhold_reads: false, most_benign: BENIGN, releases: None };
const WITHHELD: Sending = Sending { withhold_reads: true, ..LISTED };

/// A log, with the real verdict rule.
struct Log(Window);

impl Log {
    fn new() -> Self {
        Self(Window::new(START, 1 << 20))
    }

    /// Returns whether the record is a commit.
    fn append(&mut self, bytes: &Bytes) -> bool {
        let (mut record, point) = (Record::decode(bytes).unwrap(), self.0.end().after(bytes));
        let is_valid = self.0.decide(&mut record, point);
        self.0.push(point, point, record, bytes.len(), is_valid).committed
    }

    fn show(&self, machine: &mut Machine) -> Result<Option<Point>> {
        machine.validate(self.0.after(machine.valid_at().version).unwrap().map(|logged| &***logged))
    }
}

fn new(number: u64, reads: &str, writes: &str) -> Machine {
    let mut conflicts = Conflicts::default();
    conflicts.add_key(reads.as_bytes());
    let writes = WriteSet::of_one(tagged(writes.as_bytes()), None);
    Machine::new(CommitId::new(START.version, number), START, conflicts.seal().unwrap(), writes)
}

fn prepare(machine: &mut Machine, may_skip_rows: bool) -> Option<Write> {
    machine.prepare(Storing { may_skip_rows, time_ms: 0, tuning: &Tuning::default() })
}

fn persisted(number: u64, reads: &str, writes: &str) -> Machine {
    let mut machine = new(number, reads, writes);
    prepare(&mut machine, false).unwrap();
    machine.persisted();
    machine
}

#[test]
fn no_request_is_sent_before_the_write_set_is_durable() {
    let mut machine = new(1, "x", "x");
    assert_eq!((machine.send(LISTED), machine.outcome_if_stopped()), (None, Stopped::Cleanly));
    prepare(&mut machine, false).unwrap();
    assert_eq!((machine.send(LISTED), machine.outcome_if_stopped()), (None, Stopped::WithWriteSet));
    machine.persisted();
    assert!(machine.send(LISTED).is_some());
    assert_eq!(machine.outcome_if_stopped(), Stopped::InDoubt);
}

#[test]
fn a_request_that_holds_its_write_set_is_sent_at_once_and_leaves_nothing_to_clean_up() {
    let (mut log, mut machine) = (Log::new(), new(1, "x", "y"));
    assert!(prepare(&mut machine, true).is_none());
    assert_eq!(machine.outcome_if_stopped(), Stopped::Cleanly);
    assert!(machine.send(LISTED).is_some());
    assert_eq!(machine.outcome_if_stopped(), Stopped::InDoubt);
    log.append(&persisted(2, "other", "x").send(LISTED).unwrap());
    assert_eq!(log.show(&mut machine).unwrap_err().kind(), ErrorKind::Conflict);
    assert_eq!(machine.outcome_if_stopped(), Stopped::Cleanly);
}

#[test]
fn of_two_copies_only_the_first_commits() {
    let (mut log, mut machine) = (Log::new(), persisted(1, "x", "y"));
    let copies = [machine.send(LISTED).unwrap(), machine.send(LISTED).unwrap()];
    assert_eq!(copies.map(|copy| log.append(&copy)), [true, false]);
    assert_eq!(log.show(&mut machine).unwrap().unwrap().version.0, 1);
    assert_eq!(machine.send(LISTED), None);
}

#[test]
fn a_conflict_or_a_cancel_aborts_a_commit_whose_copy_is_still_on_its_way() {
    let rival = persisted(2, "other", "x").send(LISTED).unwrap();
    let cancel = Record::Cancel(CommitId::new(START.version, 1)).encode();
    for (record, kind) in [(rival, ErrorKind::Conflict), (cancel, ErrorKind::Aborted)] {
        let (mut log, mut machine) = (Log::new(), persisted(1, "x", "y"));
        let late_copy = machine.send(LISTED).unwrap();
        log.append(&record);
        assert_eq!(log.show(&mut machine).unwrap_err().kind(), kind);
        assert_eq!(
            (machine.outcome_if_stopped(), machine.send(LISTED)),
            (Stopped::WithWriteSet, None)
        );
        assert!(!log.append(&late_copy));
    }
}

#[test]
fn a_withheld_request_that_keeps_being_overtaken_is_sent_with_its_conflict_set() {
    let (mut log, mut machine) = (Log::new(), persisted(1, "x", "x"));
    let verdicts = [2, 3, 4, 5].map(|rival| {
        let copy = machine.send(WITHHELD).unwrap();
        assert!(log.append(&persisted(rival, "unwritten", "y").send(LISTED).unwrap()));
        let is_commit = log.append(&copy);
        assert_eq!(log.show(&mut machine).unwrap().is_some(), is_commit);
        is_commit
    });
    assert_eq!(verdicts, [false, false, false, true]);
}

/// A commit that adds `amount` to "stock", which it has seen at `base`, with a floor of 0.
fn adding(number: u64, base: i64, amount: i64) -> Machine {
    let steps = vec![ordino_format::Step::Add { amount, floor: Some(0), ceiling: None }];
    let counter =
        ordino_format::Counter { key: tagged(b"stock"), base: Some(base), steps, ttl_ms: None };
    let deferred = Deferred { counters: vec![counter], ..Deferred::default() };
    let (id, conflicts) =
        (CommitId::new(START.version, number), Conflicts::default().seal().unwrap());
    let mut machine = Machine::new(id, START, conflicts, WriteSet { plain: Vec::new(), deferred });
    assert!(prepare(&mut machine, true).is_none());
    machine
}

#[test]
fn a_bound_is_reported_only_once_a_cancel_has_stopped_every_copy() {
    for is_restocked_first in [false, true] {
        let (mut log, mut loser) = (Log::new(), adding(1, 1, -1));
        let copy = loser.send(LISTED).unwrap();
        assert!(log.append(&adding(2, 1, -1).send(LISTED).unwrap()) && !log.append(&copy));
        assert_eq!(log.show(&mut loser).unwrap(), None);
        let (cancel, restock) =
            (loser.send(LISTED).unwrap(), adding(3, 1, 5).send(LISTED).unwrap());

        if is_restocked_first {
            assert_eq!([&restock, &copy, &cancel].map(|it| log.append(it)), [true, true, false]);
            assert_eq!(log.show(&mut loser).unwrap().unwrap().version.0, 4);
        } else {
            assert_eq!([&cancel, &restock, &copy].map(|it| log.append(it)), [false, true, false]);
            assert_eq!(log.show(&mut loser).unwrap_err().kind(), ErrorKind::Bound);
        }
    }
}

#[test]
fn a_bound_is_not_reported_from_a_state_that_may_be_old() {
    let (log, mut machine) = (Log::new(), adding(1, 0, -1));
    assert_eq!(log.show(&mut machine).unwrap(), None);
    machine.note_head_read();
    assert_eq!(log.show(&mut machine).unwrap_err().kind(), ErrorKind::Bound);
    assert_eq!(machine.outcome_if_stopped(), Stopped::Cleanly);
}
