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
        let (record, point) = (Record::decode(bytes).unwrap(), self.0.end().after(bytes));
        let is_valid = matches!(&record, Record::Request(request) if self.0.is_valid(request));
        self.0.push(point, point, record, bytes.len(), is_valid).committed
    }

    fn show(&self, machine: &mut Machine) -> Result<Option<Point>> {
        machine.validate(self.0.after(machine.valid_at().version).unwrap().map(|logged| &***logged))
    }
}

fn new(number: u64, reads: &str, writes: &str) -> Machine {
    let mut conflicts = Conflicts::default();
    conflicts.add_key(reads.as_bytes());
    let writes = vec![(tagged(writes.as_bytes()), None)];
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
