//! Reads and guards on one ordered map, whose keys are a space's id and then a row's key.

use std::collections::BTreeMap;
use std::ops::Range;

use bytes::Bytes;

use crate::{Error, Key, Page, Read, Scan, View, Write, Written};

pub(crate) type Changes = BTreeMap<Vec<u8>, Option<Bytes>>;
pub(crate) type Rows<'a> = Box<dyn Iterator<Item = Result<(Bytes, Bytes), Error>> + 'a>;

/// A map that does not change while it is read.
pub(crate) trait State {
    fn get(&self, key: &[u8]) -> Result<Option<Bytes>, Error>;

    /// `range` is not empty.
    fn scan(&self, range: Range<Vec<u8>>, reverse: bool) -> Rows<'_>;
}

fn flat(key: &Key) -> Vec<u8> {
    [&[key.space.id()], &key.bytes[..]].concat()
}

fn flat_range(scan: &Scan) -> Range<Vec<u8>> {
    let bound = |bytes: &Bytes| flat(&scan.space.key(bytes.clone()));
    bound(&scan.start)..scan.end.as_ref().map_or_else(|| vec![scan.space.id() + 1], bound)
}

pub(crate) fn answer(state: &impl State, read: &Read) -> Result<View, Error> {
    let (mut view, mut left) = (View::default(), read.budget as usize);
    for key in &read.gets {
        if left == 0 {
            break;
        }
        let value = state.get(&flat(key))?;
        left = left.saturating_sub(value.as_ref().map_or(0, Bytes::len));
        view.values.push(value);
    }
    for scan in &read.scans {
        let range = flat_range(scan);
        let mut rows = (!range.is_empty()).then(|| state.scan(range, scan.reverse));
        let mut page = Page::default();
        loop {
            page.more = left == 0 || page.rows.len() >= scan.limit as usize;
            let Some(row) = rows.as_mut().filter(|_| !page.more).and_then(Iterator::next) else {
                break;
            };
            let (key, value) = row?;
            left = left.saturating_sub(value.len());
            page.rows.push((key.slice(1..), value));
        }
        view.pages.push(page);
    }
    Ok(view)
}

/// Adds `write` to `staged`, if its guards hold on `state` with `staged` laid over it.
pub(crate) fn stage(
    state: &impl State,
    staged: &mut Changes,
    write: Write,
) -> Result<Written, Error> {
    let mut failed = Vec::new();
    for (index, guard) in write.guards.iter().enumerate() {
        let key = flat(&guard.key);
        let value = staged.get(&key).cloned().map_or_else(|| state.get(&key), Ok)?;
        if !guard.condition.holds(value.as_deref()) {
            failed.push(index);
        }
    }
    if failed.is_empty() {
        staged.extend(write.changes.into_iter().map(|(key, value)| (flat(&key), value)));
    }
    Ok(Written::unless(failed))
}
