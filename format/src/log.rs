//! The rows of the log.

use bytes::Bytes;
use ordino_repository::{Key, Scan, Space};
use serde::{Deserialize, Serialize};

use crate::Error;
use crate::{Point, Record, Row, Version, corrupt};

/// The records of one append.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Batch {
    /// The log's last point before this batch.
    pub after: Point,
    /// The point of this batch's last record.
    pub end: Point,
    /// The sequencer's clock, in milliseconds since 1970.
    pub time_ms: u64,
    /// Encoded [`Record`]s.
    pub records: Vec<Bytes>,
}

impl Row for Batch {}

impl Batch {
    /// Chains `records` on to the log at `after`.
    pub fn new(after: Point, time_ms: u64, records: Vec<Bytes>) -> Self {
        let end = records.iter().fold(after, |point, record| point.after(record));
        Self { after, end, time_ms, records }
    }

    /// The key of the batch that ends at `end`. With the stamp in the key, a guard that the row
    /// exists is a guard on the whole history up to there.
    pub fn key(end: Point) -> Key {
        Space::Log.key([end.version.0.to_be_bytes(), end.stamp.0.to_be_bytes()].concat())
    }

    /// Finds the batches that hold the records after `version`.
    pub fn scan_after(version: Version, limit: u32) -> Scan {
        Space::Log.scan(limit).from(version.next().to_key())
    }

    /// Decodes a row that `scan_after` found.
    pub fn from_scanned((key, row): &(Bytes, Bytes)) -> Result<Self, Error> {
        Self::from_row(&Space::Log.key(key.clone()), row)
    }

    /// Checks the hash chain, and returns each record with its point and its encoded size.
    pub fn decode(&self) -> Result<Vec<(Point, Record, usize)>, Error> {
        let damaged = |problem| corrupt(&Self::key(self.end), problem);
        let mut point = self.after;
        let records = self.records.iter().map(|bytes| {
            point = point.after(bytes);
            Record::decode(bytes).map(|record| (point, record, bytes.len()))
        });
        let records: Option<Vec<_>> = records.collect();
        let records = records.ok_or_else(|| damaged("holds a record that cannot be decoded"))?;
        if records.is_empty() || point != self.end {
            return Err(damaged("breaks the hash chain"));
        }
        Ok(records)
    }
}
