//! Answering a read from one snapshot.
//!
//! The first queries fetch small values, and only the sizes of large values. That shows where the budget runs out.
//! Further queries then fetch the large values that are within the budget.

use std::collections::HashMap;
use std::time::Duration;

use bytes::Bytes;
use futures::future::try_join_all;
use futures::{TryStreamExt, try_join};
use mongodb::bson::{Document, Timestamp, doc};
use tokio::time::{Instant, sleep, timeout_at};

use super::MongoDb;
use super::documents::{Collection, Parts, Row, id_of, range_of, with_value_if};
use super::failure::Failure;
use crate::reconnect::call_timeout;
use crate::{Error, Read, Scan, View};

/// The most `_id`s in one query. With the longest keys, that is half of the 16 MiB that a command may have.
pub(super) const IDS_A_QUERY: usize = 2000;
/// A value of up to this size is always fetched by the first query.
const SMALL_BYTES: usize = 4096;
/// The most rows in one batch of a scan.
const BATCH_ROWS: u32 = 2048;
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
        let attempt = async || Snapshot::take(self, limit).await?.answer(read).await;
        while let Ok(result) = timeout_at(deadline, attempt()).await {
            match result {
                Err(failure) if failure.may_pass() => error = failure.error,
                result => return result.map_err(|failure| failure.error),
            }
            sleep(RETRY_PAUSE).await;
        }
        Err(error)
    }
}

struct Snapshot<'a> {
    store: &'a MongoDb,
    time: Timestamp,
    /// After this long the server stops a query, which the caller has given up on by then.
    limit_ms: i64,
}

impl<'a> Snapshot<'a> {
    /// A snapshot that has every write that was acknowledged, or seen by a read, before this call.
    async fn take(store: &'a MongoDb, limit: Duration) -> Result<Self, Failure> {
        let limit_ms = limit.as_millis() as i64;
        let find = doc! {
            "find": store.name_of(Collection::Control),
            "filter": { "_id": "" },
            "singleBatch": true,
            "readConcern": { "level": "linearizable" },
            "maxTimeMS": limit_ms,
        };
        let time = store.database.run_command(find).await?.get_timestamp("operationTime");
        let time =
            time.map_err(|_| Error::misconfigured("MongoDB: an answer has no cluster time"))?;
        Ok(Self { store, time, limit_ms })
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
        let mut cursor = self.store.database.run_cursor_command(find).await?;
        let (mut rows, mut bytes) = (Vec::new(), 0);
        while bytes < budget
            && let Some(document) = cursor.try_next().await?
        {
            let row = Row::decode(document)?;
            bytes += row.size;
            rows.push(row);
        }
        Ok(rows)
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
            let cursor = self.store.database.run_cursor_command(find).await?;
            documents.append(&mut cursor.try_collect().await?);
        }
        Ok(documents)
    }

    fn find(&self, collection: Collection, filter: Document, projection: Document) -> Document {
        doc! {
            "find": self.store.name_of(collection),
            "filter": filter,
            "projection": projection,
            "readConcern": { "level": "snapshot", "atClusterTime": self.time },
            "maxTimeMS": self.limit_ms,
        }
    }
}
