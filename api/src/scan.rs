//! What to scan.

use bytes::Bytes;

use crate::entry::Entry;

/// Which keys to scan. The bounds narrow each other.
//
// Its encoding identifies an `Execute` that is repeated, and so is part of the storage format.
#[derive(Clone, Debug, serde::Serialize)]
#[non_exhaustive]
pub struct Scan {
    #[doc(hidden)]
    pub prefix: Bytes,
    #[doc(hidden)]
    pub start: Bytes,
    /// Empty: no bound.
    #[doc(hidden)]
    pub end: Bytes,
    #[doc(hidden)]
    pub limit: usize,
    #[doc(hidden)]
    pub reverse: bool,
    /// Whether the range joins the conflict set. `None` lets the isolation level decide.
    #[doc(hidden)]
    pub conflicts: Option<bool>,
    /// The scan starts past this key, in its own direction.
    #[doc(hidden)]
    pub cursor: Option<Bytes>,
}

impl Scan {
    /// Every key, in ascending order of their bytes.
    pub fn all() -> Self {
        Self::prefix("")
    }

    /// The keys that start with `prefix`.
    pub fn prefix(prefix: impl AsRef<[u8]>) -> Self {
        let prefix = Bytes::copy_from_slice(prefix.as_ref());
        let (start, end) = Default::default();
        Self {
            prefix,
            start,
            end,
            limit: usize::MAX,
            reverse: false,
            conflicts: None,
            cursor: None,
        }
    }

    /// Leaves out the keys below `start`.
    pub fn from(mut self, start: impl AsRef<[u8]>) -> Self {
        self.start = self.start.max(Bytes::copy_from_slice(start.as_ref()));
        self
    }

    /// Leaves out `end` and the keys above it.
    pub fn before(mut self, end: impl AsRef<[u8]>) -> Self {
        // An empty `end` field means no bound. So use a zero byte instead, which also excludes every key.
        let end = Bytes::copy_from_slice(end.as_ref().max(&[0]));
        if self.end.is_empty() || end < self.end {
            self.end = end;
        }
        self
    }

    /// Starts past the [cursor](crate::Page::cursor) of an earlier page. `None` starts at the beginning.
    pub fn after(self, cursor: Option<impl AsRef<[u8]>>) -> Self {
        Self { cursor: cursor.map(crate::operation::owned), ..self }
    }

    /// Stops after this many keys. A write past the last key returned is then not a conflict.
    pub fn limit(self, limit: usize) -> Self {
        Self { limit, ..self }
    }

    /// Goes from the highest key down.
    pub fn reverse(mut self) -> Self {
        self.reverse = true;
        self
    }

    /// Makes another transaction's write to the range a conflict, at either isolation level.
    pub fn for_update(mut self) -> Self {
        self.conflicts = Some(true);
        self
    }

    /// Keeps the scan from causing a conflict, at either isolation level.
    pub fn peek(mut self) -> Self {
        self.conflicts = Some(false);
        self
    }

    /// The same scan, with its cursor turned into a bound.
    #[doc(hidden)]
    pub fn without_cursor(mut self) -> Self {
        match self.cursor.take() {
            Some(cursor) if self.reverse => self.before(cursor),
            Some(cursor) => self.from([&cursor[..], &[0]].concat()),
            None => self,
        }
    }

    /// Removes `page` from the remaining range. `has_more` says whether the range goes on after the page.
    #[doc(hidden)]
    pub fn advance(&mut self, page: &[Entry], has_more: bool) {
        match page.last().filter(|_| has_more) {
            Some(last) => self.cursor = Some(last.key.clone()),
            None => self.limit = 0,
        }
        self.limit = self.limit.saturating_sub(page.len());
    }
}
