//! Answering a read from one snapshot.
//!
//! The first queries fetch small values, and only the sizes of large values. That shows where the budget runs out.
//! Further queries then fetch the large values that are within the budget.

use std::collections::HashMap;
use std::time::Duration;

use bytes::Bytes;
use futures::future::try_join_all;
use futures::try_join;
use mongodb::ClientSession;
use mongodb::bson::{Document, Timestamp, doc};
use tokio::sync::Mutex;
use tokio::time::{Instant, sleep};

use super::documents::{Collection, Parts, Row, id_of, range_of, with_value_if};
use super::failure::Failure;
use super::{MongoDb, attempt_until};
use crate::reconnect::call_timeout;
use crate::{Error, Read, Scan, View};

/// The most `_id`s in one query. With the longest keys, that is half of the 16 MiB that a command may have.
pub(super) const IDS_A_QUERY: usize = 2000;
/// A value of up to this size is always fetched by the first query.
const SMALL_BYTES: usize = 4096;
/// The most rows in one batch of a scan.
const BATCH_ROWS: u32 = 2048;
/// The number of documents that barriers write to, so that concurrent reads seldom wait for each other.
const BARRIERS: u32 = 32;
const RETRY_PAUSE: Duration = Duration::from_millis(50);

impl MongoDb {
    /// Tries again after the failures that an election or a migration causes. The time limit allows for `bytes`.
    pub(super) async fn read_until_answered(
        &self,
        read: &Read,
        bytes: usize,
    ) -> Result<View, Error> {
        let limit = call_timeout(bytes);
        let deadline = Instant::now() + limit;
        let mut error = Error::uncertain(format_args!("MongoDB: no answer in {limit:?}"));
        while let Some(result) = attempt_until(deadline, Snapshot::read(self, read, limit)).await {
            match result {
                // If time runs out, the error must be uncertain, so that `ReadTimeLimit` allows the next read longer.
                Err(failure) if failure.may_pass() => error = Error::uncertain(failure.error),
                result => return result.map_err(|failure| failure.error),
            }
            sleep(RETRY_PAUSE).await;
        }
        Err(error)
    }
}

struct Snapshot<'a> {
    store: &'a MongoDb,
    source: Source,
    /// After this long the server stops a query, which the caller has given up on by then.
    limit_ms: i64,
}

enum Source {
    /// Queries at this time. They run side by side, and see only what is durable.
    Time(Timestamp),
    /// A transaction, whose commit waits until all that it has seen is durable. A query at a time would wait for an
    /// idle shard to sync its journal, which such a shard does only every 100 ms.
    Transaction(Box<Mutex<ClientSession>>),
}

impl<'a> Snapshot<'a> {
    async fn read(store: &'a MongoDb, read: &Read, limit: Duration) -> Result<View, Failure> {
        let limit_ms = limit.as_millis() as i64;
        let time = Self::barrier(store, limit_ms).await?;
        let reads_data = read.spaces().any(|space| Collection::of(space) == Collection::Data);
        let source = match store.is_sharded && reads_data {
            true => {
                Source::Transaction(Box::new(store.start_transaction(Some(time)).await?.into()))
            }
            false => Source::Time(time),
        };
        let snapshot = Self { store, source, limit_ms };
        let view = snapshot.answer(read).await?;
        if let Source::Transaction(session) = snapshot.source {
            session.into_inner().commit_transaction().await?;
        }
        Ok(view)
    }

    /// Returns a time that is after every write that was acknowledged, or seen by a read, before this call.
    ///
    /// MongoDB's own linearizable read would do, but it can wait 100 ms for the next sync of the journal.
    async fn barrier(store: &MongoDb, limit_ms: i64) -> Result<Timestamp, Failure> {
        let id = format!("barrier/{}", rand::random_range(0..BARRIERS));
        let update =
            doc! { "q": { "_id": id }, "u": { "mark": rand::random::<i64>() }, "upsert": true };
        let write = doc! {
            "update": store.name_of(Collection::Control),
            "updates": [update],
            "writeConcern": { "w": "majority", "j": true, "wtimeout": limit_ms },
            "maxTimeMS": limit_ms,
        };
        let answer = store.database.run_command(write).await?;
        Failure::check_write(&answer)?;
        let missing = |_| Error::misconfigured("MongoDB: an answer has no cluster time");
        Ok(answer.get_timestamp("operationTime").map_err(missing)?)
    }

    async fn answer(&self, read: &Read) -> Result<View, Failure> {
        let scanned: usize = read.scans.iter().map(|scan| scan.limit as usize).sum();
        let budget = read.budget as usize;
        let small = SMALL_BYTES.max(budget / (read.gets.len() + scanned).max(1));
        let projection = with_value_if(doc! { "$lte": ["$size", small as i64] });
        let scans = read.scans.iter().map(|scan| self.scan(scan, &projection, budget));
        let (found, scanned) = try_join!(self.get(read, &projection), try_join_all(scans))?;

        let mut left = budget;
        let mut is_within_budget = |row: Option<&Row>| {
            let had_room = left > 0;
            left = left.saturating_sub(row.map_or(0, |row| row.size));
            had_room
        };
        let got = read.gets.iter().map(|key| (key.space, found.get(&id_of(key))));
        let got = Vec::from_iter(got.take_while(|(_, row)| is_within_budget(*row)));
        let pages = Vec::from_iter(scanned.iter().map(|rows| {
            &rows[..rows.iter().take_while(|row| is_within_budget(Some(row))).count()]
        }));

        let of_gets = got.iter().filter_map(|(space, row)| Some((*space, (*row)?)));
        let of_scans = read.scans.iter().zip(&pages);
        let of_scans = of_scans.flat_map(|(scan, rows)| rows.iter().map(|row| (scan.space, row)));
        let large = of_gets.chain(of_scans).filter(|(_, row)| row.whole_value().is_none());
        let large = Vec::from_iter(large.map(|(space, row)| (Collection::of(space), row)));
        let parts = self.parts_of(&large).await?;

        let value = |row: &Row| row.whole_value().map_or_else(|| row.join(&parts), Ok);
        let values = got.iter().map(|(_, row)| row.map(value).transpose());
        let pages = pages.iter().map(|rows| {
            rows.iter()
                .map(|row| Ok((row.key()?, value(row)?)))
                .collect::<Result<Vec<(Bytes, Bytes)>, Error>>()
        });
        Ok(read.answer(values.collect::<Result<_, _>>()?, pages.collect::<Result<_, _>>()?))
    }

    /// The rows of the read's gets that exist, by `_id`.
    async fn get(
        &self,
        read: &Read,
        projection: &Document,
    ) -> Result<HashMap<String, Row>, Failure> {
        let queries = Collection::BOTH.map(|collection| {
            let keys = read.gets.iter().filter(|key| Collection::of(key.space) == collection);
            self.find_by_id(collection, keys.map(id_of).collect(), projection.clone())
        });
        let rows = try_join_all(queries).await?.into_iter().flatten().map(Row::decode);
        Ok(rows.map(|row| row.map(|row| (row.id.clone(), row))).collect::<Result<_, _>>()?)
    }

    /// The first rows of a range, until their values add up to `budget`.
    async fn scan(
        &self,
        scan: &Scan,
        projection: &Document,
        budget: usize,
    ) -> Result<Vec<Row>, Failure> {
        let mut find = self.find(Collection::of(scan.space), range_of(scan), projection.clone());
        find.extend(doc! {
            "sort": { "_id": if scan.reverse { -1 } else { 1 } },
            "limit": i64::from(scan.limit),
            // One more, so that the first batch also ends the cursor.
            "batchSize": i64::from(scan.limit.min(BATCH_ROWS) + 1),
        });
        let mut bytes = 0;
        let is_enough = |row: &Document| {
            bytes += row.get_i64("size").unwrap_or(0).clamp(0, u32::MAX.into()) as usize;
            bytes >= budget
        };
        Ok(self
            .query(find, is_enough)
            .await?
            .into_iter()
            .map(Row::decode)
            .collect::<Result<_, _>>()?)
    }

    async fn parts_of(&self, rows: &[(Collection, &Row)]) -> Result<Parts, Failure> {
        let mut parts = Parts::default();
        for collection in Collection::BOTH {
            let ids =
                rows.iter().filter(|(of, _)| *of == collection).flat_map(|(_, row)| row.ids());
            let ids = Vec::from_iter(ids);
            parts.add(self.find_by_id(collection, ids, doc! { "value": 1 }).await?);
        }
        Ok(parts)
    }

    async fn find_by_id(
        &self,
        collection: Collection,
        ids: Vec<String>,
        projection: Document,
    ) -> Result<Vec<Document>, Failure> {
        let mut documents = Vec::new();
        for ids in ids.chunks(IDS_A_QUERY) {
            let mut find =
                self.find(collection, doc! { "_id": { "$in": ids } }, projection.clone());
            find.insert("batchSize", ids.len() as i64 + 1);
            documents.append(&mut self.query(find, |_| false).await?);
        }
        Ok(documents)
    }

    async fn query(
        &self,
        mut find: Document,
        is_enough: impl FnMut(&Document) -> bool,
    ) -> Result<Vec<Document>, Failure> {
        match &self.source {
            Source::Transaction(session) => {
                self.store.collect(find, &mut *session.lock().await, is_enough).await
            }
            Source::Time(time) => {
                find.insert("readConcern", doc! { "level": "snapshot", "atClusterTime": time });
                let session =
                    self.store.database.client().start_session().causal_consistency(false);
                self.store.collect(find, &mut session.await?, is_enough).await
            }
        }
    }

    fn find(&self, collection: Collection, filter: Document, projection: Document) -> Document {
        doc! {
            "find": self.store.name_of(collection),
            "filter": filter,
            "projection": projection,
            "maxTimeMS": self.limit_ms,
        }
    }
}
