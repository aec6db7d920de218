//! The calls of an open transaction.

use bytes::Bytes;
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::entry::{Entry, Page};
use crate::error::{Error, ErrorKind, Result};
use crate::operation::{Appended, Operation};
use crate::point::Point;
use crate::scan::Scan;
use crate::typed::{from_json, from_utf8, to_json};

/// Only Ordino's own types implement these traits, so later releases can add calls to them.
pub trait Sealed {}

/// A transaction. It reads one snapshot and its own writes. Dropping it rolls it back.
pub trait Transaction: Sealed + Send + Sized + 'static {
    /// The transaction's id, for [`Database::resolve`](crate::Database::resolve).
    fn id(&mut self) -> impl Future<Output = Result<String>> + Send;

    /// The point of the log that the transaction reads.
    fn snapshot(&mut self) -> impl Future<Output = Result<Point>> + Send;

    /// The value of `key`.
    fn get(
        &mut self,
        key: impl AsRef<[u8]> + Send,
    ) -> impl Future<Output = Result<Option<Bytes>>> + Send;

    /// Like [`get`](Self::get), but another transaction's write to `key` is a conflict at either isolation
    /// level.
    fn get_for_update(
        &mut self,
        key: impl AsRef<[u8]> + Send,
    ) -> impl Future<Output = Result<Option<Bytes>>> + Send;

    /// Like [`get`](Self::get), but the read never causes a conflict, at either isolation level.
    fn peek(
        &mut self,
        key: impl AsRef<[u8]> + Send,
    ) -> impl Future<Output = Result<Option<Bytes>>> + Send;

    /// The values of `keys`, in order. That is quicker than a `get` of each.
    fn get_many(
        &mut self,
        keys: &[impl AsRef<[u8]> + Sync],
    ) -> impl Future<Output = Result<Vec<Option<Bytes>>>> + Send;

    /// Like [`get`](Self::get), with the version that last wrote the key.
    fn get_entry(
        &mut self,
        key: impl AsRef<[u8]> + Send,
    ) -> impl Future<Output = Result<Option<Entry>>> + Send;

    /// Like [`scan_page`](Self::scan_page), with versions. The values are empty unless `wants_values` is set.
    #[doc(hidden)]
    fn next_entries(
        &mut self,
        scan: &mut Scan,
        wants_values: bool,
    ) -> impl Future<Output = Result<Option<Vec<Entry>>>> + Send;

    /// The number of keys in a range, up to the scan's limit. It conflicts as a scan of the range does.
    fn count(&mut self, scan: Scan) -> impl Future<Output = Result<u64>> + Send;

    /// Deletes every key that the scan finds, and returns how many that is. Another transaction's write to the
    /// range is a conflict. The deletes count towards the limit on writes.
    fn delete_range(&mut self, scan: Scan) -> impl Future<Output = Result<u64>> + Send;

    #[doc(hidden)]
    fn buffer(&mut self, operation: Operation) -> Result<()>;

    #[doc(hidden)]
    fn buffer_append(&mut self, prefix: Bytes, value: Bytes) -> Result<Appended>;

    crate::transaction_operations!();

    /// Sets `key` to `value`.
    fn put(&mut self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Result<()>;

    /// Deletes `key`, if it exists.
    fn delete(&mut self, key: impl AsRef<[u8]>) -> Result<()>;

    /// Removes from the conflict set everything that has been read so far but not written.
    fn release_reads(&mut self);

    /// Applies all the writes atomically and durably. Returns the point of the commit, or of the snapshot if
    /// nothing was written.
    fn commit(self) -> impl Future<Output = Result<Point>> + Send;

    /// The next page of a range, or `None` at the end of the range. A page holds about 1 MiB at most. The
    /// call advances `scan` past the page.
    fn scan_page(
        &mut self,
        scan: &mut Scan,
    ) -> impl Future<Output = Result<Option<Vec<(Bytes, Bytes)>>>> + Send {
        async move {
            let page = self.next_entries(scan, true).await?;
            Ok(page.map(|page| page.into_iter().map(Entry::into_pair).collect()))
        }
    }

    /// Like [`scan`](Self::scan), with the version of each key, and a cursor for the next page.
    fn page(&mut self, scan: Scan) -> impl Future<Output = Result<Page>> + Send {
        async move {
            let (limit, mut entries) = (scan.limit, Vec::new());
            let mut scan = scan.limit(limit.saturating_add(1));
            while let Some(page) = self.next_entries(&mut scan, true).await? {
                entries.extend(page);
            }
            Ok(Page::new(entries, limit))
        }
    }

    /// Like [`scan`](Self::scan), but returns only the keys.
    fn scan_keys(&mut self, mut scan: Scan) -> impl Future<Output = Result<Vec<Bytes>>> + Send {
        async move {
            let mut keys = Vec::new();
            while let Some(page) = self.next_entries(&mut scan, false).await? {
                keys.extend(page.into_iter().map(|entry| entry.key));
            }
            Ok(keys)
        }
    }

    /// The keys and values of a range. In a serializable transaction that writes, another transaction's write
    /// to any part of the range is a conflict, even a write of a new key.
    fn scan(&mut self, mut scan: Scan) -> impl Future<Output = Result<Vec<(Bytes, Bytes)>>> + Send {
        async move {
            let mut entries = Vec::new();
            while let Some(page) = self.scan_page(&mut scan).await? {
                entries.extend(page);
            }
            Ok(entries)
        }
    }

    /// Like [`get`](Self::get), for a UTF-8 value. Any other value gives [`ErrorKind::Invalid`].
    fn get_string(
        &mut self,
        key: impl AsRef<[u8]> + Send,
    ) -> impl Future<Output = Result<Option<String>>> + Send {
        async move {
            let key = key.as_ref();
            self.get(key).await?.map(|value| from_utf8(key, &value)).transpose().map_err(invalid)
        }
    }

    /// Like [`get`](Self::get), for a `T` stored as JSON. Any other value gives [`ErrorKind::Invalid`].
    fn get_json<T: DeserializeOwned>(
        &mut self,
        key: impl AsRef<[u8]> + Send,
    ) -> impl Future<Output = Result<Option<T>>> + Send {
        async move {
            let key = key.as_ref();
            self.get(key).await?.map(|value| from_json(key, &value)).transpose().map_err(invalid)
        }
    }

    /// Like [`scan`](Self::scan), for values that are each a `T` in JSON.
    fn scan_json<T: DeserializeOwned>(
        &mut self,
        scan: Scan,
    ) -> impl Future<Output = Result<Vec<(Bytes, T)>>> + Send {
        async move {
            let entries = self.scan(scan).await?.into_iter();
            entries
                .map(|(key, value)| from_json(&key, &value).map(|it| (key, it)).map_err(invalid))
                .collect()
        }
    }

    /// Sets `key` to `value` in JSON.
    fn put_json(&mut self, key: impl AsRef<[u8]>, value: &(impl Serialize + ?Sized)) -> Result<()> {
        let json = to_json(key.as_ref(), value).map_err(invalid)?;
        self.put(key, json)
    }
}

fn invalid(message: String) -> Error {
    ErrorKind::Invalid.because(message)
}
