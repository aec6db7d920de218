//! Making a write as a transaction.

use std::collections::{BTreeSet, HashMap};
use std::time::Duration;

use mongodb::ClientSession;
use mongodb::bson::{Bson, Document, doc};
use mongodb::error::UNKNOWN_TRANSACTION_COMMIT_RESULT;
use tokio::time::{Instant, sleep, timeout_at};

use super::documents::{Collection, PART_BYTES, Parts, Row, encode, id_of, with_value_if};
use super::failure::{Failure, NO_SUCH_TRANSACTION};
use super::read::IDS_A_QUERY;
use super::{MongoDb, attempt_until};
use crate::reconnect::call_timeout;
use crate::{Condition, Error, Guard, Key, Write, Written};

/// A write gets one more second for each of this many rows.
const ROWS_A_SECOND: usize = 500;
/// After this many conflicts, a write keeps the other writes of its process waiting during each try.
const CONFLICTS_BEFORE_PRIORITY: u32 = 2;
const LONGEST_PAUSE: Duration = Duration::from_millis(50);
/// Fewer new rows than this are upserted with the other rows, which saves a round trip. An insert is cheaper for
/// each row.
const FEW_NEW_ROWS: usize = 16;

impl MongoDb {
    /// Runs the transaction again for as long as it is certain to have had no effect.
    pub(super) async fn write_until_decided(&self, write: &Write) -> Result<Written, Error> {
        let rows = write.guards.len() + write.changes.len();
        let limit =
            call_timeout(write.bytes()) + Duration::from_secs((rows / ROWS_A_SECOND) as u64);
        let (started, late) = (Instant::now(), || format!("MongoDB: no answer in {limit:?}"));
        let (deadline, mut conflicts, mut error) = (started + limit, 0, Error::unavailable(late()));
        loop {
            let mut is_committing = false;
            let attempt = async {
                let _turn = match conflicts < CONFLICTS_BEFORE_PRIORITY {
                    true => (Some(self.turns.read().await), None),
                    false => (None, Some(self.turns.write().await)),
                };
                let mut transaction = Transaction::start(self).await?;
                let written = transaction.apply(write).await?;
                is_committing = true;
                Ok::<_, Failure>(transaction.commit().await?.and(Ok(written)))
            };
            let failure = match attempt_until(deadline, attempt).await {
                Some(Ok(decided)) => return decided,
                Some(Err(failure)) if failure.may_pass() => failure,
                Some(Err(failure)) => return Err(failure.error),
                None if is_committing => return Err(Error::uncertain(late())),
                None => return Err(error),
            };
            let mut pause = LONGEST_PAUSE;
            if failure.is_conflict() {
                conflicts += 1;
                pause = pause.min(Duration::from_millis(1 << conflicts.min(8)));
                let _ = timeout_at(deadline, self.abort_abandoned_transactions(started)).await;
            }
            sleep(pause.mul_f64(rand::random_range(0.2..1.0))).await;
            error = failure.error;
        }
    }
}

/// Dropping it aborts the transaction.
struct Transaction<'a> {
    store: &'a MongoDb,
    session: ClientSession,
    mark: i64,
}

/// The writes to one collection.
#[derive(Default)]
struct Plan {
    inserts: Vec<Document>,
    updates: Vec<Document>,
    deletes: Vec<String>,
}

impl<'a> Transaction<'a> {
    async fn start(store: &'a MongoDb) -> Result<Self, Failure> {
        Ok(Self { store, session: store.start_transaction(None).await?, mark: rand::random() })
    }

    async fn apply(&mut self, write: &Write) -> Result<Written, Failure> {
        let guarded = BTreeSet::from_iter(write.guards.iter().map(|guard| &guard.key));
        let all = BTreeSet::from_iter(guarded.iter().copied().chain(write.changes.keys()));
        let mut found = HashMap::new();
        for collection in Collection::BOTH {
            found.extend(self.find(collection, &all, &write.guards).await?);
        }
        let mut failed = Vec::new();
        for (index, guard) in write.guards.iter().enumerate() {
            if !self.holds(guard, found.get(&id_of(&guard.key))).await? {
                failed.push(index);
            }
        }
        // A refusal is committed too. That proves that the rows which it rests on were current, and are durable.
        let touched = if failed.is_empty() { all } else { guarded };
        for collection in Collection::BOTH {
            let mut plan = Plan::default();
            for key in touched.iter().filter(|key| Collection::of(key.space) == collection) {
                let (id, change) =
                    (id_of(key), write.changes.get(key).filter(|_| failed.is_empty()));
                let old = found.get(&id);
                match change {
                    Some(Some(value)) => plan.put(encode(&id, value, self.mark), old),
                    None if old.is_some() => plan.lock(id, self.mark),
                    None | Some(None) => plan.delete(id, old),
                }
            }
            if collection == Collection::Control && plan.is_empty() {
                plan.delete(format!("scratch/{}", self.mark), None);
            }
            self.run(collection, plan).await?;
        }
        Ok(Written::unless(failed))
    }

    /// The rows of `keys` that exist in `collection`, by `_id`. Only a row that a guard compares has its value.
    async fn find(
        &mut self,
        collection: Collection,
        keys: &BTreeSet<&Key>,
        guards: &[Guard],
    ) -> Result<HashMap<String, Row>, Failure> {
        let compared =
            guards.iter().filter(|guard| matches!(guard.condition, Condition::Equals(_)));
        let compared = BTreeSet::from_iter(compared.map(|guard| &guard.key));
        let keys =
            Vec::from_iter(keys.iter().filter(|key| Collection::of(key.space) == collection));
        let mut batches = Vec::from_iter(keys.chunks(IDS_A_QUERY / 2));
        if batches.is_empty() && collection == Collection::Control {
            // The transaction must start on this collection's shard.
            batches.push(&[]);
        }
        let mut found = HashMap::new();
        for keys in batches {
            let ids = Vec::from_iter(keys.iter().map(|key| id_of(key)));
            let with_values = keys.iter().filter(|key| compared.contains(**key));
            let with_values = Vec::from_iter(with_values.map(|key| id_of(key)));
            let projection = with_value_if(doc! { "$in": ["$_id", with_values] });
            for document in self.find_by_id(collection, ids, projection).await? {
                let row = Row::decode(document)?;
                found.insert(row.id.clone(), row);
            }
        }
        Ok(found)
    }

    async fn find_by_id(
        &mut self,
        collection: Collection,
        ids: Vec<String>,
        projection: Document,
    ) -> Result<Vec<Document>, Failure> {
        let find = doc! {
            "find": self.store.name_of(collection),
            "batchSize": ids.len() as i64 + 1,
            "filter": { "_id": { "$in": ids } },
            "projection": projection,
        };
        self.store.collect(find, &mut self.session, |_| false).await
    }

    async fn holds(&mut self, guard: &Guard, row: Option<&Row>) -> Result<bool, Failure> {
        let (Condition::Equals(expected), Some(row)) = (&guard.condition, row) else {
            return Ok(guard.condition.holds(row.map(|_| &[][..])));
        };
        if let Some(value) = row.whole_value() {
            return Ok(value == expected);
        }
        let (mut parts, collection) = (Parts::default(), Collection::of(guard.key.space));
        parts.add(self.find_by_id(collection, row.ids().collect(), doc! { "value": 1 }).await?);
        Ok(row.join(&parts)? == expected)
    }

    async fn run(&mut self, collection: Collection, mut plan: Plan) -> Result<(), Failure> {
        let name = self.store.name_of(collection);
        if plan.inserts.len() < FEW_NEW_ROWS {
            plan.updates.extend(plan.inserts.drain(..).map(replacement));
        }
        for documents in batches(plan.inserts) {
            self.command(doc! { "insert": &name, "documents": documents }).await?;
        }
        for updates in batches(plan.updates) {
            self.command(doc! { "update": &name, "updates": updates }).await?;
        }
        for ids in plan.deletes.chunks(IDS_A_QUERY) {
            let delete = doc! { "q": { "_id": { "$in": ids } }, "limit": 0 };
            self.command(doc! { "delete": &name, "deletes": [delete] }).await?;
        }
        Ok(())
    }

    async fn command(&mut self, mut command: Document) -> Result<(), Failure> {
        // To keep an order, a router would send the rows to their shards nearly one by one.
        command.insert("ordered", false);
        let answer = self.store.database.run_command(command).session(&mut self.session).await?;
        Failure::check_write(&answer)
    }

    /// A failure means that the transaction is aborted. The inner error means that its outcome is unknown.
    async fn commit(mut self) -> Result<Result<(), Error>, Failure> {
        loop {
            let Err(error) = self.session.commit_transaction().await else { return Ok(Ok(())) };
            // Asking again is safe, because MongoDB then repeats the outcome.
            let may_ask_again = error.contains_label(UNKNOWN_TRANSACTION_COMMIT_RESULT);
            match Failure::from(error) {
                // Only this answer proves that no earlier attempt to commit has succeeded.
                failure if failure.is_transient && failure.code == Some(NO_SUCH_TRANSACTION) => {
                    return Err(failure);
                }
                failure if may_ask_again || failure.is_transient => sleep(LONGEST_PAUSE).await,
                failure => return Ok(Err(Error::uncertain(failure.error))),
            }
        }
    }
}

impl Plan {
    fn is_empty(&self) -> bool {
        self.inserts.is_empty() && self.updates.is_empty() && self.deletes.is_empty()
    }

    fn put(&mut self, documents: Vec<Document>, old: Option<&Row>) {
        let Some(old) = old else { return self.inserts.extend(documents) };
        self.deletes.extend(old.ids().skip(documents.len()));
        self.updates.extend(documents.into_iter().map(replacement));
    }

    /// Writes to a row that exists, without changing its value.
    fn lock(&mut self, id: String, mark: i64) {
        self.updates.push(doc! { "q": { "_id": id }, "u": { "$set": { "mark": mark } } });
    }

    fn delete(&mut self, id: String, old: Option<&Row>) {
        match old {
            Some(old) => self.deletes.extend(old.later_ids()),
            // Only an insert conflicts with another transaction's insert.
            None => self.inserts.push(doc! { "_id": &id }),
        }
        self.deletes.push(id);
    }
}

/// The update that puts `document` in place of any document with the same `_id`.
fn replacement(document: Document) -> Document {
    let id = document.get("_id").cloned().unwrap_or(Bson::Null);
    doc! { "q": { "_id": id }, "u": document, "upsert": true }
}

/// Splits inserts or updates into lists that each fit in a command.
fn batches(documents: Vec<Document>) -> Vec<Vec<Document>> {
    fn bytes_of(document: &Document) -> usize {
        let sizes = document.values().map(|value| match value {
            Bson::Binary(binary) => binary.bytes.len(),
            Bson::String(text) => text.len(),
            Bson::Document(inner) => bytes_of(inner),
            _ => 0,
        });
        sizes.map(|size| size + 32).sum()
    }
    let (mut batches, mut bytes) = (Vec::<Vec<_>>::new(), 0);
    for document in documents {
        let size = bytes_of(&document);
        match batches.last_mut().filter(|batch| bytes < PART_BYTES && batch.len() < IDS_A_QUERY) {
            Some(batch) => batch.push(document),
            None => {
                batches.push(vec![document]);
                bytes = 0;
            }
        }
        bytes += size;
    }
    batches
}
