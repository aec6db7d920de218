//! Remembering which pages scans have lately read from the store, without keeping the pages.

use ordino_format::Fingerprint;
use parking_lot::Mutex;

/// The first key of each page. A newer page overwrites an older page in its bucket.
pub(super) struct RecentPages(Mutex<Vec<Option<Fingerprint>>>);

impl Default for RecentPages {
    fn default() -> Self {
        Self(Mutex::new(vec![None; 1024]))
    }
}

impl RecentPages {
    /// Notes a read of the page that starts at `start`. Returns whether that page had been read lately.
    pub(super) fn note(&self, start: &[u8]) -> bool {
        let (page, mut buckets) = (Fingerprint::of(start), self.0.lock());
        let bucket = page.bucket(buckets.len());
        buckets[bucket].replace(page) == Some(page)
    }
}
