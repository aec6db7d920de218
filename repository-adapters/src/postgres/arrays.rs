//! Rows and scans, as the arrays that the SQL functions take.

use crate::{Key, Scan};

/// Above every key, for a scan with no end.
static NO_END: [u8; Key::MAX_BYTES + 1] = [0xff; _];

/// Rows, as the arrays that `unnest` turns back into rows.
#[derive(Default)]
pub(super) struct Columns<'a> {
    pub(super) spaces: Vec<i16>,
    pub(super) keys: Vec<&'a [u8]>,
    pub(super) values: Vec<Option<&'a [u8]>>,
}

impl<'a> Columns<'a> {
    pub(super) fn of(rows: impl IntoIterator<Item = (&'a Key, Option<&'a [u8]>)>) -> Self {
        let mut columns = Self::default();
        for (key, value) in rows {
            columns.spaces.push(key.space.id().into());
            columns.keys.push(&key.bytes);
            columns.values.push(value);
        }
        columns
    }
}

/// Scans, as one array for each of their fields.
#[derive(Default)]
pub(super) struct Ranges<'a> {
    pub(super) spaces: Vec<i16>,
    pub(super) starts: Vec<&'a [u8]>,
    pub(super) ends: Vec<&'a [u8]>,
    pub(super) reverses: Vec<bool>,
    pub(super) limits: Vec<i64>,
}

impl<'a> Ranges<'a> {
    pub(super) fn of(scans: impl IntoIterator<Item = &'a Scan>) -> Self {
        let mut ranges = Self::default();
        for scan in scans {
            ranges.spaces.push(scan.space.id().into());
            ranges.starts.push(&scan.start);
            ranges.ends.push(scan.end.as_deref().unwrap_or(&NO_END));
            ranges.reverses.push(scan.reverse);
            ranges.limits.push(scan.limit.into());
        }
        ranges
    }
}
