//! Keys together with the versions that wrote them, and pages of such keys.

use bytes::Bytes;

/// A key, its value, and the version that last wrote it.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Entry {
    /// The key.
    pub key: Bytes,
    /// Its value.
    pub value: Bytes,
    /// The version of the commit that wrote the value. It is 0 if this transaction has written the value.
    pub version: u64,
}

impl Entry {
    #[doc(hidden)]
    pub fn new(key: Bytes, value: Bytes, version: u64) -> Self {
        Self { key, value, version }
    }

    #[doc(hidden)]
    pub fn into_pair(self) -> (Bytes, Bytes) {
        (self.key, self.value)
    }
}

/// The first entries of a range.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Page {
    /// As many entries as the scan's limit allows.
    pub entries: Vec<Entry>,
    /// Pass this to the scan's `after` to get the next page, in this transaction or a later one. It is `None` on
    /// the last page.
    pub cursor: Option<Bytes>,
}

impl Page {
    /// `entries` comes from a scan for one more than `limit`, which shows whether there is a next page.
    #[doc(hidden)]
    pub fn new(mut entries: Vec<Entry>, limit: usize) -> Self {
        let has_more = entries.len() > limit;
        entries.truncate(limit);
        Self { cursor: entries.last().filter(|_| has_more).map(|it| it.key.clone()), entries }
    }
}
