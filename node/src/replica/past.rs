//! Reading the log up to the checkpoint, with the verdicts that the indexer stored.

use ordino_format::{Batch, Index, Point, Record, Row, Verdicts, Version, corrupt};
use ordino_repository::{Read, Space, View};

use crate::error::{Error, ErrorKind, Result};

/// The bytes of log asked of the repository at a time.
pub(crate) const PAGE_BYTES: u32 = 2 << 20;

/// A record at or below the checkpoint.
pub(crate) struct FoldedRecord {
    pub(crate) before: Point,
    pub(crate) point: Point,
    /// Where its batch ends.
    pub(crate) batch: Point,
    pub(crate) record: Record,
    /// Its encoded size.
    pub(crate) size: usize,
    pub(crate) committed: bool,
}

/// Asks for a page of the records after `version`. The index row must come from the same view.
pub(crate) fn past_read(version: Version, rows: u32) -> Read {
    let read = Read::default().scan(Verdicts::scan_after(version, rows));
    read.scan(Batch::scan_after(version, rows)).budget(PAGE_BYTES)
}

/// Like [`past_read`], but asks for no batch after the batch that holds `goal`. A later batch may be very
/// large.
pub(crate) fn past_read_until(version: Version, goal: Version, rows: u32) -> Read {
    let mut read = past_read(version, rows);
    read.scans[1].end = Some(goal.to_key().into());
    read.scan(Batch::scan_after(Version(goal.0.saturating_sub(1)), 1))
}

/// Decodes the answer to [`past_read`]. Returns at least one record if `version` is below the checkpoint.
/// `version` must not be below `index.trimmed`.
pub(crate) fn decode_past(
    version: Version,
    index: &Index,
    view: &View,
) -> Result<Vec<FoldedRecord>> {
    let rows = |page: usize| view.pages.get(page).into_iter().flat_map(|page| &page.rows);
    let verdicts =
        rows(0).map(|(key, row)| Verdicts::from_row(&Space::Verdicts.key(key.clone()), row));
    let verdicts = verdicts.collect::<Result<Vec<_>, _>>()?;
    let mut records: Vec<FoldedRecord> = Vec::new();
    let mut next = version.next();

    'page: for row in rows(1).chain(rows(2)) {
        let batch = Batch::from_scanned(row)?;
        let mut before = batch.after;
        for (point, mut record, size) in batch.decode()? {
            let before = std::mem::replace(&mut before, point);
            if point.version < next {
                continue;
            }
            let holder = verdicts.get(verdicts.partition_point(|row| row.end < point.version));
            let chained =
                point.version == next && records.last().is_none_or(|last| last.point == before);
            // A gap is either the end of the page or corruption. If it is corruption, the next page starts
            // here and reports it.
            let Some(committed) =
                holder.and_then(|row| row.committed(point.version)).filter(|_| chained)
            else {
                break 'page;
            };
            if let Record::Request(request) = &mut record
                && let Some(row) = holder.filter(|_| committed && !request.deferred.is_empty())
                && !request.settle(point, row.counts_of(point.version))
            {
                return Err(corrupt(&row.key(), "lacks the results of a commit's counters").into());
            }
            records.push(FoldedRecord { before, point, batch: batch.end, record, size, committed });
            next = next.next();
        }
    }
    if records.is_empty() && version < index.checkpoint.version {
        return Err(missing("log row or the verdicts row", next));
    }
    Ok(records)
}

pub(crate) fn missing(row: &str, version: Version) -> Error {
    ErrorKind::Corrupt
        .because(format_args!("the repository lacks the {row} that holds version {version}"))
}
