//! The traits of [`common`], for a client. Each call passes on to the client's own call of that name.

use std::time::{Duration, SystemTime};

use ordino_api::internals::{Operation, Sealed};

use crate::{
    Appended, Begin, Bytes, Change, Client, Entry, Error, Execute, Executed, History, Job, Lasting,
    LeaseId, Outcome, Point, Result, Revision, Scan, Transaction, Watch, Watcher, common,
};

impl Sealed for Client {}
impl Sealed for Transaction {}
impl Sealed for Watcher {}
impl Sealed for History {}

impl common::Database for Client {
    type Transaction = Transaction;
    type Watcher = Watcher;
    type History = History;

    async fn begin_with(&self, begin: Begin) -> Result<Transaction> {
        self.begin_with(begin).await
    }

    async fn transact_with<T, E: From<Error>>(
        &self,
        begin: Begin,
        body: impl AsyncFnOnce(&mut Transaction) -> Result<T, E> + Clone,
    ) -> Result<T, E> {
        self.transact_with(begin, body).await
    }

    async fn execute(&self, execute: Execute) -> Result<Executed> {
        self.execute(execute).await
    }

    async fn resolve(&self, id: &str) -> Result<Outcome> {
        self.resolve(id).await
    }

    async fn watch(&self, watch: Watch) -> Result<Watcher> {
        self.watch(watch).await
    }

    async fn history(&self, key: impl AsRef<[u8]> + Send) -> Result<History> {
        self.history(key).await
    }

    async fn version_at(&self, time: SystemTime) -> Result<Point> {
        self.version_at(time).await
    }

    async fn grant_lease(&self, ttl: Duration) -> Result<LeaseId> {
        self.grant(ttl).await
    }

    async fn renew_lease(&self, lease: LeaseId) -> Result<()> {
        self.renew(lease).await
    }

    async fn revoke_lease(&self, lease: LeaseId) -> Result<()> {
        self.revoke(lease).await
    }

    async fn wait_for_lock(
        &self,
        name: Bytes,
        lease: LeaseId,
        timeout: Duration,
    ) -> Result<Option<u64>> {
        self.wait_in_line(&name, lease, timeout).await
    }

    async fn claim_job(
        &self,
        queue: Bytes,
        timeout: Duration,
        hold: Lasting,
    ) -> Result<Option<Job>> {
        self.claim(&queue, timeout, hold).await
    }
}

impl common::Transaction for Transaction {
    async fn id(&mut self) -> Result<String> {
        self.id().await
    }

    async fn snapshot(&mut self) -> Result<Point> {
        self.snapshot().await
    }

    async fn get(&mut self, key: impl AsRef<[u8]> + Send) -> Result<Option<Bytes>> {
        self.get(key).await
    }

    async fn get_for_update(&mut self, key: impl AsRef<[u8]> + Send) -> Result<Option<Bytes>> {
        self.get_for_update(key).await
    }

    async fn peek(&mut self, key: impl AsRef<[u8]> + Send) -> Result<Option<Bytes>> {
        self.peek(key).await
    }

    async fn get_many(&mut self, keys: &[impl AsRef<[u8]> + Sync]) -> Result<Vec<Option<Bytes>>> {
        self.get_many(keys).await
    }

    async fn get_entry(&mut self, key: impl AsRef<[u8]> + Send) -> Result<Option<Entry>> {
        self.get_entry(key).await
    }

    async fn next_entries(
        &mut self,
        scan: &mut Scan,
        wants_values: bool,
    ) -> Result<Option<Vec<Entry>>> {
        self.next_entries(scan, wants_values).await
    }

    async fn count(&mut self, scan: Scan) -> Result<u64> {
        self.count(scan).await
    }

    async fn delete_range(&mut self, scan: Scan) -> Result<u64> {
        self.delete_range(scan).await
    }

    fn buffer(&mut self, operation: Operation) -> Result<()> {
        self.buffer(operation)
    }

    fn buffer_append(&mut self, prefix: Bytes, value: Bytes) -> Result<Appended> {
        self.buffer_append(prefix, value)
    }

    fn put(&mut self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Result<()> {
        self.put(key, value)
    }

    fn delete(&mut self, key: impl AsRef<[u8]>) -> Result<()> {
        self.delete(key)
    }

    fn release_reads(&mut self) {
        self.release_reads();
    }

    async fn commit(self) -> Result<Point> {
        self.commit().await
    }
}

impl common::Watcher for Watcher {
    async fn next(&mut self) -> Result<Change> {
        self.next().await
    }
}

impl common::History for History {
    async fn next(&mut self) -> Result<Option<Revision>> {
        self.next().await
    }
}
