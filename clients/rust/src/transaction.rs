//! An open transaction. Its writes stay here until a read or the commit needs them on the node.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;
use ordino_api::internals::{Action, Appends, Freshness, Operation, owned};
use ordino_proto::v1::transact_request::Call;
use ordino_proto::v1::transact_response::Answer;
use ordino_proto::v1::{self, *};

use crate::nesting;
use crate::node::Node;
use crate::stream::Stream;
use crate::{Appended, Begin, Entry, Error, ErrorKind, Isolation, Point, Result, error, requests};

/// The most keys in one `GetMany`. With keys of the maximum length, that is 2 MiB.
const KEYS_A_CALL: usize = 1000;

/// A transaction. It reads one snapshot and its own writes. Dropping it rolls it back.
///
/// If a call to the node fails, the transaction ends, and later calls give the same error. The node checks
/// a write against the limits when it receives the write, which is usually at the commit.
pub struct Transaction {
    stream: Stream,
    read_only: bool,
    is_optimistic: bool,
    /// Whether it has made no reads, and may be sent in one message.
    is_blind: bool,
    /// The begin request, until it is sent.
    begin: Option<Begin>,
    begun: Option<BeginResponse>,
    /// The operations that have not been sent yet, in order.
    operations: Vec<v1::Operation>,
    /// The plain writes that came after those operations, and have not been sent yet. `None` is a delete.
    writes: BTreeMap<Bytes, Option<Bytes>>,
    pub(crate) appends: Appends,
    has_written: bool,
    /// Every key that it has written, if it began inside the body of a `transact`.
    nested_keys: Option<Vec<Bytes>>,
    /// Whether `transact` runs it.
    pub(crate) is_from_transact: bool,
    /// The node has no transaction left to roll back.
    has_ended: bool,
    failure: Option<Error>,
}

impl Transaction {
    pub(crate) fn new(stream: Stream, begin: Begin) -> Self {
        Self {
            stream,
            read_only: begin.read_only,
            is_optimistic: begin.optimistic,
            is_blind: false,
            begin: Some(begin),
            begun: None,
            operations: Vec::new(),
            writes: BTreeMap::new(),
            appends: Appends::default(),
            has_written: false,
            nested_keys: nesting::is_nested().then(Vec::new),
            is_from_transact: false,
            has_ended: false,
            failure: None,
        }
    }

    /// The transaction's id, for [`Client::resolve`](crate::Client::resolve). This waits only if the begin
    /// has not been answered yet.
    pub async fn id(&mut self) -> Result<String> {
        Ok(self.begun().await?.txn.clone())
    }

    /// The point of the log that it reads. It waits only if the begin has not been answered yet.
    pub async fn snapshot(&mut self) -> Result<Point> {
        self.begun().await.map(|begun| Point::new(begun.version, begun.stamp))
    }

    /// The value of `key`.
    pub async fn get(&mut self, key: impl AsRef<[u8]>) -> Result<Option<Bytes>> {
        self.read(key.as_ref(), ReadMode::Unspecified).await
    }

    /// Like [`get`](Self::get), but another transaction's write to `key` is a conflict at either isolation
    /// level.
    pub async fn get_for_update(&mut self, key: impl AsRef<[u8]>) -> Result<Option<Bytes>> {
        self.read(key.as_ref(), ReadMode::ForUpdate).await
    }

    /// Like [`get`](Self::get), but the read never causes a conflict, at either isolation level.
    pub async fn peek(&mut self, key: impl AsRef<[u8]>) -> Result<Option<Bytes>> {
        self.read(key.as_ref(), ReadMode::Peek).await
    }

    /// Like [`get`](Self::get), with the version that last wrote the key.
    pub async fn get_entry(&mut self, key: impl AsRef<[u8]>) -> Result<Option<Entry>> {
        let GetResponse { value, version } =
            self.read_versioned(key.as_ref(), ReadMode::Unspecified).await?;
        Ok(value.map(|value| Entry::new(owned(key), value, version)))
    }

    async fn read(&mut self, key: &[u8], mode: ReadMode) -> Result<Option<Bytes>> {
        Ok(self.read_versioned(key, mode).await?.value)
    }

    async fn read_versioned(&mut self, key: &[u8], mode: ReadMode) -> Result<GetResponse> {
        match self.writes.get(key) {
            // The node must see a read for update, even of a key that this transaction has written.
            Some(_) if mode == ReadMode::ForUpdate => self.send_writes(),
            Some(written) => return Ok(GetResponse { value: written.clone(), version: 0 }),
            None => self.send_operations(),
        }
        let get = GetRequest {
            key: Bytes::copy_from_slice(key),
            mode: mode.into(),
            ..Default::default()
        };
        match self.call(Call::Get(get)).await? {
            Answer::Get(found) => Ok(found),
            _ => Err(error::unexpected_answer()),
        }
    }

    /// The values of `keys`, in order, in one round trip unless they are many or large.
    pub async fn get_many(
        &mut self,
        keys: impl IntoIterator<Item = impl AsRef<[u8]>>,
    ) -> Result<Vec<Option<Bytes>>> {
        let keys: Vec<_> =
            keys.into_iter().map(|key| Bytes::copy_from_slice(key.as_ref())).collect();
        let wanted: Vec<_> =
            keys.iter().filter(|key| !self.writes.contains_key(*key)).cloned().collect();
        let mut found = Vec::new();
        self.send_operations();
        while found.len() < wanted.len() {
            let keys = wanted[found.len()..].iter().take(KEYS_A_CALL).cloned().collect();
            match self.call(Call::GetMany(GetManyRequest { keys, ..Default::default() })).await? {
                Answer::GetMany(some) if !some.values.is_empty() => found.extend(some.values),
                _ => return Err(error::unexpected_answer()),
            }
        }
        let mut found = found.into_iter();
        let value = |key| self.writes.get(key).cloned().unwrap_or_else(|| found.next()?.value);
        Ok(keys.iter().map(value).collect())
    }

    /// Sets `key` to `value`. If the key was to expire, it no longer does.
    pub fn put(&mut self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Result<()> {
        self.buffer(Operation::Put { key: owned(key), value: owned(value), lasting: None })
    }

    /// Deletes `key`, if it exists.
    pub fn delete(&mut self, key: impl AsRef<[u8]>) -> Result<()> {
        self.buffer(Operation::Delete { key: owned(key) })
    }

    ordino_api::transaction_operations!(pub);

    #[doc(hidden)]
    pub fn buffer(&mut self, operation: Operation) -> Result<()> {
        self.add_action(Action::Buffered(operation))
    }

    pub(crate) fn buffer_append(&mut self, prefix: Bytes, value: Bytes) -> Result<Appended> {
        self.buffer(Operation::Append { prefix: prefix.clone(), value })?;
        Ok(self.appends.add(prefix))
    }

    pub(crate) fn add_action(&mut self, action: Action) -> Result<()> {
        if self.read_only {
            return Err(ErrorKind::ReadOnly.because("the transaction is read-only"));
        }
        self.has_written = true;
        self.nested_keys
            .iter_mut()
            .for_each(|keys| keys.extend(requests::written_key(&action).cloned()));
        match action {
            Action::Buffered(Operation::Put { key, value, lasting: None }) => {
                _ = self.writes.insert(key, Some(value))
            }
            Action::Buffered(Operation::Delete { key }) => _ = self.writes.insert(key, None),
            // The plain writes so far must take effect first.
            action => {
                let earlier =
                    std::mem::take(&mut self.writes).into_iter().map(|(key, value)| match value {
                        Some(value) => {
                            Action::Buffered(Operation::Put { key, value, lasting: None })
                        }
                        None => Action::Buffered(Operation::Delete { key }),
                    });
                self.operations.extend(earlier.chain([action]).map(requests::operation));
            }
        }
        Ok(())
    }

    /// Tells the node that the transaction is not idle.
    #[doc(hidden)]
    pub async fn keep_alive(&mut self) -> Result<()> {
        self.call(Call::GetMany(GetManyRequest::default())).await.map(drop)
    }

    /// Early release: what has been read so far, and not written, is no longer a cause of conflict.
    pub fn release_reads(&mut self) {
        self.send_writes();
        self.send(Call::ReleaseReads(ReleaseReadsRequest::default()));
    }

    /// Applies every write, durably, or none. Returns where the commit is in the log, or the
    /// snapshot if nothing was written.
    ///
    /// If the future is dropped, the outcome is unknown, as after [`ErrorKind::OutcomeUnknown`].
    pub async fn commit(mut self) -> Result<Point> {
        self.try_commit().await
    }

    pub(crate) async fn try_commit(&mut self) -> Result<Point> {
        let done = self.send_commit().await;
        done.iter().for_each(|point| self.appends.committed(point.version.0));
        if done.as_ref().err().is_none_or(|error| error.kind() == ErrorKind::OutcomeUnknown) {
            nesting::note_commit(
                self.stream.node.known_cluster(),
                self.is_from_transact,
                done.as_ref().map_or(u64::MAX, |point| point.version.0),
                self.nested_keys.iter().flatten(),
            );
        }
        done
    }

    /// Makes the begin optimistic if the transaction has written, and has not needed its node yet. It then has no
    /// reads that a strict snapshot could make any fresher.
    pub(crate) fn skip_strict_begin(&mut self) {
        let is_plain = |begin: &&mut Begin| {
            matches!(begin.freshness, Freshness::Strict)
                && begin.isolation != Some(Isolation::Snapshot)
        };
        let begin = self.begin.as_mut().filter(is_plain).filter(|_| self.has_written);
        self.is_blind = begin.map(|begin| begin.optimistic = true).is_some();
    }

    async fn send_commit(&mut self) -> Result<Point> {
        let take_writes = |writes: &mut BTreeMap<_, _>| {
            std::mem::take(writes).into_iter().map(|(key, value)| Write { key, value }).collect()
        };
        let commit = if self.is_blind
            && let Some(txn) = self.stream.take_next_id()
        {
            self.begin = None;
            self.begun = Some(BeginResponse { txn: txn.clone(), ..Default::default() });
            let operations = std::mem::take(&mut self.operations);
            Call::Write(WriteRequest { txn, operations, writes: take_writes(&mut self.writes) })
        } else {
            let snapshot = self.snapshot().await?;
            self.failure.clone().map_or(Ok(()), Err)?;
            if !self.has_written {
                return self.check_reads().await.map(|()| snapshot);
            }
            self.send_operations();
            Call::Commit(CommitRequest {
                writes: take_writes(&mut self.writes),
                ..Default::default()
            })
        };
        self.has_ended = true;
        let why = match self.call(commit).await {
            Ok(
                Answer::Commit(commit) | Answer::Write(WriteResponse { commit: Some(commit), .. }),
            ) => {
                return Ok(Point::new(commit.version, commit.stamp));
            }
            Ok(_) => error::unexpected_answer(),
            // A node ends the stream with these errors instead of reading a request, so nothing was
            // committed.
            Err(error)
                if matches!(
                    error.kind(),
                    ErrorKind::Invalid | ErrorKind::Overloaded | ErrorKind::Aborted
                ) =>
            {
                return Err(error);
            }
            Err(error) if self.stream.is_broken() => error,
            Err(error) => return Err(error),
        };
        let id = self.begun.as_ref().map_or("", |begun| &begun.txn);
        Err(ErrorKind::OutcomeUnknown.because(format_args!(
            "the outcome of transaction {id} is unknown until it is resolved: {why}"
        )))
    }

    /// If the transaction is optimistic, ends it, and fails if its reads may have been stale.
    pub(crate) async fn check_reads(&mut self) -> Result<()> {
        if self.is_optimistic {
            self.has_ended = true;
            self.call(Call::Rollback(RollbackRequest { check_reads: true, ..Default::default() }))
                .await?;
        }
        Ok(())
    }

    /// The version that it reads, if the begin has been answered.
    pub(crate) fn known_snapshot(&self) -> Option<u64> {
        self.begun.as_ref().map(|begun| begun.version)
    }

    pub(crate) fn node(&self) -> Arc<Node> {
        Arc::clone(&self.stream.node)
    }

    /// The error that ended it.
    pub(crate) fn failure(&self) -> Option<&Error> {
        self.failure.as_ref()
    }

    pub(crate) async fn begun(&mut self) -> Result<&BeginResponse> {
        if self.begun.is_none() {
            self.send_begin();
            self.last_answer().await?;
        }
        self.begun.as_ref().ok_or_else(error::unexpected_answer)
    }

    /// Operations have a call of their own, so that a node that does not know them fails the transaction.
    fn send_operations(&mut self) {
        if !self.operations.is_empty() {
            let operations = std::mem::take(&mut self.operations);
            self.send(Call::Apply(ApplyRequest { operations, ..Default::default() }));
        }
    }

    pub(crate) fn send_writes(&mut self) {
        self.send_operations();
        for (key, value) in std::mem::take(&mut self.writes) {
            self.send(match value {
                Some(value) => Call::Put(PutRequest { key, value, ..Default::default() }),
                None => Call::Delete(DeleteRequest { key, ..Default::default() }),
            });
        }
    }

    fn send_begin(&mut self) {
        if let Some(mut begin) = self.begin.take() {
            // A snapshot that lacks an earlier commit of the same body would look like a nested conflict.
            begin.optimistic &= !nesting::has_inner_commit();
            self.stream.send(Call::Begin(requests::begin(begin)));
        }
    }

    fn send(&mut self, call: Call) {
        self.send_begin();
        if self.failure.is_none() {
            self.stream.send(call);
        }
    }

    pub(crate) async fn call(&mut self, call: Call) -> Result<Answer> {
        self.send(call);
        self.last_answer().await?.ok_or_else(error::unexpected_answer)
    }

    /// Waits for the answer to every call so far.
    pub(crate) async fn last_answer(&mut self) -> Result<Option<Answer>> {
        let mut last = None;
        while self.failure.is_none() && self.stream.is_waiting() {
            match self.stream.answer().await {
                Ok(Answer::Begin(begun)) => self.begun = Some(begun),
                Ok(answer) => last = Some(answer),
                Err(error) => (self.failure, self.has_ended) = (Some(error), true),
            }
        }
        self.failure.clone().map_or(Ok(last), Err)
    }
}

impl Drop for Transaction {
    fn drop(&mut self) {
        if self.begin.is_none() && !self.has_ended {
            self.stream.send(Call::Rollback(RollbackRequest::default()));
        }
    }
}

impl std::fmt::Debug for Transaction {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Transaction")
            .field("node", &self.stream.node.address)
            .finish_non_exhaustive()
    }
}
