//! The calls on a range that are built from scans: paging, listing and counting keys, and deleting them.

use bytes::Bytes;
use ordino_api::{Entry, Page};
use ordino_format::limits;

use crate::error::Result;
use crate::transaction::Transaction;
use crate::transaction::scan::Scan;

impl Transaction {
    /// Like [`scan`](Self::scan), with the version of each key, and a cursor for the next page.
    pub async fn page(&mut self, scan: Scan) -> Result<Page> {
        let limit = scan.limit;
        let entries = self.all_entries(scan.limit(limit.saturating_add(1)), true).await?;
        Ok(Page::new(entries, limit))
    }

    /// Every entry that `scan` finds. The values are empty unless `wants_values` is set.
    pub(crate) async fn all_entries(
        &mut self,
        mut scan: Scan,
        wants_values: bool,
    ) -> Result<Vec<Entry>> {
        let mut entries = Vec::new();
        while let Some(page) = self.next_entries(&mut scan, wants_values).await? {
            entries.extend(page);
        }
        Ok(entries)
    }

    /// Like [`scan`](Self::scan), but returns only the keys.
    pub async fn scan_keys(&mut self, scan: Scan) -> Result<Vec<Bytes>> {
        Ok(self.all_entries(scan, false).await?.into_iter().map(|entry| entry.key).collect())
    }

    /// The number of keys in a range, up to the scan's limit. It conflicts as a scan of the range does.
    pub async fn count(&mut self, mut scan: Scan) -> Result<u64> {
        let mut count = 0;
        while let Some(page) = self.next_entries(&mut scan, false).await? {
            count += page.len() as u64;
        }
        Ok(count)
    }

    /// Deletes every key that the scan finds, and returns how many that is. Another transaction's write to the
    /// range is a conflict. If the deletes would pass the limit on writes, the call fails and deletes nothing.
    pub async fn delete_range(&mut self, scan: Scan) -> Result<u64> {
        self.check_writable()?;
        let limit = scan.limit.min(limits::WRITES + 1);
        let (mut scan, mut keys, mut bytes) = (scan.limit(limit).for_update(), Vec::new(), 0);
        while bytes <= limits::WRITE_BYTES
            && let Some(page) = self.next_entries(&mut scan, false).await?
        {
            bytes += page.iter().map(|entry| entry.key.len()).sum::<usize>();
            // Copied, so that the keys do not keep the store's whole answer alive.
            keys.extend(page.iter().map(|entry| Bytes::copy_from_slice(&entry.key)));
        }
        self.writes.check_room_to_delete(&keys)?;
        keys.iter().try_for_each(|key| self.delete(key))?;
        Ok(keys.len() as u64)
    }
}
