//! A whole transaction as one value: conditions, reads and writes, and a key that makes it safe to repeat.
//!
//! No answer is stored. The first run is serializable, so it read what the keys held just before its commit.
//! A repeated request reads that version again.
//!
//! A run commits the *marks* of its idempotency key, which are two internal tombstones, even if a condition
//! fails. Otherwise a late copy of the request could apply writes after the caller was told that they were
//! not applied.

use std::collections::BTreeMap;
use std::sync::OnceLock;

use bytes::Bytes;
use ordino_format::{Marks, Point, Version, limits};

use crate::api::node::Node;
use crate::error::{ErrorKind, Result, check_limit};
use crate::keys::{check_key, check_write, check_writes};
use crate::transaction::Transaction;
use crate::transaction::marks::Marked;
use crate::transaction::options::Begin;

/// What to test, read and write.
///
/// ```
/// # use ordino_node::Execute;
/// let claim = Execute::default().if_absent("seat/12").put("seat/12", "ana").idempotency_key("order 7");
/// ```
#[derive(Clone, Debug, Default)]
pub struct Execute {
    conditions: Vec<(Bytes, Test)>,
    reads: Vec<Bytes>,
    writes: BTreeMap<Bytes, Option<Bytes>>,
    idempotency_key: Bytes,
    owner: Option<String>,
    known_version: Option<Version>,
}

/// A condition on a key. Its encoding goes into the marks, and so is part of the storage format.
#[derive(Clone, Debug, serde::Serialize)]
enum Test {
    Absent,
    Exists,
    Equals(Bytes),
}

/// The answer to an [`Execute`].
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Executed {
    /// Whether every condition held, so that the writes were made.
    pub applied: bool,
    /// The point of the commit. If nothing was written and there is no idempotency key, this is the point of
    /// the snapshot.
    pub point: Point,
    /// The values of the reads, in order, as they were before the writes.
    pub values: Vec<Option<Bytes>>,
    /// The indexes of the conditions that did not hold, counted from 0.
    pub failed_conditions: Vec<usize>,
    /// Whether this is the answer to an earlier call with the same idempotency key.
    pub repeated: bool,
}

fn owned(bytes: impl AsRef<[u8]>) -> Bytes {
    Bytes::copy_from_slice(bytes.as_ref())
}

impl Execute {
    /// Writes only if `key` has this value.
    pub fn if_equals(self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Self {
        self.test(owned(key), Test::Equals(owned(value)))
    }

    /// Writes only if `key` has a value.
    pub fn if_exists(self, key: impl AsRef<[u8]>) -> Self {
        self.test(owned(key), Test::Exists)
    }

    /// Writes only if `key` has no value.
    pub fn if_absent(self, key: impl AsRef<[u8]>) -> Self {
        self.test(owned(key), Test::Absent)
    }

    fn test(mut self, key: Bytes, test: Test) -> Self {
        self.conditions.push((key, test));
        self
    }

    /// Reads `key`, whether or not the conditions hold.
    pub fn get(mut self, key: impl AsRef<[u8]>) -> Self {
        self.reads.push(owned(key));
        self
    }

    /// Sets `key` to `value`.
    pub fn put(mut self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Self {
        self.writes.insert(owned(key), Some(owned(value)));
        self
    }

    /// Deletes `key`, if it exists.
    pub fn delete(mut self, key: impl AsRef<[u8]>) -> Self {
        self.writes.insert(owned(key), None);
        self
    }

    /// Makes the call safe to repeat for as long as history is retained. The same call with the same key, on
    /// any node, writes nothing and gets the first call's answer. A different call with the same key fails
    /// with [`ErrorKind::Invalid`]. An empty key means no idempotency key.
    pub fn idempotency_key(self, key: impl AsRef<[u8]>) -> Self {
        Self { idempotency_key: owned(key), ..self }
    }

    /// Sets the name of the token that owns the idempotency key.
    #[doc(hidden)]
    pub fn owner(self, owner: Option<&str>) -> Self {
        Self { owner: owner.map(Into::into), ..self }
    }

    /// Sets a version from before the first copy of this request was sent. The call then fails if the marks
    /// of an earlier copy could have been garbage-collected.
    #[doc(hidden)]
    pub fn known_version(self, known_version: Option<Version>) -> Self {
        Self { known_version, ..self }
    }

    /// Checks the limits, which do not depend on whether the conditions hold, and returns the marks.
    fn check(&self) -> Result<Option<Marks>> {
        let keys = self.conditions.iter().map(|(key, _)| key).chain(&self.reads);
        keys.clone().try_for_each(|key| check_key(key))?;
        check_limit("the conditions and reads of an execute", keys.count(), limits::EXECUTE_READS)?;
        let key = &self.idempotency_key;
        check_limit("the bytes in an idempotency key", key.len(), limits::IDEMPOTENCY_KEY_BYTES)?;
        let mut bytes = 0;
        for (key, value) in &self.writes {
            check_write(key, value.as_deref())?;
            bytes += key.len() + value.as_ref().map_or(0, Bytes::len);
        }
        let is_marked = !key.is_empty() && !self.writes.is_empty();
        check_writes(self.writes.len() + 2 * usize::from(is_marked), bytes)?;
        let request = (&self.conditions, &self.reads, &self.writes);
        Ok(is_marked.then(|| Marks::new(self.owner.as_deref(), key, &request)))
    }

    /// Tests the conditions and makes the reads.
    async fn test_and_read(&self, txn: &mut Transaction) -> Result<Executed> {
        let (mut failed_conditions, mut values, mut bytes) = (Vec::new(), Vec::new(), 0);
        for (place, (key, test)) in self.conditions.iter().enumerate() {
            let holds = match (test, txn.get(key).await?) {
                (Test::Equals(expected), Some(value)) => value == *expected,
                (Test::Exists, Some(_)) | (Test::Absent, None) => true,
                _ => false,
            };
            failed_conditions.extend((!holds).then_some(place));
        }
        for key in &self.reads {
            let value = txn.get(key).await?.map(Bytes::from);
            bytes += value.as_ref().map_or(0, Bytes::len);
            check_limit("the bytes that an execute reads", bytes, limits::EXECUTE_READ_BYTES)?;
            values.push(value);
        }
        let (applied, point) = (failed_conditions.is_empty(), txn.snapshot());
        Ok(Executed { applied, point, values, failed_conditions, repeated: false })
    }

    async fn run(&self, txn: &mut Transaction) -> Result<Executed> {
        let tested = self.conditions.iter().map(|(key, _)| key);
        txn.prefetch(&Vec::from_iter(tested.chain(&self.reads))).await?;
        let executed = self.test_and_read(txn).await?;
        for (key, value) in self.writes.iter().filter(|_| executed.applied) {
            match value {
                Some(value) => txn.put(key, value)?,
                None => txn.delete(key)?,
            }
        }
        Ok(executed)
    }
}

enum ExecuteResult {
    First(Executed),
    Repeat { before: Point, commit: Point },
}

impl Node {
    /// Runs `execute` as a strictly serializable transaction, and retries it after a conflict.
    pub async fn execute(&self, execute: Execute) -> Result<Executed> {
        let (marks, since) = (execute.check()?, OnceLock::new());
        let body = async |txn: &mut Transaction| {
            if let Some(marks) = &marks {
                let version = since
                    .get()
                    .copied()
                    .or(execute.known_version)
                    .unwrap_or(txn.snapshot().version);
                let marked = txn.find_marks(marks, version).await?;
                let _ = since.set(version);
                match marked {
                    Marked::Same { before, commit } => {
                        return Ok(ExecuteResult::Repeat { before, commit });
                    }
                    Marked::Other => {
                        let why = "that idempotency key has been used for a different request";
                        return Err(ErrorKind::Invalid.because(why));
                    }
                    Marked::No => txn.mark(marks),
                }
            }
            execute.run(txn).await.map(ExecuteResult::First)
        };
        // The snapshot must reach `known_version`, and a request that cannot write needs the log's head anyway.
        let has_reached =
            execute.known_version <= Some(self.0.follower.replica.load().end().version);
        let begin =
            Begin { optimistic: has_reached && !execute.writes.is_empty(), ..Begin::default() };
        let (before, point) = match self.transact_to_point(begin, body).await? {
            (ExecuteResult::First(executed), point) => return Ok(Executed { point, ..executed }),
            (ExecuteResult::Repeat { before, commit }, _) => (before, commit),
        };
        let reads_nothing = execute.conditions.is_empty() && execute.reads.is_empty();
        let begin =
            if reads_nothing { Begin::default().local() } else { Begin::default().at(before) };
        match async { execute.test_and_read(&mut self.begin_with(begin).await?).await }.await {
            Ok(first) => Ok(Executed { point, repeated: true, ..first }),
            // Any other error kind would tell the caller that nothing had been applied.
            Err(why) => Err(ErrorKind::OutcomeUnknown.because(format_args!(
                "the request was committed at version {}, and its answer cannot be read now: {why}",
                point.version
            ))),
        }
    }
}
