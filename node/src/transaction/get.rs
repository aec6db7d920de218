//! A transaction's reads by key: one at a time, and many together.

use std::ops::ControlFlow;

use bytes::Bytes;
use ordino_api::Entry;
use ordino_format::USER_TAG;

use crate::error::Result;
use crate::keys::{check_key, tagged};
use crate::transaction::Transaction;
use crate::transaction::buffer::Buffered;
use crate::transaction::write::count;
use crate::value::Value;

/// How many keys a transaction loads concurrently.
const LOADS: usize = 16;
/// How many keys a transaction requests in one read of the repository.
const READ_AHEAD: usize = 1024;

/// Which of a transaction's calls a read stands for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ReadMode {
    /// [`Transaction::get`].
    Get,
    /// [`Transaction::get_for_update`].
    ForUpdate,
    /// [`Transaction::peek`].
    Peek,
}

impl Transaction {
    /// The value of `key`. If the value is cached, the call does not yield. It also takes no lock, with one
    /// exception: a transaction that has written takes a short lock to check new commits.
    pub async fn get(&mut self, key: impl AsRef<[u8]>) -> Result<Option<Value>> {
        // This does not call `read`, because one future inside another costs a copy of the value.
        if let Some(value) = self.hit(key.as_ref(), ReadMode::Get) {
            return Ok(value);
        }
        self.read_slow_path(key.as_ref(), ReadMode::Get).await
    }

    /// Makes a [`get`](Self::get) if the key is cached and the transaction has not written. Needs no runtime.
    #[doc(hidden)]
    pub fn get_if_cached(&mut self, key: &[u8]) -> Option<Option<Value>> {
        self.hit(key, ReadMode::Get)
    }

    /// Like [`get`](Self::get), but another transaction's write to `key` is a conflict at either isolation
    /// level.
    pub async fn get_for_update(&mut self, key: impl AsRef<[u8]>) -> Result<Option<Value>> {
        self.read(key.as_ref(), ReadMode::ForUpdate).await
    }

    /// Like [`get`](Self::get), but the read never causes a conflict, at either isolation level. The value
    /// comes from the same snapshot as other reads, but may be out of date at the commit.
    pub async fn peek(&mut self, key: impl AsRef<[u8]>) -> Result<Option<Value>> {
        self.read(key.as_ref(), ReadMode::Peek).await
    }

    /// Like [`get`](Self::get), with the version that last wrote the key.
    pub async fn get_entry(&mut self, key: impl AsRef<[u8]>) -> Result<Option<Entry>> {
        let found = self.read_versioned(key.as_ref(), ReadMode::Get).await?;
        let key = Bytes::copy_from_slice(key.as_ref());
        Ok(found.map(|(version, value)| Entry::new(key, value.into(), version)))
    }

    /// Reads as `get`, `get_for_update` or `peek` does, depending on `mode`.
    #[inline]
    async fn read(&mut self, key: &[u8], mode: ReadMode) -> Result<Option<Value>> {
        if mode == ReadMode::Peek {
            self.note_unlisted_read();
        }
        if let Some(value) = self.hit(key, mode) {
            return Ok(value);
        }
        self.read_slow_path(key, mode).await
    }

    /// The values of `keys`, in order. Keys that are not cached are loaded concurrently.
    pub async fn get_many<K: AsRef<[u8]>>(
        &mut self,
        keys: impl IntoIterator<Item = K>,
    ) -> Result<Vec<Option<Value>>> {
        self.read_many(&Vec::from_iter(keys), ReadMode::Get, |_| false).await
    }

    /// Like [`get_many`](Self::get_many), but stops after the first value for which `is_enough` returns true.
    #[doc(hidden)]
    pub async fn read_many(
        &mut self,
        keys: &[impl AsRef<[u8]>],
        mode: ReadMode,
        mut is_enough: impl FnMut(&Option<Value>) -> bool,
    ) -> Result<Vec<Option<Value>>> {
        keys.iter().try_for_each(|key| check_key(key.as_ref()))?;
        if mode == ReadMode::Peek {
            self.note_unlisted_read();
        }
        let mut values = Vec::with_capacity(keys.len().min(READ_AHEAD));
        // How many of the keys `read_ahead` and `prefetch` have each covered.
        let (mut read_ahead, mut prefetched) = (0, 0);
        while self.hits(&keys[values.len()..], mode, &mut values, &mut is_enough) {
            let (done, rest) = (values.len(), &keys[values.len()..]);
            if done >= read_ahead {
                read_ahead = keys.len().min(done + READ_AHEAD);
                self.read_ahead(&keys[done..read_ahead]).await?;
            }
            if done >= prefetched {
                prefetched = keys.len().min(done + LOADS);
                self.prefetch(&keys[done..prefetched]).await?;
            }
            values.push(self.read_slow_path(rest[0].as_ref(), mode).await?);
            if values.last().is_some_and(&mut is_enough) {
                break;
            }
        }
        Ok(values)
    }

    /// Loads `keys` into the cache concurrently, for later reads. This does not count as a read of the keys.
    pub async fn prefetch(&mut self, keys: &[impl AsRef<[u8]>]) -> Result<()> {
        keys.iter().try_for_each(|key| check_key(key.as_ref()))?;
        self.check()?;
        for keys in keys.chunks(LOADS) {
            let missing = keys.iter().map(AsRef::as_ref).filter(|key| self.reader.should_load(key));
            let loads: Vec<_> = missing.map(|key| self.reader.load(tagged(key))).collect();
            futures::future::try_join_all(loads).await?;
        }
        Ok(())
    }

    /// Loads into the cache as many of the first `keys` as fit in one read of the repository. If there are
    /// only a few keys, leaves them to [`prefetch`](Self::prefetch).
    async fn read_ahead(&mut self, keys: &[impl AsRef<[u8]>]) -> Result<()> {
        if keys.len() <= LOADS {
            return Ok(());
        }
        self.check()?;
        let missing = keys.iter().map(AsRef::as_ref).filter(|key| self.reader.should_load(key));
        self.reader.load_together(&Vec::from_iter(missing.map(tagged))).await
    }

    /// Whether a read can take the fast path, as most reads can. The fast path skips two checks: a cached key
    /// is always valid, and a transaction that has not written cannot have a conflict.
    #[inline]
    fn can_use_fast_path(&self) -> bool {
        self.writes.keys.is_empty() && !self.reader.is_left_behind()
    }

    #[inline]
    fn joins_conflict_set(&self, mode: ReadMode) -> bool {
        mode == ReadMode::ForUpdate || (mode == ReadMode::Get && self.is_serializable())
    }

    /// Reads a cached key, if the transaction can take the fast path.
    #[inline(always)]
    fn hit(&mut self, key: &[u8], mode: ReadMode) -> Option<Option<Value>> {
        if !self.can_use_fast_path() {
            return None;
        }
        let (conflicts, reader) = (self.joins_conflict_set(mode), &mut self.reader);
        reader.replica.cache.hits().with(
            key,
            reader.snapshot.as_ref()?,
            #[inline(always)]
            |value| {
                reader.gets += 1;
                if let Some(reads) = self.reads.as_mut().filter(|_| conflicts) {
                    reads.add_key(key);
                }
                value.clone()
            },
        )
    }

    /// Like `hit`, for as many of the first `keys` as possible. Returns whether the caller must read another
    /// key.
    fn hits(
        &mut self,
        keys: &[impl AsRef<[u8]>],
        mode: ReadMode,
        values: &mut Vec<Option<Value>>,
        mut is_enough: impl FnMut(&Option<Value>) -> bool,
    ) -> bool {
        let (can_use_fast_path, conflicts) =
            (self.can_use_fast_path(), self.joins_conflict_set(mode));
        let Some(snapshot) = self.reader.snapshot.as_ref().filter(|_| can_use_fast_path) else {
            return !keys.is_empty();
        };
        let mut reads = self.reads.as_mut().filter(|_| conflicts);
        !self.reader.replica.cache.hits().with_each(keys, snapshot, |key, value| {
            self.reader.gets += 1;
            if let Some(reads) = &mut reads {
                reads.add_key(key);
            }
            values.push(value.clone());
            if is_enough(value) { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
        })
    }

    async fn read_slow_path(&mut self, key: &[u8], mode: ReadMode) -> Result<Option<Value>> {
        Ok(self.read_versioned(key, mode).await?.map(|(_, value)| value))
    }

    /// The slow path, which handles any read of any transaction. The version of an own write is 0.
    #[doc(hidden)]
    pub async fn read_versioned(
        &mut self,
        key: &[u8],
        mode: ReadMode,
    ) -> Result<Option<(u64, Value)>> {
        self.reader.gets += 1;
        check_key(key)?;
        self.check()?;
        if mode == ReadMode::Peek {
            self.note_unlisted_read();
        }
        if let Some(Buffered::Value(written, _)) = self.writes.keys.get(key) {
            let written = written.as_ref().map(|value| (0, Value::of(value)));
            // A read for update joins the conflict set even if the transaction has written the key.
            if mode == ReadMode::ForUpdate {
                self.depend_on(key);
            }
            return Ok(written);
        }
        let (version, value) = match self.reader.cached((USER_TAG, key)) {
            Some(found) => found,
            // Boxed, so that the future of a hit stays small.
            None => Box::pin(self.reader.load(tagged(key))).await?,
        };
        if self.joins_conflict_set(mode) {
            self.depend_on(key);
        }
        match self.writes.keys.get(key) {
            Some(Buffered::Steps(steps, _)) => {
                let counted = count(key, value.as_deref(), steps);
                Ok(Some((0, self.note_failure(counted)?.into())))
            }
            _ => Ok(value.map(|value| (version.0, value))),
        }
    }
}
