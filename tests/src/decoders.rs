//! Properties that each of Ordino's own decoders must have for any input. `scripts/fuzz` searches for an input
//! that breaks a property, and `system/decoders.rs` tries a seeded sample of inputs.

use ordino_repository::Space;
use ordino_sequencer::format::backup::{Entries, Entry, Header, Reader, Writer};
use ordino_sequencer::format::*;
use ordino_sequencer::link::{Envelope, Published, Pushed, passes_the_proxy};
use xxhash_rust::xxh3::xxh3_64_with_seed;

pub struct Target {
    pub name: &'static str,
    /// Panics if the decoder mishandles the input.
    pub check: fn(&[u8]),
    /// Valid inputs, from which the search starts.
    pub seeds: fn() -> Vec<Vec<u8>>,
}

pub const TARGETS: [Target; 6] = [
    Target { name: "records", check: record, seeds: record_seeds },
    Target { name: "link", check: link, seeds: link_seeds },
    Target { name: "rows", check: rows, seeds: row_seeds },
    Target { name: "backups", check: backup, seeds: backup_seeds },
    Target { name: "text", check: ordino::fuzzing::text, seeds: text_seeds },
    Target { name: "requests", check: ordino::fuzzing::requests, seeds: request_seeds },
];

const POINT: Point = Point { version: Version(7), stamp: Stamp(9) };
const CLUSTER: Cluster = Cluster { id: [1; 16], key: [2; 32], window_bytes: 3 };

/// Checks that an accepted record survives encoding and decoding again, that settling it keeps its counts, and
/// that its conflict set matches the same keys as a plain list would.
fn record(input: &[u8]) {
    let Some(record) = Record::decode(input) else { return };
    assert_eq!(Record::decode(&record.encode()).as_ref(), Some(&record));
    let _ = record.id().map(CommitId::snapshot);
    let Record::Request(mut request) = record else { return };
    let counts =
        request.deferred.counters.iter().map(Counter::result).collect::<Result<Vec<_>, _>>();
    if let (count, Ok(counts)) = (request.write_count(), counts)
        && request.settle(POINT, &counts)
    {
        assert_eq!((request.write_count(), request.counts()), (count, counts));
    }
    let Request { writes, conflicts, .. } = request;
    let ConflictSet::Listed { fingerprints, ranges } = &conflicts else { return };
    for KeyWrite { key, .. } in writes {
        let is_listed = fingerprints.contains(&Fingerprint::of(&key))
            || ranges.iter().any(|range| (&range.start..&range.end).contains(&&key));
        assert_eq!(conflicts.matches(&key, Fingerprint::of(&key)), is_listed);
    }
}

fn records() -> Vec<Record> {
    let (id, write) = (CommitId::new(POINT.version, 1), |key: &'static str, value| KeyWrite {
        key: key.into(),
        value,
        lifetime: Lifetime::Unlimited,
    });
    let conflicts = ConflictSet::Listed {
        fingerprints: vec![Fingerprint::of(b"ua")],
        ranges: vec![KeyRange { start: "ub".into(), end: "uc".into() }],
    };
    let writes = vec![
        write("ua", WrittenValue::Inline("1".into())),
        write("ub", WrittenValue::Deleted),
        write("uc", WrittenValue::Stored { piece: 0 }),
    ];
    let (keys, benign, releases) = (conflicts.clone(), vec![id], Some(3));
    let request = Request {
        id,
        valid_at: POINT,
        writes,
        pieces: 1,
        stored_bytes: 5,
        conflicts,
        benign,
        releases,
        deferred: Deferred::default(),
    };
    let mut with_additions = request.clone();
    with_additions.writes[0].lifetime = Lifetime::Lease(4);
    let (steps, lifetime) =
        (vec![Step::Add { amount: -1, floor: Some(0), ceiling: None }], Lifetime::Milliseconds(9));
    with_additions.deferred = Deferred {
        counters: vec![Counter { key: "ud".into(), base: Some(1), steps, ttl_ms: Some(2) }],
        appends: vec![Append { prefix: "ue".into(), number: 0, value: "v".into(), lifetime }],
        stamped: Some(("rk".into(), "v".into(), lifetime)),
    };
    let reservation = Reservation { id, holder: 3, since: Version(5), lease_ms: 50, keys };
    vec![
        Record::Request(request),
        Record::Request(with_additions),
        Record::Reserve(reservation),
        Record::Cancel(id),
        Record::Upgrade(FormatVersion::NEWEST),
    ]
}

fn record_seeds() -> Vec<Vec<u8>> {
    records().iter().map(|record| record.encode().into()).collect()
}

fn batch() -> Batch {
    Batch::new(POINT, 1000, records().iter().map(Record::encode).collect())
}

/// Checks that an accepted batch has the stamps that a sequencer would have given it.
fn check_batch(batch: Batch) {
    if batch.decode().is_ok() {
        assert_eq!(Batch::new(batch.after, batch.time_ms, batch.records.clone()), batch);
    }
    batch.records.iter().for_each(|bytes| record(bytes));
}

/// Decodes the input as a message in each direction. Also checks it as ZeroMQ frames: the proxy must reach the
/// same decision however the bytes are split into chunks.
fn link(input: &[u8]) {
    let (envelope, message) = (Envelope::new(&CLUSTER), [&CLUSTER.id[..], input].concat());
    if let Some(Pushed::Records(records)) = envelope.decode(&message) {
        records.iter().for_each(|bytes| record(bytes));
    }
    if let Some(Published::Batch(batch)) = envelope.decode(&message) {
        check_batch(batch);
    }
    let foreign = Envelope::new(&Cluster { id: [9; 16], ..CLUSTER });
    assert!(
        foreign.decode::<Pushed>(&message).is_none()
            && foreign.decode::<Published>(&message).is_none()
    );

    let framed = [&[0; 64], input].concat();
    assert_eq!(passes_the_proxy([&framed[..]]), passes_the_proxy(framed.chunks(3)));
}

fn link_seeds() -> Vec<Vec<u8>> {
    let envelope = Envelope::new(&CLUSTER);
    let messages = [
        envelope.encode(&Pushed::Records(batch().records)),
        envelope.encode(&Pushed::Ping(5)),
        envelope.encode(&Published::Batch(batch())),
        envelope.encode(&Published::Heartbeat(POINT)),
    ];
    let frames = vec![0b100, 1, 7, 0, 2, 7, 7, 0b010, 0, 0, 0, 0, 0, 0, 0, 1, 7];
    messages.iter().map(|it| it[CLUSTER.id.len()..].to_vec()).chain([frames]).collect()
}

/// Decodes `body` as a row. The right checksum is appended first, or a fuzzer would never get
/// past the checksum.
fn row<R: Row + PartialEq>(body: &[u8]) -> Option<R> {
    let key = Space::Meta.key("row");
    let checksum = xxh3_64_with_seed(body, xxh3_64_with_seed(&key.bytes, key.space.id().into()));
    let with = |checksum: u64| R::from_row(&key, &[body, &checksum.to_le_bytes()].concat());
    assert!(with(!checksum).is_err());
    let row = with(checksum).ok()?;
    assert!(R::from_row(&key, &row.to_row(&key)).unwrap() == row);
    Some(row)
}

fn rows(input: &[u8]) {
    let _ =
        (row::<Cluster>(input), row::<Head>(input), row::<Index>(input).map(|it| it.frontier()));
    let _ = (row::<BackupPin>(input), row::<SequencerReport>(input));
    row::<Versioned>(input).map(|row| row.packed_at(Version(3)));
    let _ = row::<Pack>(input).map(|pack| pack.entry(POINT.version, b"ua").is_some());
    let _ = row::<NodeReport>(input).map(|report| report.release_and_format().1);
    row(input).into_iter().for_each(check_batch);
    row::<Piece>(input).map(|piece| piece.value(b"ua"));
    if let Some(verdicts) = row::<Verdicts>(input) {
        for version in [Version(0), verdicts.after.next(), verdicts.end, Version(u64::MAX)] {
            assert!(verdicts.committed(version).is_none() || version <= verdicts.end);
        }
    }
}

fn row_seeds() -> Vec<Vec<u8>> {
    fn body<R: Row + PartialEq>(value: R) -> Vec<u8> {
        let stored = value.to_row(&Space::Meta.key("row"));
        let body = stored[..stored.len() - 8].to_vec();
        assert!(row(&body) == Some(value), "this file works out checksums wrongly");
        body
    }
    let leader = Some(Leader { id: 1, address: "host:7410".into(), lease_ms: 1200 });
    let head = Head { end: POINT, epoch: 1, beat: 2, leader, format: FormatVersion::NEWEST };
    let writes = vec![("ua".into(), Some("1".into())), ("ub".into(), None)];
    vec![
        body(CLUSTER),
        body(Head { format: FormatVersion::FIRST, ..head.clone() }),
        body(head),
        body(Index::new(POINT, FormatVersion::FIRST)),
        body(Index::new(POINT, FormatVersion::NEWEST)),
        body(SequencerReport { id: 1, newest_format: FormatVersion::NEWEST }),
        body(batch()),
        body(Piece { time_ms: 1000, of: 1, writes }),
        body(Versioned::new(POINT.version, Some("1".into()))),
        body(Versioned {
            earlier: vec![Version(2), Version(1)],
            ..Versioned::new(Version(5), None)
        }),
        body(Pack {
            entries: vec![PackedValue {
                replaced_by: POINT.version,
                key: "ua".into(),
                value: None,
            }],
        }),
        body(Verdicts::new(POINT.version, &[true, false, true])),
        body(Versioned {
            expiry: Some(Expiry::Deadline(3)),
            ..Versioned::new(POINT.version, None)
        }),
        body(BackupPin { version: POINT.version, beat: 1 }),
    ]
}

const BACKUP_START: &[u8] = b"ordino backup 1\n";

fn write_backup(header: Header, entries: Entries, storage: FormatVersion) -> Vec<u8> {
    let mut file = Vec::new();
    let mut writer = Writer::new(&mut file, header, storage).unwrap();
    writer.add(entries).and_then(|()| writer.finish()).unwrap();
    file
}

fn read_backup(file: &[u8]) -> Option<(Header, Entries)> {
    let (mut reader, mut all) = (Reader::new(file).ok()?, Vec::new());
    while let Some(entries) = reader.next_entries().ok()? {
        all.extend(entries);
    }
    Some((reader.header, all))
}

/// Returns `file` with the checksums of its frames corrected.
fn with_valid_checksums(file: &[u8]) -> Vec<u8> {
    let (mut file, mut at, mut checksum) = (file.to_vec(), BACKUP_START.len(), 0);
    while let Some(length) = file.get(at..).and_then(<[u8]>::first_chunk).copied() {
        let end = at + 4 + u32::from_le_bytes(length) as usize;
        let Some(body) = file.get(at + 4..end).filter(|_| end + 8 <= file.len()) else { break };
        (checksum, at) = (xxh3_64_with_seed(body, checksum), end + 8);
        file[end..at].copy_from_slice(&checksum.to_le_bytes());
    }
    file
}

/// Checks that an accepted backup has only keys that a node could have produced, and that it is refused if its
/// last byte is cut off.
fn backup(input: &[u8]) {
    for file in [input, &with_valid_checksums(input)] {
        let Some((header, entries)) = read_backup(file) else { continue };
        assert!(entries.is_sorted_by(|a, b| a.key < b.key));
        assert!(entries.iter().all(|it| (1..=limits::KEY_BYTES).contains(&(it.key.len() - 1))));
        assert_eq!(read_backup(&file[..file.len() - 1]), None);
        assert_eq!(
            read_backup(&write_backup(header, entries.clone(), FormatVersion::NEWEST)),
            Some((header, entries))
        );
    }
}

fn backup_seeds() -> Vec<Vec<u8>> {
    let plain = [("a", "1"), ("b", "")]
        .map(|(key, value)| Entry::plain(key.as_bytes(), value.into(), POINT.version));
    let expiring = plain.clone().map(|entry| Entry { expiry: Some(Expiry::Lease(1)), ..entry });
    let files = [(plain, FormatVersion::FIRST), (expiring, FormatVersion::NEWEST)].map(
        |(entries, storage)| {
            let file =
                write_backup(Header { point: POINT, time_ms: 1000 }, entries.into(), storage);
            assert!(with_valid_checksums(&file) == file, "this file works out checksums wrongly");
            file
        },
    );
    files.into()
}

fn text_seeds() -> Vec<Vec<u8>> {
    let script = "begin --at 5m\r\nput 'a b' \"\\xff\\n\" # note\nscan a --limit 2 --reverse\nhelp scan\nadd a -1 --floor 0\n";
    let past = "begin --at 2026-01-31T09:30:00+01:00\nhistory a --limit 1\nput -1 {\"a\":1}";
    let import = "{\"key\": \"a\\u00e9\", \"value\": {\"n\": 1}}\n{\"key_base64\": \"/w==\", \"value\": \"\"}";
    let tokens = format!(
        "[[token]]\nname = 'a'\nread = ['a\\xff']\nadmin = true\nmax_buffered = '1MiB'\nsha256 = '{}'",
        "0f".repeat(32)
    );
    let utf16 = "\u{feff}put a b\r\n".encode_utf16().flat_map(u16::to_le_bytes).collect();
    vec![script.into(), past.into(), import.into(), tokens.into(), utf16]
}

fn request_seeds() -> Vec<Vec<u8>> {
    // A message of 1,203 bytes, which wraps 600 empty fields, between two short messages.
    let long = [&[0, 0, 0, 4, 0xb3, 0x1a, 0xb0, 9][..], &[0x12, 0].repeat(600)].concat();
    vec![[&[0, 0, 0, 0, 2, 0x0a, 0][..], &long, &[0; 5]].concat()]
}
