//! An open transaction. Its writes stay here until a scan or the commit needs them on the node.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;
use ordino_proto::v1::transact_request::Call;
use ordino_proto::v1::transact_response::Answer;
use ordino_proto::v1::*;

use crate::nesting;
use crate::node::Node;
use crate::stream::Stream;
use crate::{Begin, Error, ErrorKind, Point, Result, Scan, error, requests};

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
    /// The begin request, until it is sent.
    begin: Option<Begin>,
    begun: Option<BeginResponse>,
    /// The writes that have not been sent yet. `None` is a delete.
    writes: BTreeMap<Bytes, Option<Bytes>>,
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
            begin: Some(begin),
            begun: None,
            writes: BTreeMap::new(),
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

    async fn read(&mut self, key: &[u8], mode: ReadMode) -> Result<Option<Bytes>> {
        match self.writes.get(key) {
            // The node must see a read for update, even of a key that this transaction has written.
            Some(_) if mode == ReadMode::ForUpdate => self.send_writes(),
            Some(written) => return Ok(written.clone()),
            None => {}
        }
        let get = GetRequest {
            key: Bytes::copy_from_slice(key),
            mode: mode.into(),
            ..Default::default()
        };
        match self.call(Call::Get(get)).await? {
            Answer::Get(found) => Ok(found.value),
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

    /// The keys and values of a range. If this transaction is serializable and writes, then another
    /// transaction's commit to any key in the range, even a new key, is a conflict.
    pub async fn scan(&mut self, scan: Scan) -> Result<Vec<(Bytes, Bytes)>> {
        ordino_api::Transaction::scan(self, scan).await
    }

    /// The next page of a range, of about 1 MiB at most, or `None` at its end. `scan` is left
    /// holding the rest.
    pub async fn scan_page(&mut self, scan: &mut Scan) -> Result<Option<Vec<(Bytes, Bytes)>>> {
        let Some(request) = requests::scan(scan) else { return Ok(None) };
        self.send_writes();
        let Answer::Scan(page) = self.call(Call::Scan(request)).await? else {
            return Err(error::unexpected_answer());
        };
        let entries: Vec<_> =
            page.entries.into_iter().map(|entry| (entry.key, entry.value)).collect();
        scan.advance(&entries, page.more);
        Ok(Some(entries).filter(|entries| !entries.is_empty()))
    }

    /// Sets `key` to `value`.
    pub fn put(&mut self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Result<()> {
        self.write(key.as_ref(), Some(value.as_ref()))
    }

    /// Deletes `key`, if it exists.
    pub fn delete(&mut self, key: impl AsRef<[u8]>) -> Result<()> {
        self.write(key.as_ref(), None)
    }

    fn write(&mut self, key: &[u8], value: Option<&[u8]>) -> Result<()> {
        if self.read_only {
            return Err(ErrorKind::ReadOnly.because("the transaction is read-only"));
        }
        self.writes.insert(Bytes::copy_from_slice(key), value.map(Bytes::copy_from_slice));
        self.has_written = true;
        self.nested_keys.iter_mut().for_each(|keys| keys.push(Bytes::copy_from_slice(key)));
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

    async fn send_commit(&mut self) -> Result<Point> {
        let snapshot = self.snapshot().await?;
        self.failure.clone().map_or(Ok(()), Err)?;
        if !self.has_written {
            return self.check_reads().await.map(|()| snapshot);
        }
        let writes =
            std::mem::take(&mut self.writes).into_iter().map(|(key, value)| Write { key, value });
        self.has_ended = true;
        let commit = CommitRequest { writes: writes.collect(), ..Default::default() };
        let why = match self.call(Call::Commit(commit)).await {
            Ok(Answer::Commit(commit)) => return Ok(Point::new(commit.version, commit.stamp)),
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

    fn send_writes(&mut self) {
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

    async fn call(&mut self, call: Call) -> Result<Answer> {
        self.send(call);
        self.last_answer().await?.ok_or_else(error::unexpected_answer)
    }

    /// Waits for the answer to every call so far.
    async fn last_answer(&mut self) -> Result<Option<Answer>> {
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
