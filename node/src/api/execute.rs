//! A whole transaction as one value: conditions, reads and writes, and a key that makes it safe to repeat.
//!
//! A run commits the *marks* of its idempotency key, which are two internal tombstones, even if a condition
//! fails. Otherwise a late copy of the request could apply writes after the caller was told that they were
//! not applied.
//!
//! Marks last for the cluster's `history`, and need no stored answer. The first run is serializable, so it read what
//! the keys held just before its commit, and a repeat reads that version again. A key that the caller chose must
//! outlast the history, so its answer is stored as well. If a bound or a requirement refuses such a request, a second
//! commit stores the refusal as the answer, which stops a late copy too.

use std::sync::OnceLock;

use bytes::Bytes;
use ordino_api as common;
use ordino_api::internals::{Action, Test};
use ordino_format::{FormatVersion, Marks, Point, Version, limits};
use serde::{Deserialize, Serialize};

use crate::api::convert::{common_point, own_point, own_scan};
use crate::api::node::Node;
use crate::error::{Error, ErrorKind, Result, check_limit};
use crate::keys::{check_key, check_write, check_writes};
use crate::transaction::Transaction;
use crate::transaction::get::ReadMode;
use crate::transaction::marks::Marked;
use crate::transaction::options::Begin;
use crate::transaction::scan::Scan;

/// What a listed key adds to an answer, besides its own bytes.
const KEY_FRAMING_BYTES: usize = 4;

/// What to test, read and write.
///
/// ```
/// # use ordino_node::Execute;
/// let claim = Execute::default().if_absent("seat/12").put("seat/12", "ana").idempotency_key("order 7");
/// ```
#[derive(Clone, Debug, Default)]
pub struct Execute(common::Execute);

impl Execute {
    fn request(&mut self) -> &mut common::Execute {
        &mut self.0
    }

    ordino_api::execute_methods!(Scan);
}

/// What a server knows about an `Execute`, besides the request itself.
#[derive(Clone, Debug, Default)]
pub struct ExecuteOptions {
    /// The name of the caller's token. Each token has its own idempotency keys.
    pub owner: Option<String>,
    /// A version from before the first copy of the request was sent. The call fails if the marks of an earlier
    /// copy could have been garbage-collected.
    pub known_version: Option<Version>,
    /// Whether a client made up the idempotency key for its own retries. No answer is then stored.
    pub is_key_generated: bool,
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
    /// For each read, the version that last wrote its key, or 0 if the key was absent.
    pub versions: Vec<u64>,
    /// The answers to the calls of [`Execute::count`], in order.
    pub counts: Vec<u64>,
    /// The answers to the calls of [`Execute::scan_keys`], in order.
    pub keys: Vec<Vec<Bytes>>,
    /// The keys that the calls of [`Execute::append`] made, in order.
    pub appended: Vec<Bytes>,
    /// The indexes of the conditions that did not hold, counted from 0.
    pub failed_conditions: Vec<usize>,
    /// Whether this is the answer to an earlier call with the same idempotency key.
    pub repeated: bool,
}

/// What a request found. Its encoding is stored, and so is part of the storage format.
#[derive(Default, Serialize, Deserialize)]
struct Answer {
    failed_conditions: Vec<usize>,
    values: Vec<Option<Bytes>>,
    versions: Vec<u64>,
    counts: Vec<u64>,
    keys: Vec<Vec<Bytes>>,
    refusal: Option<Refusal>,
}

/// An error that is a request's final answer, with its message.
#[derive(Clone, Serialize, Deserialize)]
enum Refusal {
    Bound(String),
    Expired(String),
}

impl Refusal {
    fn of(error: &Error) -> Option<Self> {
        match error.kind() {
            ErrorKind::Bound => Some(Self::Bound(error.to_string())),
            ErrorKind::Expired => Some(Self::Expired(error.to_string())),
            _ => None,
        }
    }

    fn into_error(self) -> Error {
        match self {
            Self::Bound(why) => ErrorKind::Bound.because(why),
            Self::Expired(why) => ErrorKind::Expired.because(why),
        }
    }
}

enum Run {
    First(Answer),
    Stored(Answer, Point),
    /// The request has been committed, and its answer must be read again at the point before the commit.
    Marked {
        before: Point,
        commit: Point,
    },
}

impl Node {
    /// Runs `execute` as a strictly serializable transaction, and retries it after a conflict.
    pub async fn execute(&self, execute: Execute) -> Result<Executed> {
        self.execute_as(&execute.0, &ExecuteOptions::default()).await.map(own_executed)
    }

    #[doc(hidden)]
    pub async fn execute_as(
        &self,
        request: &common::Execute,
        options: &ExecuteOptions,
    ) -> Result<common::Executed> {
        let (marks, since) = (check(request, options)?, OnceLock::new());
        let retention = self.0.follower.context.options.idempotency_retention;
        let retention_ms = retention.as_millis().clamp(1, limits::TTL_MS.into()) as u64;
        let stores_answer = marks.is_some() && !options.is_key_generated && !retention.is_zero();
        // Given a refusal, the transaction stores that as the answer, and does not run the request.
        let body = async |txn: &mut Transaction, refusal: Option<Refusal>| {
            txn.set_owner(options.owner.as_deref());
            let Some(marks) = &marks else { return run(request, txn).await.map(Run::First) };
            let is_chosen =
                !options.is_key_generated && self.storage_format() > FormatVersion::FIRST.0;
            if is_chosen && let Some((answer, point)) = txn.find_answer(marks).await? {
                return Ok(Run::Stored(answer, point));
            }
            let version =
                since.get().copied().or(options.known_version).unwrap_or(txn.snapshot().version);
            let marked = txn.find_marks(marks, version).await?;
            let _ = since.set(version);
            if let Marked::Same { before, commit } = marked {
                return Ok(Run::Marked { before, commit });
            }
            let answer = match refusal {
                // A refusal leaves no marks, because marks that outlast their answer mean a request that ran.
                refusal @ Some(_) => Answer { refusal, ..Answer::default() },
                None => {
                    txn.mark(marks)?;
                    run(request, txn).await?
                }
            };
            if is_chosen && stores_answer {
                txn.store_answer(marks, &answer, retention_ms);
            }
            Ok(Run::First(answer))
        };
        // The snapshot must reach `known_version`, and a request that cannot write needs the log's head anyway.
        let has_reached =
            options.known_version <= Some(self.0.follower.replica.load().end().version);
        let begin = Begin { optimistic: has_reached && request.has_writes(), ..Begin::default() };
        let mut result = self.transact_to_point(begin, async |txn| body(txn, None).await).await;
        if stores_answer && let Some(refused) = result.as_ref().err().and_then(Refusal::of) {
            let store_refusal = async move |txn: &mut Transaction| body(txn, Some(refused)).await;
            result = self.transact_to_point(begin, store_refusal).await;
        }
        let (answer, point, repeated) = match result? {
            (Run::First(answer), point) => (answer, point, false),
            (Run::Stored(answer, point), _) => (answer, point, true),
            (Run::Marked { before, commit }, _) => {
                (self.answer_again(request, before, commit).await?, commit, true)
            }
        };
        if let Some(refusal) = answer.refusal {
            return Err(refusal.into_error());
        }
        let mut executed = common::Executed::at(common_point(point));
        (executed.applied, executed.repeated) = (answer.failed_conditions.is_empty(), repeated);
        if executed.applied {
            executed.appended = request.appended_keys(point.version.0);
        }
        Answer {
            failed_conditions: executed.failed_conditions,
            values: executed.values,
            versions: executed.versions,
            counts: executed.counts,
            keys: executed.keys,
            refusal: _,
        } = answer;
        Ok(executed)
    }

    async fn answer_again(
        &self,
        request: &common::Execute,
        before: Point,
        commit: Point,
    ) -> Result<Answer> {
        if read_count(request) == 0 {
            return Ok(Answer::default());
        }
        let read = async {
            test_and_read(request, &mut self.begin_with(Begin::default().at(before)).await?).await
        };
        // Any other error kind would tell the caller that nothing had been applied.
        read.await.map_err(|why| {
            ErrorKind::OutcomeUnknown.because(format_args!(
                "the request was committed at version {}, and its answer cannot be read now: {why}",
                commit.version
            ))
        })
    }
}

fn own_executed(executed: common::Executed) -> Executed {
    Executed {
        applied: executed.applied,
        point: own_point(executed.point.version, executed.point.stamp),
        values: executed.values,
        versions: executed.versions,
        counts: executed.counts,
        keys: executed.keys,
        appended: executed.appended,
        failed_conditions: executed.failed_conditions,
        repeated: executed.repeated,
    }
}

fn read_count(request: &common::Execute) -> usize {
    request.conditions.len() + request.reads.len() + request.counts.len() + request.key_scans.len()
}

/// Checks the limits that do not depend on whether the conditions hold, and returns the marks.
fn check(request: &common::Execute, options: &ExecuteOptions) -> Result<Option<Marks>> {
    let common::Execute {
        conditions,
        reads,
        counts,
        key_scans,
        writes,
        actions,
        idempotency_key: key,
        ..
    } = request;
    conditions.iter().map(|(key, _)| key).chain(reads).try_for_each(|key| check_key(key))?;
    check_limit(
        "the conditions and reads of an execute",
        read_count(request),
        limits::EXECUTE_READS,
    )?;
    check_limit("the bytes in an idempotency key", key.len(), limits::IDEMPOTENCY_KEY_BYTES)?;
    let mut bytes = 0;
    for (key, value) in writes {
        check_write(key, value.as_deref())?;
        bytes += key.len() + value.as_ref().map_or(0, Bytes::len);
    }
    let is_marked = !key.is_empty() && request.has_writes();
    check_writes(writes.len() + 2 * usize::from(is_marked), bytes)?;
    // A request that storage format 1 can hold has the same marks in every format.
    let (owner, plain) = (options.owner.as_deref(), (conditions, reads, writes));
    Ok(is_marked.then(|| match counts.len() + key_scans.len() + actions.len() {
        0 => Marks::new(owner, key, &plain),
        _ => Marks::new(owner, key, &(plain, counts, key_scans, actions)),
    }))
}

async fn test_and_read(request: &common::Execute, txn: &mut Transaction) -> Result<Answer> {
    let (mut answer, mut bytes) = (Answer::default(), 0);
    let mut count_bytes = |more| {
        bytes += more;
        check_limit("the bytes that an execute reads", bytes, limits::EXECUTE_READ_BYTES)
    };
    for (place, (key, test)) in request.conditions.iter().enumerate() {
        let holds = match (test, txn.read_versioned(key, ReadMode::Get).await?) {
            (Test::Equals(expected), Some((_, value))) => value == *expected,
            (Test::Version(expected), Some((version, _))) => version == *expected,
            (Test::Exists, Some(_)) | (Test::Absent | Test::Version(0), None) => true,
            _ => false,
        };
        answer.failed_conditions.extend((!holds).then_some(place));
    }
    for key in &request.reads {
        let (version, value) = txn.read_versioned(key, ReadMode::Get).await?.unzip();
        count_bytes(value.as_ref().map_or(0, |value| value.len()))?;
        answer.values.push(value.map(Bytes::from));
        answer.versions.push(version.unwrap_or(0));
    }
    // A repeat can read the same answer again only if the commit depends on the whole of it.
    for scan in &request.counts {
        answer.counts.push(txn.count(own_scan(scan).for_update()).await?);
    }
    for scan in &request.key_scans {
        let (mut scan, mut keys) = (own_scan(scan).for_update(), Vec::new());
        while let Some(page) = txn.next_entries(&mut scan, false).await? {
            count_bytes(page.iter().map(|entry| KEY_FRAMING_BYTES + entry.key.len()).sum())?;
            keys.extend(page.iter().map(|entry| Bytes::copy_from_slice(&entry.key)));
        }
        answer.keys.push(keys);
    }
    Ok(answer)
}

async fn run(request: &common::Execute, txn: &mut Transaction) -> Result<Answer> {
    let tested = request.conditions.iter().map(|(key, _)| key);
    txn.prefetch(&Vec::from_iter(tested.chain(&request.reads))).await?;
    let answer = test_and_read(request, txn).await?;
    if !answer.failed_conditions.is_empty() {
        return Ok(answer);
    }
    for (key, value) in &request.writes {
        match value {
            Some(value) => txn.put(key, value)?,
            None => txn.delete(key)?,
        }
    }
    for action in &request.actions {
        txn.apply(action.clone()).await?;
    }
    Ok(answer)
}

impl Transaction {
    /// Returns how many keys the action deleted as a range.
    #[doc(hidden)]
    pub async fn apply(&mut self, action: Action) -> Result<u64> {
        match action {
            Action::Buffered(operation) => self.buffer(operation).map(|()| 0),
            Action::DeleteRange(scan) => self.delete_range(own_scan(&scan)).await,
        }
    }
}
