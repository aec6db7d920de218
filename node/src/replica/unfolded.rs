//! Finding writes in the commits that the indexer has yet to fold. A read of the past needs these, because the
//! cache keeps only the versions that some transaction is reading.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;
use ordino_format::{KeyRange, KeyWrite, Request, Version, Versioned, WrittenValue};

use crate::replica::cache::entry::Place;
use crate::replica::window::Logged;

/// The records from the checkpoint up to some version, oldest first.
pub(crate) struct Unfolded(pub(crate) Vec<Arc<Logged>>);

/// What a commit wrote to a key.
pub(crate) enum Written {
    Known(Versioned),
    /// The value did not travel in the request.
    InWriteSet(Place),
}

impl Written {
    fn new(version: Version, request: &Request, write: &KeyWrite) -> Self {
        match &write.value {
            WrittenValue::Deleted => Self::Known(Versioned::new(version, None)),
            WrittenValue::Inline(value) => {
                Self::Known(Versioned::new(version, Some(value.clone())))
            }
            &WrittenValue::Stored { piece } => {
                Self::InWriteSet(Place { id: request.id, piece, version })
            }
        }
    }
}

impl Unfolded {
    fn commits(&self) -> impl DoubleEndedIterator<Item = (Version, &Request)> {
        self.0.iter().filter_map(|record| Some((record.point.version, record.commit()?)))
    }

    /// The last write to the tagged `key`, up to `version`.
    pub(crate) fn last_write(&self, key: &[u8], version: Version) -> Option<Written> {
        let mut commits = self.commits().rev().skip_while(|(at, _)| *at > version);
        commits.find_map(|(at, request)| Some(Written::new(at, request, request.write_to(key)?)))
    }

    /// The first `limit` keys of a range that have been written, each with its last write.
    pub(crate) fn within(
        &self,
        range: &KeyRange,
        reverse: bool,
        limit: usize,
    ) -> BTreeMap<Bytes, Written> {
        let mut found = BTreeMap::new();
        for (version, request) in self.commits() {
            let place = |bound| request.writes.partition_point(|write| write.key < bound);
            let writes =
                request.writes.get(place(&range.start)..place(&range.end)).unwrap_or_default();
            let skipped = if reverse { writes.len().saturating_sub(limit) } else { 0 };
            for write in writes.iter().skip(skipped).take(limit) {
                found.insert(write.key.clone(), Written::new(version, request, write));
                if found.len() > limit {
                    _ = if reverse { found.pop_first() } else { found.pop_last() };
                }
            }
        }
        found
    }
}
