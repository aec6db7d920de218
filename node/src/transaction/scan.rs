//! Range scans: which keys a scan wants, and its progress from one page to the next.

use bytes::Bytes;
use ordino_api::Entry;
use ordino_format::{KeyRange, USER_TAG, limits};

use crate::error::{Result, check_limit};
use crate::keys::{just_after, tagged, tagged_range};
use crate::transaction::Transaction;

/// The fewest rows to request from the store, however small the limit is, because some rows may be tombstones.
const MIN_ROWS: usize = 32;

/// Which keys to scan. The bounds narrow each other.
///
/// ```
/// # use ordino_node::Scan;
/// let newest_ten = Scan::prefix("order/").reverse().limit(10);
/// let first_half = Scan::all().from("a").before("n");
/// ```
#[derive(Clone, Debug)]
pub struct Scan {
    /// The range of tagged keys that is left to scan.
    pub(super) range: KeyRange,
    pub(super) limit: usize,
    pub(super) reverse: bool,
    /// The fewest rows to request from the store for the next page.
    pub(super) min_rows: usize,
    longest_bound: usize,
    /// Whether the range joins the conflict set. `None` lets the isolation level decide.
    conflicts: Option<bool>,
    /// A tagged key. The scan starts past it, in the scan's direction.
    cursor: Option<Bytes>,
}

impl From<Scan> for ordino_api::Scan {
    fn from(mut scan: Scan) -> Self {
        scan.apply_cursor();
        let mut common = Self::all().from(&scan.range.start[1..]).limit(scan.limit);
        (common.reverse, common.conflicts) = (scan.reverse, scan.conflicts);
        scan.range.end.strip_prefix(&[USER_TAG]).into_iter().fold(common, Self::before)
    }
}

impl Scan {
    /// Every key, in ascending order of their bytes.
    pub fn all() -> Self {
        Self::prefix("")
    }

    /// The keys that start with `prefix`.
    pub fn prefix(prefix: impl AsRef<[u8]>) -> Self {
        Self {
            longest_bound: prefix.as_ref().len(),
            ..Self::internal(tagged_range(prefix.as_ref()))
        }
    }

    /// A range of tagged keys. If they are Ordino's own, the scan gives them with their tags, and does not see the
    /// transaction's own writes.
    #[doc(hidden)]
    pub fn internal(range: KeyRange) -> Self {
        Self {
            range,
            limit: usize::MAX,
            reverse: false,
            min_rows: MIN_ROWS,
            longest_bound: 0,
            conflicts: None,
            cursor: None,
        }
    }

    /// Leaves out the keys below `start`.
    pub fn from(mut self, start: impl AsRef<[u8]>) -> Self {
        self.range.start = self.bound(start.as_ref()).max(self.range.start);
        self
    }

    /// Leaves out `end` and the keys above it.
    pub fn before(mut self, end: impl AsRef<[u8]>) -> Self {
        self.range.end = self.bound(end.as_ref()).min(self.range.end);
        self
    }

    /// Starts past the [cursor](crate::Page::cursor) of an earlier page. `None` starts at the beginning.
    pub fn after(mut self, cursor: Option<impl AsRef<[u8]>>) -> Self {
        self.cursor = cursor.map(|cursor| self.bound(cursor.as_ref()));
        self
    }

    /// Stops after this many keys. A write past the last key returned is then not a conflict.
    pub fn limit(self, limit: usize) -> Self {
        Self { limit, ..self }
    }

    /// Goes from the highest key down.
    pub fn reverse(self) -> Self {
        Self { reverse: true, ..self }
    }

    /// Makes another transaction's write to the range a conflict, at either isolation level.
    pub fn for_update(self) -> Self {
        Self { conflicts: Some(true), ..self }
    }

    /// Keeps the scan from causing a conflict, at either isolation level.
    pub fn peek(self) -> Self {
        Self { conflicts: Some(false), ..self }
    }

    /// Whether [`Transaction::scan_page`] has reached the end of the range, or the limit.
    pub fn is_finished(&self) -> bool {
        self.limit == 0 || self.range.start >= self.range.end
    }

    fn apply_cursor(&mut self) {
        match self.cursor.take() {
            Some(cursor) if self.reverse => self.range.end = cursor.min(self.range.end.clone()),
            Some(cursor) => self.range.start = just_after(&cursor).max(self.range.start.clone()),
            None => {}
        }
    }

    fn bound(&mut self, key: &[u8]) -> Bytes {
        self.longest_bound = self.longest_bound.max(key.len());
        tagged(key)
    }

    /// Removes from the scan a page of `count` keys, which covered the range `done`.
    fn advance(&mut self, done: &KeyRange, count: usize) {
        if self.reverse {
            self.range.end = done.start.clone();
        } else {
            self.range.start = done.end.clone();
        }
        // If tombstones kept the page from reaching the limit, more of them are likely to follow.
        (self.limit, self.min_rows) = (self.limit - count, self.min_rows.saturating_mul(2));
    }
}

impl Transaction {
    /// The keys and values of a range. In a serializable transaction that writes, another transaction's write
    /// to any part of the range is a conflict, even a write of a new key.
    pub async fn scan(&mut self, mut scan: Scan) -> Result<Vec<(Bytes, Bytes)>> {
        let mut entries = Vec::new();
        while let Some(page) = self.scan_page(&mut scan).await? {
            entries.extend(page);
        }
        Ok(entries)
    }

    /// The next page of a range, or `None` at the end of the range. A page holds about 1 MiB at most. The
    /// call advances `scan` past the page.
    pub async fn scan_page(&mut self, scan: &mut Scan) -> Result<Option<Vec<(Bytes, Bytes)>>> {
        let page = self.next_entries(scan, true).await?;
        Ok(page.map(|page| page.into_iter().map(Entry::into_pair).collect()))
    }

    /// Like [`scan_page`](Self::scan_page), with versions. The values are empty unless `wants_values` is set.
    #[doc(hidden)]
    pub async fn next_entries(
        &mut self,
        scan: &mut Scan,
        wants_values: bool,
    ) -> Result<Option<Vec<Entry>>> {
        scan.apply_cursor();
        // One byte more than a key, so that a scan can resume just after any key.
        check_limit("the bytes in a scan's bound", scan.longest_bound, limits::KEY_BYTES + 1)?;
        self.check()?;
        while !scan.is_finished() {
            let entries = self.scan_step(scan, wants_values).await?;
            if !entries.is_empty() {
                return Ok(Some(entries));
            }
        }
        Ok(None)
    }

    /// Scans one page, and advances `scan`, which must not be finished. The result may be
    /// empty.
    async fn scan_step(&mut self, scan: &mut Scan, wants_values: bool) -> Result<Vec<Entry>> {
        let conflicts = scan.conflicts.unwrap_or(self.is_serializable());
        if !conflicts {
            self.note_unlisted_read();
        }
        let page = self
            .reader
            .follower
            .context
            .with_timeout("scanning the repository", self.read_page(scan, wants_values));
        let page = Box::pin(page).await;
        let (entries, done) = self.note_failure(page)?;
        scan.advance(&done, entries.len());
        if let Some(reads) = self.reads.as_mut().filter(|_| conflicts) {
            reads.add_range(done);
            self.after_scan();
        }
        Ok(entries)
    }
}
