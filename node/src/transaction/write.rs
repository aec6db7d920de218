//! A transaction's writes. None of them waits: they are buffered until the commit.

use std::hash::BuildHasher;
use std::time::Duration;

use bytes::Bytes;
use ordino_api::internals::{Operation, quoted};
use ordino_api::{AddOptions, Appended, Lasting};
use ordino_format::internal::QueueKeys;
use ordino_format::{Append, FormatVersion, Lifetime, Step, USER_TAG, integer, limits};

use crate::error::{Error, ErrorKind, Result, check_limit};
use crate::keys::{check_key, check_name, check_value, check_write, tagged};
use crate::transaction::Transaction;
use crate::transaction::buffer::{Buffered, Requirement};

impl Transaction {
    /// Sets `key` to `value`. If the key was to expire, it no longer does.
    pub fn put(&mut self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Result<()> {
        self.write(key.as_ref(), Some(value.as_ref()), Lifetime::Unlimited)
    }

    /// Deletes `key`, if it exists.
    pub fn delete(&mut self, key: impl AsRef<[u8]>) -> Result<()> {
        self.write(key.as_ref(), None, Lifetime::Unlimited)
    }

    ordino_api::transaction_operations!(pub);

    #[doc(hidden)]
    pub fn buffer(&mut self, operation: Operation) -> Result<()> {
        match operation {
            Operation::Put { key, value, lasting: None } => self.put(key, value),
            Operation::Put { key, value, lasting: Some(lasting) } => {
                self.check_new_write("keys that expire")?;
                self.write(&key, Some(&value), lifetime(lasting)?)
            }
            Operation::Delete { key } => self.delete(key),
            Operation::Add { key, amount, options: AddOptions { floor, ceiling, ttl, .. } } => {
                if let Some((floor, ceiling)) = floor.zip(ceiling).filter(|(low, high)| low > high)
                {
                    let why = format_args!("the floor, {floor}, is above the ceiling, {ceiling}");
                    return Err(ErrorKind::Invalid.because(why));
                }
                self.step(&key, Step::Add { amount, floor, ceiling }, ttl.map(ttl_ms).transpose()?)
            }
            Operation::Min { key, limit } => self.step(&key, Step::Min(limit), None),
            Operation::Max { key, limit } => self.step(&key, Step::Max(limit), None),
            Operation::Append { prefix, value } => self.buffer_append(prefix, value).map(drop),
            Operation::Push { queue, value } => {
                self.check_new_write("queues")?;
                check_name(&queue).and_then(|()| check_value(&value))?;
                let value = Bytes::copy_from_slice(&value);
                self.append_internal(QueueKeys(&queue).all().start, value, Lifetime::Unlimited)
            }
            Operation::Acknowledge { queue, job } => self.remove_job(&queue, &job),
            Operation::RequireLock { name, fence } => {
                self.check_new_write("locks").and_then(|()| check_name(&name))?;
                self.writes.require(Requirement::Lock(Bytes::copy_from_slice(&name), fence))
            }
        }
    }

    #[doc(hidden)]
    pub fn buffer_append(&mut self, prefix: Bytes, value: Bytes) -> Result<Appended> {
        self.check_new_write("appends")?;
        let longest = limits::KEY_BYTES - Append::SUFFIX_BYTES;
        check_limit("the bytes in the prefix of an append", prefix.len(), longest)?;
        check_value(&value)?;
        self.writes.append(Append {
            prefix: tagged(&prefix),
            number: self.appends.count(),
            value: Bytes::copy_from_slice(&value),
            lifetime: Lifetime::Unlimited,
        })?;
        Ok(self.appends.add(Bytes::copy_from_slice(&prefix)))
    }

    pub(super) fn check_writable(&self) -> Result<()> {
        match self.reads {
            Some(_) => Ok(()),
            None => Err(ErrorKind::ReadOnly.because("the transaction is read-only")),
        }
    }

    /// The checks for a write that storage format 1 cannot hold. `what` is a plural noun.
    pub(crate) fn check_new_write(&mut self, what: &str) -> Result<()> {
        self.check_writable()?;
        self.check()?;
        match self.reader.replica.format() {
            FormatVersion::FIRST => Err(ErrorKind::NeedsUpgrade.because(format_args!(
                "{what} need storage format 2, and this cluster has format 1; run `ordino upgrade`"
            ))),
            _ => Ok(()),
        }
    }

    pub(super) fn write(
        &mut self,
        key: &[u8],
        value: Option<&[u8]>,
        lifetime: Lifetime,
    ) -> Result<()> {
        self.check_writable()?;
        check_write(key, value)?;
        self.check()?;
        let (is_first, is_new) = (self.writes.keys.is_empty(), !self.has_buffered_value(key));
        // Copied, so that a cached value never keeps a caller's larger buffer alive.
        self.writes.set(key, value.map(Bytes::copy_from_slice), lifetime)?;
        if is_first {
            self.first_write = foldhash::fast::FixedState::default().hash_one(key);
        }
        if is_new && !self.is_serializable() {
            self.depend_on(key);
        }
        Ok(())
    }

    pub(super) fn has_buffered_value(&self, key: &[u8]) -> bool {
        matches!(self.writes.keys.get(key), Some(Buffered::Value(..)))
    }

    fn step(&mut self, key: &[u8], step: Step, ttl_ms: Option<u64>) -> Result<()> {
        self.check_new_write("counters")?;
        check_key(key)?;
        let Some(Buffered::Value(value, lifetime)) = self.writes.keys.get(key).cloned() else {
            return self.writes.add_step(Bytes::copy_from_slice(key), step, ttl_ms);
        };
        let lifetime = match (lifetime, ttl_ms) {
            (Lifetime::Unlimited, Some(ms)) => Lifetime::Milliseconds(ms),
            _ => lifetime,
        };
        let count = self.note_failure(count(key, value.as_deref(), &[step]))?;
        self.writes.set(key, Some(count), lifetime)
    }

    /// Makes the whole transaction fail if `result` shows that a counter cannot take its steps.
    pub(super) fn note_failure<T>(&mut self, result: Result<T>) -> Result<T> {
        if let Err(error) = &result
            && matches!(error.kind(), ErrorKind::Bound | ErrorKind::Invalid)
        {
            self.failure = Some(error.clone());
        }
        result
    }

    fn remove_job(&mut self, queue: &[u8], id: &str) -> Result<()> {
        self.check_new_write("queues").and_then(|()| check_name(queue))?;
        let parts = id.split_once('@').filter(|(job, _)| job.len() == Append::SUFFIX_BYTES);
        let Some((job, Ok(version))) = parts.map(|(job, claim)| (job, claim.parse())) else {
            let why = format_args!("{} is not the id of a claimed job", quoted(id.as_bytes()));
            return Err(ErrorKind::Invalid.because(why));
        };
        let job = QueueKeys(queue).job(job.as_bytes());
        let claim = QueueKeys::claim_of(&job);
        let deleted = || Buffered::Value(None, Lifetime::Unlimited);
        self.writes.set_internal([(job, deleted()), (claim.clone(), deleted())])?;
        self.writes.require(Requirement::Claim(claim, version))
    }

    /// Writes a tagged key, which may be a user's or one of Ordino's own. `None` is a delete.
    pub(crate) fn write_tagged(
        &mut self,
        key: Bytes,
        value: Option<Bytes>,
        lifetime: Lifetime,
    ) -> Result<()> {
        match key.strip_prefix(&[USER_TAG]) {
            Some(untagged) => self.writes.set(untagged, value, lifetime),
            None => self.writes.set_internal([(key, Buffered::Value(value, lifetime))]),
        }
    }

    /// Appends one of Ordino's own keys.
    pub(crate) fn append_internal(
        &mut self,
        prefix: Bytes,
        value: Bytes,
        lifetime: Lifetime,
    ) -> Result<()> {
        let number = self.writes.next_append_number();
        self.writes.append(Append { prefix, number, value, lifetime })
    }
}

/// The value that `steps` make of `value`, which the untagged `key` holds.
pub(super) fn count(key: &[u8], value: Option<&[u8]>, steps: &[Step]) -> Result<Bytes> {
    match Step::take_all(integer(value), steps) {
        Ok(count) => Ok(count.to_string().into()),
        Err(why) => Err(Error::cannot_count(&tagged(key), why)),
    }
}

/// A time to live in milliseconds, rounded up.
pub(crate) fn ttl_ms(ttl: Duration) -> Result<u64> {
    let ms = u64::try_from(ttl.as_nanos().div_ceil(1_000_000)).ok();
    ms.filter(|ms| (1..=limits::TTL_MS).contains(ms)).ok_or_else(|| {
        let why = format_args!(
            "a time to live must be above 0 and at most 100 years, and this is {ttl:?}"
        );
        ErrorKind::Invalid.because(why)
    })
}

pub(crate) fn lifetime(lasting: Lasting) -> Result<Lifetime> {
    match lasting {
        Lasting::For(ttl) => ttl_ms(ttl).map(Lifetime::Milliseconds),
        Lasting::Lease(lease) => Ok(Lifetime::Lease(lease.0)),
        _ => Err(ErrorKind::Invalid.because("this node does not know that kind of expiry")),
    }
}
