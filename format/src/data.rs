//! The rows that hold users' values, and the verdicts that put them there.

use bytes::Bytes;
use ordino_repository::{Key, Scan, Space};
use serde::{Deserialize, Serialize};

use crate::{CommitId, Error, Expiry, Row, Version, corrupt, decode, encode};

/// The tag, or first byte, of a user's key in the log and the store. Other tags mark Ordino's internal
/// keys.
pub const USER_TAG: u8 = b'u';

/// Part of a write set. All the pieces of a write set are written in one call, and deleted in one call.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Piece {
    /// The origin's clock, in milliseconds since 1970. It decides nothing.
    pub time_ms: u64,
    /// How many pieces the write set has.
    pub of: u32,
    /// Sorted by key. `None` is a delete.
    pub writes: Vec<(Bytes, Option<Bytes>)>,
}

impl Row for Piece {}

impl Piece {
    /// The key of piece `number` of a write set.
    pub fn key(id: CommitId, number: u32) -> Key {
        Space::WriteSets.key([id.as_bytes(), &number.to_be_bytes()].concat())
    }

    /// The value that the piece gives to `key`.
    pub fn value(&self, key: &[u8]) -> Option<Bytes> {
        let place = self.writes.binary_search_by(|(written, _)| written[..].cmp(key)).ok()?;
        self.writes[place].1.clone()
    }
}

/// What a key holds from one version on: a row of *current* or of *history*.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Versioned {
    /// The commit that wrote it.
    pub version: Version,
    /// `None` is a tombstone.
    pub value: Option<Bytes>,
    /// The commits to the key just before this one, newest first, whose values are in [packs](crate::Pack). The
    /// list is always empty in format 1.
    #[serde(skip)]
    pub earlier: Vec<Version>,
    /// When the value is to be deleted. It is always `None` in format 1.
    #[serde(skip)]
    pub expiry: Option<Expiry>,
}

/// The list follows the other fields, as the gaps between its versions, and the expiry follows the list. The row
/// ends early if it has no expiry, and earlier still if its list is empty too.
impl Row for Versioned {
    fn encode_body(&self) -> Vec<u8> {
        let room = 24 + self.value.as_ref().map_or(0, Bytes::len) + 3 * self.earlier.len();
        let body = encode(self, Vec::with_capacity(room));
        let gaps = Vec::from_iter(self.packed().map(|it| it.replaced_by.0 - it.version.0));
        match self.expiry {
            Some(expiry) => encode(&(gaps, expiry), body),
            None if gaps.is_empty() => body,
            None => encode(&gaps, body),
        }
    }

    fn decode_body(key: &Key, body: &[u8]) -> Result<Self, Error> {
        let row = postcard::take_from_bytes(body).ok().and_then(|(row, rest): (Self, _)| {
            let (gaps, rest): (Vec<u64>, _) = match rest {
                [] => (Vec::new(), rest),
                _ => postcard::take_from_bytes(rest).ok()?,
            };
            let expiry = if rest.is_empty() { None } else { Some(decode(rest)?) };
            let mut version = row.version;
            let earlier = gaps.into_iter().map(|gap| {
                version = Version(version.0.checked_sub(gap)?);
                Some(version)
            });
            Some(Self { earlier: earlier.collect::<Option<_>>()?, expiry, ..row })
        });
        row.ok_or_else(|| corrupt(key, "cannot be decoded"))
    }
}

impl Versioned {
    /// A row that lists no earlier versions, and does not expire.
    pub fn new(version: Version, value: Option<Bytes>) -> Self {
        Self { version, value, earlier: Vec::new(), expiry: None }
    }

    /// Where the newest value of `key` is.
    pub fn current_key(key: &Bytes) -> Key {
        Space::Current.key(key.clone())
    }

    /// The key of the *history* row that holds the value of `key` before commit `replaced_by`. There is no
    /// such row if the commit was the key's first write, or if the value was packed.
    pub fn history_key(key: &[u8], replaced_by: Version) -> Key {
        // The length prefix keeps a key's rows together, and apart from the rows of longer keys that start
        // with the same bytes.
        let length = (key.len() as u16).to_be_bytes();
        Space::History.key([&length, key, &replaced_by.to_key()].concat())
    }

    /// Finds the first row of `key` that a commit after `version` moved to *history*.
    pub fn scan_history(key: &[u8], version: Version) -> Scan {
        let bound = |version| Self::history_key(key, version).bytes;
        Space::History.scan(1).from(bound(version.next())).before(bound(Version(u64::MAX)))
    }
}

/// Says which of some consecutive records were commits. The indexer stores one such row each time it
/// advances the checkpoint.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Verdicts {
    /// The position before the first record.
    pub after: Version,
    /// The position of the last record.
    pub end: Version,
    /// One bit for each record, least significant bit first.
    bits: Bytes,
    /// The commits that had counters, in order, each with the counters' results. Always empty in format 1.
    #[serde(skip)]
    pub counts: Vec<(Version, Vec<i64>)>,
}

/// The counts follow the other fields, if there are any.
impl Row for Verdicts {
    fn encode_body(&self) -> Vec<u8> {
        let body = encode(self, Vec::new());
        if self.counts.is_empty() { body } else { encode(&self.counts, body) }
    }

    fn decode_body(key: &Key, body: &[u8]) -> Result<Self, Error> {
        let row = postcard::take_from_bytes(body).ok().and_then(|(row, rest): (Self, _)| {
            Some(Self { counts: if rest.is_empty() { Vec::new() } else { decode(rest)? }, ..row })
        });
        row.ok_or_else(|| corrupt(key, "cannot be decoded"))
    }
}

impl Verdicts {
    /// The verdicts of the records that follow `after`.
    pub fn new(after: Version, committed: &[bool]) -> Self {
        let byte =
            |eight: &[bool]| eight.iter().rev().fold(0, |byte, &bit| byte << 1 | u8::from(bit));
        let end = Version(after.0 + committed.len() as u64);
        Self { after, end, bits: committed.chunks(8).map(byte).collect(), counts: Vec::new() }
    }

    /// The results of the counters of the commit at `version`.
    pub fn counts_of(&self, version: Version) -> &[i64] {
        let place = self.counts.binary_search_by_key(&version, |(version, _)| *version);
        place.map_or(&[], |place| &self.counts[place].1)
    }

    /// The key of this row.
    pub fn key(&self) -> Key {
        Space::Verdicts.key(self.end.to_key())
    }

    /// Finds the verdicts of the records after `version`.
    pub fn scan_after(version: Version, limit: u32) -> Scan {
        Space::Verdicts.scan(limit).from(version.next().to_key())
    }

    /// Whether the record at `version` was a commit, if this row covers it.
    pub fn committed(&self, version: Version) -> Option<bool> {
        let index = version.0.checked_sub(self.after.next().0).filter(|_| version <= self.end)?;
        self.bits.get(usize::try_from(index / 8).ok()?).map(|byte| byte >> (index % 8) & 1 == 1)
    }
}
