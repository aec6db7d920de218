//! The traits of [`common`], for a client. Each call passes on to the client's own call of that name.

use std::time::SystemTime;

use ordino_api::internals::Sealed;

use crate::{
    Begin, Bytes, Change, Client, Error, Execute, Executed, History, Outcome, Point, Result,
    Revision, Scan, Transaction, Watch, Watcher, common,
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

    async fn scan_page(&mut self, scan: &mut Scan) -> Result<Option<Vec<(Bytes, Bytes)>>> {
        self.scan_page(scan).await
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
