//! The arguments and results of a repository's two calls.

use std::collections::BTreeMap;

use bytes::Bytes;

/// A key space. Each space is a separate map, and a scan stays inside one space.
///
/// Releases may add spaces, so an adapter should go by [`Space::id`] and not match on them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum Space {
    /// A few small rows, rewritten all the time.
    Meta = 0,
    /// The values of commits in flight. Rows are short-lived.
    WriteSets = 1,
    /// Batches of records, appended at one end and deleted at the other.
    Log = 2,
    /// Which records of the log were commits. Used like the log.
    Verdicts = 3,
    /// Each key's newest value.
    Current = 4,
    /// Values that were overwritten, until they expire.
    History = 5,
}

impl Space {
    /// Every space, in the order of their ids.
    pub const ALL: &[Self] =
        &[Self::Meta, Self::WriteSets, Self::Log, Self::Verdicts, Self::Current, Self::History];

    /// A small number that stands for this space in every release.
    pub fn id(self) -> u8 {
        self as u8
    }

    /// A lower-case name that stands for this space in every release.
    pub fn name(self) -> &'static str {
        match self {
            Self::Meta => "meta",
            Self::WriteSets => "write_sets",
            Self::Log => "log",
            Self::Verdicts => "verdicts",
            Self::Current => "current",
            Self::History => "history",
        }
    }

    /// The key `bytes` in this space.
    pub fn key(self, bytes: impl Into<Bytes>) -> Key {
        Key { space: self, bytes: bytes.into() }
    }

    /// A forward scan of this whole space, for at most `limit` rows.
    pub fn scan(self, limit: u32) -> Scan {
        Scan { space: self, start: Bytes::new(), end: None, reverse: false, limit }
    }
}

/// The name of a row.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Key {
    /// The space that the row is in.
    pub space: Space,
    /// From 1 to [`Key::MAX_BYTES`] bytes, ordered as unsigned.
    pub bytes: Bytes,
}

impl Key {
    /// The longest key that an adapter must accept: the longest user key, plus room for Ordino's
    /// framing.
    pub const MAX_BYTES: usize = 2100;
}

/// A range of one space.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Scan {
    /// The space to scan.
    pub space: Space,
    /// The lowest key, included. Empty: no bound.
    pub start: Bytes,
    /// The first key past the range. A range that ends at or before its start is empty.
    pub end: Option<Bytes>,
    /// Whether to go from the highest key down.
    pub reverse: bool,
    /// The most rows to return. At least 1.
    pub limit: u32,
}

impl Scan {
    /// Leaves out the keys below `start`.
    pub fn from(self, start: impl Into<Bytes>) -> Self {
        Self { start: start.into(), ..self }
    }

    /// Leaves out `end` and the keys above it.
    pub fn before(self, end: impl Into<Bytes>) -> Self {
        Self { end: Some(end.into()), ..self }
    }

    /// Sets the direction.
    pub fn reverse(self, reverse: bool) -> Self {
        Self { reverse, ..self }
    }
}

/// Gets and scans, to be answered from one state of the store.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Read {
    /// Answered first, in order.
    pub gets: Vec<Key>,
    /// Answered next, in order.
    pub scans: Vec<Scan>,
    /// Once the values returned add up to this many bytes, nothing more is returned. At least 1.
    pub budget: u32,
}

impl Default for Read {
    fn default() -> Self {
        Self { gets: Vec::new(), scans: Vec::new(), budget: u32::MAX }
    }
}

impl Read {
    /// Adds a get.
    pub fn get(mut self, key: Key) -> Self {
        self.gets.push(key);
        self
    }

    /// Adds a scan.
    pub fn scan(mut self, scan: Scan) -> Self {
        self.scans.push(scan);
        self
    }

    /// Sets the budget.
    pub fn budget(self, budget: u32) -> Self {
        Self { budget, ..self }
    }

    /// The space of each get and of each scan.
    pub(crate) fn spaces(&self) -> impl Iterator<Item = Space> {
        self.gets.iter().map(|key| key.space).chain(self.scans.iter().map(|scan| scan.space))
    }

    /// Makes the answer from what a store found, and works out which pages may have more.
    pub fn answer(&self, values: Vec<Option<Bytes>>, pages: Vec<Vec<(Bytes, Bytes)>>) -> View {
        let mut spent: usize = values.iter().flatten().map(Bytes::len).sum();
        let pages = pages.into_iter().zip(&self.scans).map(|(rows, scan)| {
            spent += rows.iter().map(|(_, value)| value.len()).sum::<usize>();
            Page { more: spent >= self.budget as usize || rows.len() >= scan.limit as usize, rows }
        });
        View { values, pages: pages.collect() }
    }
}

/// The answer to a [`Read`].
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct View {
    /// One for each get, up to where the budget ran out. `None`: no such row.
    pub values: Vec<Option<Bytes>>,
    /// One for each scan.
    pub pages: Vec<Page>,
}

/// The answer to a [`Scan`].
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Page {
    /// Keys and values, in the order asked for.
    pub rows: Vec<(Bytes, Bytes)>,
    /// Whether the limit or the budget was reached, so that the range may hold more.
    pub more: bool,
}

/// Changes to apply together, if every guard holds.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Write {
    /// Checked against the state just before the changes.
    pub guards: Vec<Guard>,
    /// The new value of each key. `None` deletes the row, if there is one.
    pub changes: BTreeMap<Key, Option<Bytes>>,
}

impl Write {
    /// The most bytes of values in one write that an adapter must accept. A single value may be this
    /// large.
    pub const MAX_BYTES: usize = 64 << 20;

    /// Adds a guard.
    pub fn guard(&mut self, key: Key, condition: Condition) -> &mut Self {
        self.guards.push(Guard { key, condition });
        self
    }

    /// Sets a row, in place of any earlier change to it.
    pub fn put(&mut self, key: Key, value: impl Into<Bytes>) -> &mut Self {
        self.changes.insert(key, Some(value.into()));
        self
    }

    /// Deletes a row, in place of any earlier change to it.
    pub fn delete(&mut self, key: Key) -> &mut Self {
        self.changes.insert(key, None);
        self
    }

    /// The bytes of the keys and values that it changes.
    pub fn bytes(&self) -> usize {
        let size = |value: &Option<Bytes>| value.as_ref().map_or(0, Bytes::len);
        self.changes.iter().map(|(key, value)| key.bytes.len() + size(value)).sum()
    }
}

/// What must be true of a row for a [`Write`] to happen.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Guard {
    /// The row.
    pub key: Key,
    /// What must be true of it.
    pub condition: Condition,
}

/// The test that a [`Guard`] makes. There will be no others: every adapter implements them all.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Condition {
    /// There is no such row.
    Absent,
    /// The row exists.
    Exists,
    /// The row exists, with this value.
    Equals(Bytes),
}

impl Condition {
    /// Whether a row that holds `value` passes.
    pub fn holds(&self, value: Option<&[u8]>) -> bool {
        match self {
            Self::Absent => value.is_none(),
            Self::Exists => value.is_some(),
            Self::Equals(expected) => value == Some(expected),
        }
    }
}

/// The answer to a [`Write`].
#[derive(Clone, Debug, PartialEq, Eq)]
#[must_use]
pub enum Written {
    /// The changes are durable.
    Applied,
    /// Nothing changed. These are the indexes of all the guards that failed, in order.
    Refused(Vec<usize>),
}

impl Written {
    /// The answer to a write whose failed guards are `failed`.
    pub fn unless(failed: Vec<usize>) -> Self {
        if failed.is_empty() { Self::Applied } else { Self::Refused(failed) }
    }
}
