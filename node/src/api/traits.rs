//! Implements the traits of `ordino-api` for a node. Each method calls the node's method of the same name.

use std::time::{Duration, SystemTime};

use ordino_api::internals::{Operation, Sealed};
use ordino_api::{
    self as common, Appended, Begin, Bytes, Change, Entry, Execute, Executed, Job, Lasting,
    LeaseId, Outcome, Point, Result, Revision, Scan, Version, Watch,
};

use crate::api::convert::{common_outcome, common_point, own_begin, own_scan, own_watch};
use crate::api::execute::ExecuteOptions;
use crate::api::history::History;
use crate::api::node::Node;
use crate::api::watch::Watcher;
use crate::error::Error;
use crate::transaction::Transaction;

impl Sealed for Node {}
impl Sealed for Transaction {}
impl Sealed for Watcher {}
impl Sealed for History {}

/// Wraps an application's error type. A node's error converts to it through the error type of `ordino-api`.
struct ApplicationError<E>(E);

impl<E: From<common::Error>> From<Error> for ApplicationError<E> {
    fn from(error: Error) -> Self {
        Self(common::Error::from(error).into())
    }
}

impl common::Database for Node {
    type Transaction = Transaction;
    type Watcher = Watcher;
    type History = History;

    async fn begin_with(&self, begin: Begin) -> Result<Transaction> {
        Ok(self.begin_with(own_begin(begin)).await?)
    }

    async fn transact_with<T, E: From<common::Error>>(
        &self,
        begin: Begin,
        body: impl AsyncFnOnce(&mut Transaction) -> Result<T, E> + Clone,
    ) -> Result<T, E> {
        let body = async move |txn: &mut Transaction| body(txn).await.map_err(ApplicationError);
        self.transact_with(own_begin(begin), body).await.map_err(|ApplicationError(error)| error)
    }

    async fn execute(&self, execute: Execute) -> Result<Executed> {
        Ok(self.execute_as(&execute, &ExecuteOptions::default()).await?)
    }

    async fn resolve(&self, id: &str) -> Result<Outcome> {
        let id = id.parse::<ordino_format::CommitId>().map_err(Error::from)?;
        Ok(common_outcome(self.resolve(id).await?))
    }

    async fn watch(&self, watch: Watch) -> Result<Watcher> {
        Ok(self.watch(own_watch(watch)).await?)
    }

    async fn history(&self, key: impl AsRef<[u8]> + Send) -> Result<History> {
        Ok(self.history(key).await?)
    }

    async fn version_at(&self, time: SystemTime) -> Result<Point> {
        Ok(common_point(self.version_at(time).await?))
    }

    async fn grant_lease(&self, ttl: Duration) -> Result<LeaseId> {
        Ok(self.grant_lease_as(None, ttl).await?)
    }

    async fn renew_lease(&self, lease: LeaseId) -> Result<()> {
        Ok(self.renew_lease_as(None, lease).await?)
    }

    async fn revoke_lease(&self, lease: LeaseId) -> Result<()> {
        Ok(self.revoke_lease_as(None, lease).await?)
    }

    async fn wait_for_lock(
        &self,
        name: Bytes,
        lease: LeaseId,
        timeout: Duration,
    ) -> Result<Option<u64>> {
        Ok(self.wait_for_lock_as(None, &name, lease, timeout).await?)
    }

    async fn claim_job(
        &self,
        queue: Bytes,
        timeout: Duration,
        hold: Lasting,
    ) -> Result<Option<Job>> {
        Ok(self.claim_job_as(None, &queue, timeout, hold).await?)
    }
}

impl common::Transaction for Transaction {
    async fn id(&mut self) -> Result<String> {
        Ok(Transaction::id(self).to_string())
    }

    async fn snapshot(&mut self) -> Result<Point> {
        Ok(common_point(Transaction::snapshot(self)))
    }

    async fn get(&mut self, key: impl AsRef<[u8]> + Send) -> Result<Option<Bytes>> {
        Ok(self.get(key).await?.map(Bytes::from))
    }

    async fn get_for_update(&mut self, key: impl AsRef<[u8]> + Send) -> Result<Option<Bytes>> {
        Ok(self.get_for_update(key).await?.map(Bytes::from))
    }

    async fn peek(&mut self, key: impl AsRef<[u8]> + Send) -> Result<Option<Bytes>> {
        Ok(self.peek(key).await?.map(Bytes::from))
    }

    async fn get_many(&mut self, keys: &[impl AsRef<[u8]> + Sync]) -> Result<Vec<Option<Bytes>>> {
        Ok(self.get_many(keys).await?.into_iter().map(|value| value.map(Bytes::from)).collect())
    }

    async fn get_entry(&mut self, key: impl AsRef<[u8]> + Send) -> Result<Option<Entry>> {
        Ok(self.get_entry(key).await?)
    }

    async fn count(&mut self, scan: Scan) -> Result<u64> {
        Ok(self.count(own_scan(&scan)).await?)
    }

    async fn delete_range(&mut self, scan: Scan) -> Result<u64> {
        Ok(self.delete_range(own_scan(&scan)).await?)
    }

    fn buffer(&mut self, operation: Operation) -> Result<()> {
        Ok(self.buffer(operation)?)
    }

    fn buffer_append(&mut self, prefix: Bytes, value: Bytes) -> Result<Appended> {
        Ok(self.buffer_append(prefix, value)?)
    }

    async fn next_entries(
        &mut self,
        scan: &mut Scan,
        wants_values: bool,
    ) -> Result<Option<Vec<Entry>>> {
        let mut own = own_scan(scan);
        let page = self.next_entries(&mut own, wants_values).await?;
        scan.advance(page.as_deref().unwrap_or_default(), !own.is_finished());
        Ok(page)
    }

    fn put(&mut self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Result<()> {
        Ok(self.put(key, value)?)
    }

    fn delete(&mut self, key: impl AsRef<[u8]>) -> Result<()> {
        Ok(self.delete(key)?)
    }

    fn release_reads(&mut self) {
        self.release_reads();
    }

    async fn commit(self) -> Result<Point> {
        Ok(common_point(self.commit().await?))
    }
}

impl common::Watcher for Watcher {
    async fn next(&mut self) -> Result<Change> {
        let change = self.next().await?;
        Ok(Change::new(common_point(change.point), change.writes, change.previous))
    }
}

impl common::History for History {
    async fn next(&mut self) -> Result<Option<Revision>> {
        Ok(self.next().await?.map(|it| Revision::new(Version(it.version.0), it.time, it.value)))
    }
}
