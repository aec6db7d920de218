//! Finding a version that a caller names, and checking that it belongs to the log that this node follows.

use std::sync::Arc;

use ordino_format::{Batch, Index, Point, Stamp, Version};
use ordino_repository::Read;

use crate::error::{Error, ErrorKind, Result};
use crate::replica::Replica;
use crate::replica::follower::{Follower, Synced};
use crate::replica::past::missing;
use crate::store::{StoreReader, check_retained};

/// The point at `version`. The version must be between the horizon and the end of the log. If `stamp` is
/// given, the point must have that stamp.
pub(crate) async fn retained_point(
    follower: &Follower,
    version: Version,
    stamp: Option<Stamp>,
) -> Result<(Arc<Replica>, Point)> {
    let Synced { replica, index } = follower.sync().await?;
    if version > replica.end().version {
        return Err(past_the_end(version, &replica));
    }
    check_retained(&index, version)?;
    match point_at(StoreReader::new(follower, &replica), version).await? {
        point if stamp.is_none_or(|stamp| stamp == point.stamp) => Ok((replica, point)),
        _ => Err(stamp_mismatch(version)),
    }
}

/// The point at `version`. The replica must have reached that version.
pub(crate) async fn point_at(stored: StoreReader<'_>, version: Version) -> Result<Point> {
    if let Some(point) = stored.replica.point(version) {
        return Ok(point);
    }
    let (index, batch) = batch_from(stored, version).await?;
    if let Some(batch) = batch {
        let mut points = batch.decode()?.into_iter().map(|(point, ..)| point).chain([batch.after]);
        if let Some(point) = points.find(|point| point.version == version) {
            return Ok(point);
        }
    }
    check_retained(&index, version).and(Err(missing("log row", version)))
}

/// The batch that holds the record at `version`, or `None` if the record is no longer in the log.
pub(crate) async fn batch_holding(
    stored: StoreReader<'_>,
    version: Version,
) -> Result<Option<Batch>> {
    let (_, batch) = batch_from(stored, version).await?;
    Ok(batch.filter(|batch| batch.after.version < version))
}

/// The first batch that ends at or after `version`.
async fn batch_from(stored: StoreReader<'_>, version: Version) -> Result<(Index, Option<Batch>)> {
    let scan = Batch::scan_after(Version(version.0.saturating_sub(1)), 1);
    let (index, view) = stored.read(Read::default().scan(scan)).await?;
    let row = view.pages.first().and_then(|page| page.rows.first());
    Ok((index, row.map(Batch::from_scanned).transpose()?))
}

pub(crate) fn past_the_end(version: Version, replica: &Replica) -> Error {
    let end = replica.end().version;
    ErrorKind::OutOfRange
        .because(format_args!("version {version} is past the end of the log, which is at {end}"))
}

pub(crate) fn stamp_mismatch(version: Version) -> Error {
    ErrorKind::OutOfRange.because(format_args!(
        "version {version} has another stamp: the repository has gone back in time since"
    ))
}
