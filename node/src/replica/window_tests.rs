use ordino_format::{
    CommitId, ConflictSet, Fingerprint, KeyRange, KeyWrite, Request, Stamp, WrittenValue,
};
use proptest::prelude::*;

use super::*;

const ORIGIN: Point = Point { version: Version(0), stamp: Stamp(1) };

fn id(number: u64) -> CommitId {
    CommitId::new(Version(0), number)
}

fn request(number: u64, valid_at: Point, reads: &[&str], write: &str) -> Request {
    let mut fingerprints: Vec<_> =
        reads.iter().map(|key| Fingerprint::of(key.as_bytes())).collect();
    fingerprints.sort();
    Request {
        id: id(number),
        valid_at,
        writes: vec![KeyWrite {
            key: write.to_owned().into(),
            value: WrittenValue::Deleted,
            lifetime: Default::default(),
        }],
        pieces: 1,
        stored_bytes: 0,
        conflicts: ConflictSet::Listed { fingerprints, ranges: vec![] },
        benign: vec![],
        releases: None,
        deferred: Default::default(),
    }
}

impl Window {
    fn append(&mut self, mut record: Record) -> bool {
        let bytes = record.encode();
        let point = self.end().after(&bytes);
        let valid = self.decide(&mut record, point);
        self.push(point, point, record, bytes.len(), valid).committed
    }

    fn commits(&mut self, request: Request) -> bool {
        self.append(Record::Request(request))
    }
}

fn window() -> Window {
    Window::new(ORIGIN, 1 << 20)
}

#[test]
fn only_a_commit_to_a_key_that_was_read_stands_in_the_way() {
    let mut window = window();
    assert!(window.commits(request(1, ORIGIN, &["x"], "x")));
    assert!(!window.commits(request(2, ORIGIN, &["x"], "y")));
    assert!(window.commits(request(3, ORIGIN, &["y"], "z")));
    assert!(window.commits(request(4, ORIGIN, &[], "x")));
    assert!(window.commits(request(5, window.end(), &["x", "z"], "x")));
}

#[test]
fn a_range_holds_its_start_and_not_its_end() {
    for (written, valid) in [("a", true), ("b", false), ("cz", false), ("d", true), ("x", false)] {
        let mut window = window();
        assert!(window.commits(request(1, ORIGIN, &[], written)));
        let ranges = [("b", "d"), ("x", "y")]
            .map(|(start, end)| KeyRange { start: start.into(), end: end.into() });
        let conflicts = ConflictSet::Listed { fingerprints: vec![], ranges: ranges.into() };
        assert_eq!(window.commits(Request { conflicts, ..request(2, ORIGIN, &[], "k") }), valid);
    }
}

#[test]
fn a_withheld_request_passes_only_benign_commits() {
    let withheld = |benign| Request {
        conflicts: ConflictSet::Withheld,
        benign,
        ..request(9, ORIGIN, &[], "k")
    };
    let mut window = window();
    assert!(window.commits(request(1, ORIGIN, &[], "a")));
    assert!(window.commits(request(2, ORIGIN, &[], "b")));
    assert!(!window.commits(withheld(vec![id(1)])));
    assert!(window.commits(withheld(vec![id(1), id(2)])));
}

#[test]
fn a_uuid_commits_at_most_once_and_never_after_its_cancel() {
    let mut window = window();
    assert!(window.commits(request(1, ORIGIN, &[], "a")));
    assert!(!window.commits(request(1, ORIGIN, &[], "a")));
    assert!(!window.commits(Request { benign: vec![id(1)], ..request(1, ORIGIN, &[], "a") }));
    assert!(!window.append(Record::Cancel(id(2))));
    assert!(!window.commits(request(2, ORIGIN, &[], "b")));
}

#[test]
fn a_request_from_another_history_or_the_future_is_undecided() {
    let mut window = window();
    assert!(!window.commits(request(1, Point { stamp: Stamp(2), ..ORIGIN }, &[], "a")));
    assert!(!window.commits(request(2, Point { version: Version(u64::MAX), ..ORIGIN }, &[], "a")));
}

#[test]
fn the_smallest_window_still_holds_eight_records() {
    let mut window = Window::new(ORIGIN, 0);
    let verdicts: Vec<_> = (0..10).map(|n| window.commits(request(n, ORIGIN, &[], "a"))).collect();
    assert_eq!(verdicts, [[true; 9].as_slice(), &[false]].concat());
}

#[test]
fn large_values_count_towards_what_an_old_snapshot_keeps_in_memory() {
    let mut window = window();
    for number in 0..10 {
        assert!(
            window.commits(Request { stored_bytes: 200_000, ..request(number, ORIGIN, &[], "a") })
        );
    }
    let oldest = [0, 150_000, 350_000, 2_000_000].map(|budget| window.oldest_within(budget).0);
    assert_eq!(oldest, [10, 9, 7, 0]);
}

proptest! {
    /// One node keeps everything, one trims all it may, and one starts afresh before every record.
    #[test]
    fn verdicts_depend_on_the_log_alone(
        log in prop::collection::vec((0..40u64, 0..20usize, "[a-h]", "[a-h]{1,2}", any::<bool>()), 0..80),
        window_bytes in 0..8000u64,
    ) {
        let (mut keeping, mut trimming) = (Window::new(ORIGIN, window_bytes), Window::new(ORIGIN, window_bytes));
        let (mut points, mut sizes) = (vec![ORIGIN], vec![0]);
        for (number, lag, read, write, cancel) in log {
            let valid_at = points[points.len().saturating_sub(lag + 1)];
            let record = match cancel && lag < 4 {
                true => Record::Cancel(id(number)),
                false => Record::Request(request(number, valid_at, &[&read], &write)),
            };
            let mut joining = Window::new(points[keeping.start.0 as usize], window_bytes);
            for old in keeping.after(keeping.start).unwrap() {
                let size = sizes[old.point.version.0 as usize];
                joining.push(old.point, old.batch, old.record.clone(), size, old.committed);
            }

            let verdict = keeping.append(record.clone());
            prop_assert_eq!(trimming.append(record.clone()), verdict);
            prop_assert_eq!(joining.append(record.clone()), verdict);
            prop_assert_eq!((trimming.start, joining.start), (keeping.start, keeping.start));
            trimming.trim(Version(u64::MAX));
            points.push(keeping.end());
            sizes.push(record.encode().len());
        }
    }
}
