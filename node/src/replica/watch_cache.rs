//! A cache of what watchers read from the repository. A node reads each item once, however many watchers
//! want it.
//!
//! One read of each kind is under way at a time, so watchers never fill the
//! store's queue ahead of commits. A read of values serves all the watchers that are waiting, as far as its
//! budget goes. A read runs in a task of its own and leaves its result here. So a
//! watcher that stops waiting loses nothing.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use ordino_format::{Version, Versioned};
use ordino_repository::Key;
use parking_lot::Mutex;
use tokio::sync::oneshot;
use tokio::time::Instant;

use crate::context::Context;
use crate::error::{Error, Result};
use crate::replica::past::FoldedRecord;

/// The bytes that each cache keeps, besides its latest read.
const KEPT_BYTES: usize = 4 << 20;
/// How long each cache keeps the result of a read.
const KEPT_FOR: Duration = Duration::from_secs(30);

#[derive(Default)]
pub(crate) struct WatchCache {
    /// Values, by the version of the commit that wrote them and by their tagged key.
    pub(crate) values: Arc<ReadCache<(Version, Bytes), Bytes>>,
    /// The values that commits replaced, by the version of the commit and by the tagged key.
    pub(crate) previous: Arc<ReadCache<(Version, Bytes), Versioned>>,
    /// Pages of the log, by the version just before the page.
    pub(crate) pages: Arc<ReadCache<Version, Arc<[FoldedRecord]>>>,
    pub(crate) waiting: WantedValues,
}

/// Values of one commit that a watcher needs next.
#[derive(Clone)]
pub(crate) struct Wanted {
    pub(crate) version: Version,
    /// The piece of the write set that has the first value, until the commit is indexed.
    pub(crate) piece: Key,
    /// The tagged keys. There is at least one.
    pub(crate) keys: Arc<[Bytes]>,
}

/// The values that watchers are waiting for, by sequence number, and the last number that was given out.
#[derive(Default)]
pub(crate) struct WantedValues(Mutex<(BTreeMap<u64, Wanted>, u64)>);

/// Takes an entry out of [`WantedValues`] when it is dropped.
pub(crate) struct WaitingEntry<'a>(&'a WantedValues, u64);

impl WantedValues {
    pub(crate) fn add(&self, wanted: Wanted) -> WaitingEntry<'_> {
        let (all, last) = &mut *self.0.lock();
        *last += 1;
        all.insert(*last, wanted);
        WaitingEntry(self, *last)
    }

    pub(crate) fn oldest(&self, count: usize) -> Vec<Wanted> {
        self.0.lock().0.values().take(count).cloned().collect()
    }
}

impl Drop for WaitingEntry<'_> {
    fn drop(&mut self) {
        self.0.0.lock().0.remove(&self.1);
    }
}

impl WatchCache {
    pub(crate) fn forget_old(&self) {
        self.values.entries.lock().trim();
        self.previous.entries.lock().trim();
        self.pages.entries.lock().trim();
    }
}

pub(crate) struct ReadCache<K, V> {
    entries: Mutex<Entries<K, V>>,
    /// Held by the read that is under way.
    reading: Arc<tokio::sync::Mutex<()>>,
}

impl<K, V> Default for ReadCache<K, V> {
    fn default() -> Self {
        let entries = Entries { by_key: BTreeMap::new(), reads: VecDeque::new(), bytes: 0 };
        Self { entries: Mutex::new(entries), reading: Arc::default() }
    }
}

struct Entries<K, V> {
    by_key: BTreeMap<K, V>,
    /// When each read ended, its bytes and its keys, oldest first.
    reads: VecDeque<(Instant, usize, Vec<K>)>,
    bytes: usize,
}

impl<K: Ord, V> Entries<K, V> {
    fn trim(&mut self) {
        while let Some((ended, ..)) = self.reads.front()
            && (ended.elapsed() >= KEPT_FOR
                || self.bytes - self.reads.back().map_or(0, |it| it.1) > KEPT_BYTES)
            && let Some((_, bytes, keys)) = self.reads.pop_front()
        {
            self.bytes -= bytes;
            keys.iter().for_each(|key| drop(self.by_key.remove(key)));
        }
    }
}

impl<K: Ord + Clone + Send + 'static, V: Send + 'static> ReadCache<K, V> {
    pub(crate) fn cached<T>(&self, find: impl Fn(&BTreeMap<K, V>) -> Option<T>) -> Option<T> {
        find(&self.entries.lock().by_key)
    }

    /// Returns what `find` finds in the cache, calling `read` until it finds something. `read` returns new
    /// entries and their size in bytes.
    pub(crate) async fn get<T, F>(
        self: &Arc<Self>,
        context: &Arc<Context>,
        find: impl Fn(&BTreeMap<K, V>) -> Option<T>,
        read: impl Fn() -> F,
    ) -> Result<T>
    where
        F: Future<Output = Result<(Vec<(K, V)>, usize)>> + Send + 'static,
    {
        let cached = || self.cached(&find);
        loop {
            if let Some(found) = cached() {
                return Ok(found);
            }
            let reading = Arc::clone(&self.reading).lock_owned().await;
            if let Some(found) = cached() {
                return Ok(found);
            }
            let (reply, done) = oneshot::channel();
            let (cache, reader, read) = (Arc::clone(self), Arc::clone(context), read());
            context.host.spawn(Box::pin(async move {
                let read = reader.with_timeout("reading the repository", read).await;
                // Send the lock guard with the reply, so that no other read evicts these entries before
                // they are used.
                let _ = reply
                    .send((read.map(|(entries, bytes)| cache.insert(entries, bytes)), reading));
            }));
            let (read, _reading) = done.await.map_err(|_| Error::task_stopped())?;
            if let Some(found) = read.map(|()| cached())? {
                return Ok(found);
            }
        }
    }

    fn insert(&self, new: Vec<(K, V)>, bytes: usize) {
        let mut entries = self.entries.lock();
        entries.reads.push_back((
            Instant::now(),
            bytes,
            new.iter().map(|(key, _)| key.clone()).collect(),
        ));
        entries.bytes += bytes;
        entries.trim();
        entries.by_key.extend(new);
    }
}
