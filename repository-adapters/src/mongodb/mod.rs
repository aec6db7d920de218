//! `mongodb://`. A row is a document. A write is a transaction, and a read is a few queries of one snapshot.
//!
//! A namespace has two collections. The *data* collection holds *current* and *history*, and is sharded by the hash of
//! the key. The *control* collection holds the other spaces and is not sharded, so an append involves one shard.
//!
//! # Why calls are linearizable
//!
//! MongoDB's transactions have only snapshot isolation, and a router may choose an old snapshot. So:
//!
//! 1. A write writes to every row that it checks or changes, even to a row that is absent. If any of those rows has
//!    changed since the snapshot, the transaction conflicts, and is run again.
//! 2. Every write starts on the control collection, and writes to it. That collection's shard therefore takes part in
//!    every commit, and its clock is past the commit by the time that anyone can learn of the commit.
//! 3. A read first makes a *barrier*, which is a dummy write to the control collection that a majority must confirm. Its
//!    snapshot is no older than the barrier.

mod abandoned;
mod connect;
mod documents;
mod failure;
mod read;
mod settings_check;
mod write;

use async_trait::async_trait;
use mongodb::bson::{Document, Timestamp};
use mongodb::options::{ReadConcern, WriteConcern};
use mongodb::{ClientSession, Database};
use tokio::sync::RwLock;
use tokio::time::{Instant, timeout_at};

use self::abandoned::Sweeper;
use self::documents::Collection;
use self::failure::Failure;
use crate::reconnect::ReadTimeLimit;
use crate::{Error, Finding, Namespace, Read, Repository, View, Write, Written};

pub(crate) struct MongoDb {
    database: Database,
    namespace: Namespace,
    is_sharded: bool,
    read_limit: ReadTimeLimit,
    /// Writes share this lock. A write that keeps conflicting takes it alone, so that it cannot starve.
    turns: RwLock<()>,
    sweeper: Sweeper,
}

impl MongoDb {
    fn name_of(&self, collection: Collection) -> String {
        let suffix = match collection {
            Collection::Control => "control",
            Collection::Data => "data",
        };
        format!("{}.{suffix}", self.namespace)
    }

    fn admin(&self) -> Database {
        self.database.client().database("admin")
    }

    /// Starts a transaction whose snapshot is no older than `after`. Dropping the session aborts the transaction.
    async fn start_transaction(&self, after: Option<Timestamp>) -> Result<ClientSession, Failure> {
        let mut session = self.database.client().start_session().causal_consistency(true).await?;
        after.into_iter().for_each(|time| session.advance_operation_time(time));
        let mut durable = WriteConcern::majority();
        durable.journal = Some(true);
        session
            .start_transaction()
            .read_concern(ReadConcern::snapshot())
            .write_concern(durable)
            .await?;
        Ok(session)
    }

    /// Runs a command that answers with a cursor. Collects its documents, up to the first that `is_enough`.
    async fn collect(
        &self,
        command: Document,
        session: &mut ClientSession,
        mut is_enough: impl FnMut(&Document) -> bool,
    ) -> Result<Vec<Document>, Failure> {
        let mut cursor = self.database.run_cursor_command(command).session(&mut *session).await?;
        let mut documents = Vec::new();
        while !documents.last().is_some_and(&mut is_enough)
            && let Some(document) = cursor.next(session).await
        {
            documents.push(document?);
        }
        Ok(documents)
    }
}

/// Runs `attempt` until `deadline`. Unlike `timeout_at`, it starts nothing once the deadline has passed. So a loop ends
/// even if each of its attempts fails without waiting.
async fn attempt_until<T>(deadline: Instant, attempt: impl Future<Output = T>) -> Option<T> {
    if Instant::now() >= deadline {
        return None;
    }
    timeout_at(deadline, attempt).await.ok()
}

#[async_trait]
impl Repository for MongoDb {
    async fn read(&self, read: Read) -> Result<View, Error> {
        self.read_limit.apply(&read, |bytes| self.read_until_answered(&read, bytes)).await
    }

    async fn write(&self, write: Write) -> Result<Written, Error> {
        self.write_until_decided(&write).await
    }

    async fn check_settings(&self) -> Result<Vec<Finding>, Error> {
        let findings = crate::reconnect::with_timeout("MongoDB", 0, self.findings()).await;
        findings.map_err(Error::with_no_effect)?.map_err(|failure| failure.error)
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[tokio::test]
    async fn no_attempt_starts_after_the_deadline() {
        let now = Instant::now();
        assert_eq!(attempt_until(now + Duration::from_secs(600), async { 1 }).await, Some(1));
        assert_eq!(attempt_until(now, async { 1 }).await, None);
    }
}
