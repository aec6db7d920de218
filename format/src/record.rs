//! The records of the log. Every key in a record starts with a tag byte.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::{CommitId, Deferred, Fingerprint, FormatVersion, Lifetime, Point, Version, limits};

/// What one position of the log holds.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Record {
    /// Asks to commit a transaction. Each node works out the verdict, which says whether the request
    /// commits.
    Request(Request),
    /// Stops a transaction from ever committing, unless it committed before this record.
    Cancel(CommitId),
    /// Asks origins to hold back writes that conflict with a starving transaction. Verdicts ignore this
    /// record.
    Reserve(Reservation),
    /// Raises the storage format. The records after this one may use what the new format adds. A request
    /// that was validated before this record is undecided if it comes after.
    Upgrade(FormatVersion),
}

impl Record {
    /// The transaction that it is about, if any.
    pub fn id(&self) -> Option<CommitId> {
        match self {
            Self::Request(request) => Some(request.id),
            Self::Cancel(id) => Some(*id),
            Self::Reserve(reservation) => Some(reservation.id),
            Self::Upgrade(_) => None,
        }
    }

    /// The oldest storage format in whose log the record may stand.
    pub fn oldest_format(&self) -> FormatVersion {
        match self {
            Self::Request(request) if request.pieces == 0 || request.has_additions() => {
                FormatVersion::SECOND
            }
            _ => FormatVersion::FIRST,
        }
    }

    /// The bytes that are sent, stored and hashed.
    pub fn encode(&self) -> Bytes {
        match self {
            Self::Request(request) => request.encode(),
            _ => crate::encode(self, Vec::new()).into(),
        }
    }

    /// Decodes a record, but only if every node can judge and fold it. The log must hold no other records.
    pub fn decode(bytes: &[u8]) -> Option<Self> {
        if bytes.len() > limits::RECORD_BYTES {
            return None;
        }
        let record = match postcard::take_from_bytes(bytes).ok()? {
            (record, []) => Some(record),
            (Self::Request(request), rest) => request.with_additions(rest).map(Self::Request),
            _ => None,
        };
        record.filter(|record| match record {
            Self::Request(request) => request.is_well_formed(),
            Self::Cancel(_) => true,
            Self::Reserve(reservation) => reservation.keys.is_well_formed(),
            Self::Upgrade(to) => FormatVersion::FIRST < *to && *to <= FormatVersion::NEWEST,
        })
    }
}

/// A commit request.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Request {
    /// The name of the transaction and of its write set.
    pub id: CommitId,
    /// The origin has validated the transaction against every record up to here.
    pub valid_at: Point,
    /// Sorted by key, each key once.
    pub writes: Vec<KeyWrite>,
    /// How many pieces the write set has. From format 2 on this may be 0: every value is then inline, and the
    /// request itself is the write set.
    pub pieces: u32,
    /// The bytes of the values that are not inline.
    pub stored_bytes: u32,
    /// The keys and ranges that no commit after `valid_at` may have written.
    pub conflicts: ConflictSet,
    /// The requests that the origin has seen, and that would not conflict with this request if they
    /// committed. Sorted.
    pub benign: Vec<CommitId>,
    /// The holder of the reservation that ends if this commits.
    pub releases: Option<u64>,
    /// The writes that depend on the request's position. They join `writes` if the request commits.
    #[serde(skip)]
    pub deferred: Deferred,
}

/// What format 2 adds after a request's other fields, unless there is nothing to add: the lifetimes that are
/// not unlimited, each with the position of its write, and the deferred writes.
type Additions<D> = (Vec<(usize, Lifetime)>, D);

/// Asks every node not to commit writes to some keys, for a time.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Reservation {
    /// The attempt that has just lost.
    pub id: CommitId,
    /// An id that all attempts of the transaction share. This reservation replaces the holder's previous
    /// reservation.
    pub holder: u64,
    /// The snapshot of the first attempt. If two reservations compete, the holder with the later snapshot
    /// gives way.
    pub since: Version,
    /// How long it lasts, from when a node hears of it.
    pub lease_ms: u32,
    /// The reserved keys. `Withheld` reserves every key.
    pub keys: ConflictSet,
}

impl Request {
    /// The same bytes as [`Record::encode`] gives, without moving the request into a record.
    pub fn encode(&self) -> Bytes {
        /// Encodes as the first variant of [`Record`].
        #[derive(Serialize)]
        enum Borrowed<'a> {
            Request(&'a Request),
        }
        let bytes = crate::encode(&Borrowed::Request(self), Vec::new());
        if !self.has_additions() {
            return bytes.into();
        }
        let lifetimes = self.writes.iter().map(|write| write.lifetime).enumerate();
        let additions: Additions<_> =
            (lifetimes.filter(|(_, it)| *it != Lifetime::Unlimited).collect(), &self.deferred);
        crate::encode(&additions, bytes).into()
    }

    /// The request's write to the tagged `key`.
    pub fn write_to(&self, key: &[u8]) -> Option<&KeyWrite> {
        self.writes.get(self.writes.binary_search_by(|write| write.key[..].cmp(key)).ok()?)
    }

    /// The number of keys that the request writes. Settling the request does not change it.
    pub fn write_count(&self) -> usize {
        self.writes.len() + self.deferred.len()
    }

    fn has_additions(&self) -> bool {
        !self.deferred.is_empty() || self.writes.iter().any(|it| it.lifetime != Lifetime::Unlimited)
    }

    fn with_additions(mut self, bytes: &[u8]) -> Option<Self> {
        let (lifetimes, deferred): Additions<Deferred> = crate::decode(bytes)?;
        for (place, lifetime) in lifetimes {
            let write = self.writes.get_mut(place)?;
            if lifetime.is_kept() || write.value == WrittenValue::Deleted {
                return None;
            }
            write.lifetime = lifetime;
        }
        Some(Self { deferred, ..self }).filter(Self::has_additions)
    }

    fn is_well_formed(&self) -> bool {
        let fits = |write: &KeyWrite| {
            (2..=1 + limits::KEY_BYTES).contains(&write.key.len())
                && match &write.value {
                    WrittenValue::Deleted => true,
                    WrittenValue::Inline(value) => value.len() <= limits::VALUE_BYTES,
                    WrittenValue::Stored { piece } => *piece < self.pieces,
                }
        };
        let answer = if self.deferred.stamped.is_some() { limits::ANSWER_KEYS } else { 0 };
        (1..=limits::WRITES + answer).contains(&self.write_count())
            && self.pieces as usize <= self.write_count()
            && self.deferred.is_well_formed()
            && self.writes.iter().all(fits)
            && self.writes.is_sorted_by(|a, b| a.key < b.key)
            && self.benign.is_sorted()
            && self.conflicts.is_well_formed()
    }
}

/// One key that a request writes.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct KeyWrite {
    /// The key.
    pub key: Bytes,
    /// Its new value.
    pub value: WrittenValue,
    /// How long the value lasts.
    #[serde(skip)]
    pub lifetime: Lifetime,
}

/// Where a written value is.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum WrittenValue {
    /// The key is deleted, so there is no value.
    Deleted,
    /// The value is small, and travels in the request. Nodes can then update their caches instead of
    /// invalidating the key. In format 2 an integer always travels so.
    Inline(Bytes),
    /// Only in the write set.
    Stored {
        /// The piece that holds it.
        piece: u32,
    },
}

/// The keys that a request depends on. If a commit after `valid_at` wrote any of them, the request is
/// undecided.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum ConflictSet {
    /// The set is left out of the request, so it matches every key. This is the thesis's protocol.
    Withheld,
    /// The set is listed in the request.
    Listed {
        /// Sorted.
        fingerprints: Vec<Fingerprint>,
        /// Sorted, and not overlapping.
        ranges: Vec<KeyRange>,
    },
}

impl ConflictSet {
    /// Whether it holds `key`, whose fingerprint is given to save working it out again.
    pub fn matches(&self, key: &[u8], fingerprint: Fingerprint) -> bool {
        match self {
            Self::Withheld => true,
            Self::Listed { fingerprints, ranges } => {
                fingerprints.binary_search(&fingerprint).is_ok() || KeyRange::any_holds(ranges, key)
            }
        }
    }

    fn is_well_formed(&self) -> bool {
        let Self::Listed { fingerprints, ranges } = self else { return true };
        fingerprints.is_sorted() && ranges.iter().flat_map(|r| [&r.start, &r.end]).is_sorted()
    }
}

/// The keys from `start`, included, to `end`, excluded.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct KeyRange {
    /// The lowest key.
    pub start: Bytes,
    /// The first key past the range.
    pub end: Bytes,
}

impl KeyRange {
    /// Whether any of `ranges` holds `key`. The ranges must be sorted, and must not overlap.
    pub fn any_holds(ranges: &[Self], key: &[u8]) -> bool {
        let first_not_below = ranges.partition_point(|range| range.end <= key);
        ranges.get(first_not_below).is_some_and(|range| range.start <= key)
    }
}
