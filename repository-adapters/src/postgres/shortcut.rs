//! The fast path for a write whose rows are in the state that Ordino's writes usually expect.
//!
//! The general function locks every row first, present or not, and so looks most rows up twice. The
//! shortcut runs one statement for each row, which assumes that the row is in the expected state. If
//! any row is not, the whole shortcut is undone, and the write uses the general function.
//!
//! Success means that each statement has locked every row of its run, in key order, until the commit.
//! So the shortcut uses the same two-phase locking as the general function, and both can run
//! concurrently.

use std::collections::BTreeMap;

use super::arrays::Columns;
use crate::{Condition, Key, Space, Write};

#[derive(Clone, Copy, PartialEq)]
enum Verb<'a> {
    /// Puts a row that is expected to be new.
    Insert,
    Upsert,
    /// Puts a row that must have this value.
    Swap(&'a [u8]),
    /// Deletes a row that must have this value.
    Take(&'a [u8]),
    /// Leaves alone a row that must exist.
    Lock,
    /// Deletes a row that is expected to exist.
    Delete,
}

/// The arguments of the function in `shortcut.sql`.
#[derive(Default)]
pub(super) struct Shortcut<'a> {
    pub(super) verbs: Vec<&'static str>,
    pub(super) ends: Vec<i32>,
    pub(super) must_equal: Vec<Option<&'a [u8]>>,
    pub(super) rows: Columns<'a>,
}

impl<'a> Shortcut<'a> {
    /// A run is a series of adjacent rows with the same verb. With more runs than this, the general
    /// function is quicker.
    const RUNS: usize = 16;

    /// `None` if `write` has a guard that no verb covers, or has too many runs.
    pub(super) fn of(write: &'a Write) -> Option<Self> {
        let mut rows: BTreeMap<&Key, _> = BTreeMap::new();
        for (key, value) in &write.changes {
            let verb = match (value, key.space) {
                (None, _) => Verb::Delete,
                (Some(_), Space::Meta | Space::Current) => Verb::Upsert,
                (Some(_), _) => Verb::Insert,
            };
            rows.insert(key, (verb, value.as_deref()));
        }
        for guard in &write.guards {
            let row = match (&guard.condition, rows.get(&guard.key)) {
                (Condition::Exists, None | Some((Verb::Lock, _))) => (Verb::Lock, None),
                (Condition::Equals(old), Some((Verb::Upsert, new))) => (Verb::Swap(old), *new),
                (Condition::Equals(old), Some((Verb::Delete, _))) => (Verb::Take(old), None),
                _ => return None,
            };
            rows.insert(&guard.key, row);
        }

        let verbs: Vec<_> = rows.values().map(|(verb, _)| *verb).collect();
        let rows = Columns::of(rows.into_iter().map(|(key, (_, value))| (key, value)));
        let mut shortcut = Self { rows, ..Self::default() };
        for run in verbs.chunk_by(|a, b| a == b && !matches!(a, Verb::Swap(_) | Verb::Take(_))) {
            let (verb, must_equal) = match run[0] {
                Verb::Insert => ("insert", None),
                Verb::Upsert => ("upsert", None),
                Verb::Swap(old) => ("swap", Some(old)),
                Verb::Take(old) => ("take", Some(old)),
                Verb::Lock => ("lock", None),
                Verb::Delete => ("delete", None),
            };
            shortcut.verbs.push(verb);
            shortcut.must_equal.push(must_equal);
            shortcut.ends.push(shortcut.ends.last().unwrap_or(&0) + i32::try_from(run.len()).ok()?);
        }
        (shortcut.verbs.len() <= Self::RUNS).then_some(shortcut)
    }
}
