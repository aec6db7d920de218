use ordino_repository::{Read, Space};
use proptest::prelude::*;

use super::*;

const ORIGIN: Point = Point { version: Version(7), stamp: Stamp(9) };

fn request() -> Request {
    let write = |key: &'static str, value| KeyWrite {
        key: key.into(),
        value,
        lifetime: Lifetime::Unlimited,
    };
    Request {
        id: CommitId::new(Version(7), 1),
        valid_at: ORIGIN,
        writes: vec![
            write("ua", WrittenValue::Inline("1".into())),
            write("ub", WrittenValue::Deleted),
            write("uc", WrittenValue::Stored { piece: 0 }),
        ],
        pieces: 1,
        stored_bytes: 5000,
        conflicts: ConflictSet::Listed {
            fingerprints: vec![Fingerprint::of(b"ua")],
            ranges: vec![KeyRange { start: "ud".into(), end: "uf".into() }],
        },
        benign: vec![CommitId::new(Version(6), 2)],
        releases: Some(3),
        deferred: Deferred::default(),
    }
}

fn batch() -> Batch {
    let (id, keys) = (request().id, ConflictSet::Withheld);
    let reservation = Reservation { id, holder: 3, since: Version(5), lease_ms: 50, keys };
    let records = [Record::Request(request()), Record::Reserve(reservation), Record::Cancel(id)];
    Batch::new(ORIGIN, 1000, records.iter().map(Record::encode).collect())
}

/// Pins the encoding, the fingerprint, the hash chain and the checksum: all are stored.
#[test]
fn a_batch_has_the_bytes_of_format_1() {
    let row = batch().to_row(&Batch::key(batch().end));
    let hex: String = row.iter().map(|byte| format!("{byte:02x}")).collect();
    let expected = concat!(
        "0709000000000000000a5213760d786d4a23e8070351000000000000008007800000000000000107090000",
        "0000000000030275610101310275620002756302000188270101542a70d939fea8e6010275640275660100",
        "00000000008006800000000000000201031502000000000000800780000000000000010305320011010000",
        "0000000080078000000000000001f9f2f04a17e0991a",
    );
    assert_eq!(hex, expected);
}

fn head(format: FormatVersion) -> Head {
    Head { end: ORIGIN, epoch: 1, beat: 2, leader: None, format }
}

/// A release that knows only format 1 decodes a row with [`decode`], which fails on any further byte.
#[test]
fn format_2_adds_bytes_to_the_head_and_the_index_that_format_1_cannot_decode() {
    let (first, second) = (FormatVersion::FIRST, FormatVersion(2));
    let head_of_1 = [7, 9, 0, 0, 0, 0, 0, 0, 0, 1, 2, 0];
    let index_of_1 = [7, 9, 0, 0, 0, 0, 0, 0, 0, 0, 7, 7, 7, 0, 0];
    let upgraded = Index { format: second, ..Index::new(ORIGIN, first) };
    assert_eq!(head(first).encode_body(), head_of_1);
    assert_eq!(Index::new(ORIGIN, first).encode_body(), index_of_1);
    assert_eq!(head(second).encode_body(), [&head_of_1[..], &[2]].concat());
    assert_eq!(upgraded.encode_body(), [&index_of_1[..], &[2, 1]].concat());
    assert_eq!(decode::<Head>(&head(second).encode_body()), None);
    assert_eq!(decode::<Index>(&upgraded.encode_body()), None);

    for head in [head(first), head(second)] {
        assert_eq!(Head::decode_body(&head.key(), &head.encode_body()).unwrap(), head);
    }
    assert_eq!(Index::decode_body(&Index::key(), &upgraded.encode_body()).unwrap(), upgraded);
    assert_eq!(Record::Upgrade(second).encode(), [3, 2][..]);
}

#[test]
fn a_format_that_is_newer_or_makes_no_sense_is_refused() {
    let with = |added: &[u8]| {
        let body = [&head(FormatVersion::FIRST).encode_body(), added].concat();
        Head::decode_body(&head(FormatVersion::FIRST).key(), &body).unwrap_err().to_string()
    };
    assert!(
        with(&[3, 9, 9]).contains("has storage format 3, and this release reads up to format 2")
    );
    for nonsense in [&[0][..], &[1], &[2, 0], &[0x80]] {
        assert!(with(nonsense).ends_with("cannot be decoded"), "{nonsense:?}");
    }
    for number in [0, 1, 3] {
        assert_eq!(Record::decode(&Record::Upgrade(FormatVersion(number)).encode()), None);
    }
    for row in ["", "0", "two"] {
        assert!(matches!(FormatVersion::from_row(row.as_bytes()), Err(Error::Corrupt(_))));
    }
}

#[test]
fn any_damage_to_a_row_is_reported_by_name() {
    let key = Batch::key(batch().end);
    let row = batch().to_row(&key);
    assert_eq!(Batch::from_row(&key, &row).unwrap(), batch());
    for at in 0..row.len() {
        let mut flipped = row.to_vec();
        flipped[at] ^= 1;
        for damaged in [&flipped, &row[..at]] {
            let error = Batch::from_row(&key, damaged).unwrap_err();
            assert_eq!(error.to_string(), "the repository's log row 10 fails its checksum");
        }
    }
    assert!(Batch::from_row(&Space::Log.key("elsewhere"), &row).is_err());
}

#[test]
fn a_batch_with_other_records_breaks_the_chain() {
    let mut batch = batch();
    assert_eq!(batch.decode().unwrap().len(), 3);
    batch.records.swap(0, 1);
    assert!(batch.decode().unwrap_err().to_string().contains("breaks the hash chain"));
}

#[test]
fn requests_that_nodes_could_not_handle_are_refused() {
    let spoilers: [fn(&mut Request); 6] = [
        |request| request.writes.clear(),
        |request| request.writes.swap(0, 1),
        |request| request.writes[0].key = "u".into(),
        |request| request.writes[2].key = vec![b'u'; 2050].into(),
        |request| request.writes[2].value = WrittenValue::Stored { piece: 1 },
        |request| request.pieces = u32::MAX,
    ];
    for spoil in spoilers {
        let mut request = request();
        spoil(&mut request);
        assert_eq!(Record::decode(&Record::Request(request).encode()), None);
    }
}

proptest! {
    #[test]
    fn a_commit_id_holds_its_snapshot(version in 0..1u64 << 60, random: u64) {
        let id = CommitId::new(Version(version), random);
        prop_assert_eq!(id.snapshot(), Version(version));
        prop_assert_eq!(id.to_string().parse::<CommitId>().unwrap(), id);
        prop_assert!(version == 0 || CommitId::new(Version(version - 1), u64::MAX) < id);
    }

    #[test]
    fn verdicts_cover_exactly_their_records(committed: Vec<bool>) {
        let verdicts = Verdicts::new(Version(5), &committed);
        let read: Vec<_> = (5..committed.len() as u64 + 7).map(|v| verdicts.committed(Version(v))).collect();
        let expected = [None].into_iter().chain(committed.into_iter().map(Some)).chain([None]);
        prop_assert_eq!(read, expected.collect::<Vec<_>>());
    }
}

#[test]
fn the_head_is_found_in_either_format_but_only_under_its_own_key() {
    let (first, second) = (head(FormatVersion::FIRST), head(FormatVersion::SECOND));
    let find = |head: &Head, key: Key| {
        let (search, row) = (Head::search(Read::default()), head.to_row(&key));
        Head::find(&match search.gets.contains(&key) {
            true => search.answer(vec![Some(row)], vec![Vec::new()]),
            false => search.answer(vec![None], vec![vec![(key.bytes, row)]]),
        })
    };
    assert_eq!(find(&first, first.key()).unwrap(), Some(first.clone()));
    assert_eq!(find(&second, second.key()).unwrap(), Some(second.clone()));
    assert!(matches!(find(&second, first.key()), Err(Error::Corrupt(_))));
    assert!(matches!(find(&first, second.key()), Err(Error::Corrupt(_))));
}
