//! This node's commits that are *in flight*, that is, on their way to the log. A commit that has read a key
//! that an in-flight commit writes would only reach the log second and lose. So it waits for the outcome of
//! the in-flight commit instead.
//!
//! A commit waits only before it is in flight itself, so no two can wait for each other.

use std::collections::BTreeMap;
use std::collections::hash_map::Entry;
use std::sync::Arc;

use bytes::Bytes;
use ordino_format::Fingerprint;
use ordino_format::verdict::KeySet;
use parking_lot::Mutex;
use smallvec::SmallVec;
use tokio_util::sync::CancellationToken;

use crate::commit::conflict_set::Conflicts;
use crate::error::Result;

/// The keys that a commit writes.
type Keys = Arc<[(Bytes, Fingerprint)]>;

#[derive(Default)]
pub(crate) struct Flights(Mutex<Table>);

#[derive(Default)]
struct Table {
    departures: u64,
    /// The in-flight commits, by sequence number. Most are never waited for, and so never get a token.
    flights: BTreeMap<u64, (Keys, Option<CancellationToken>)>,
    writers: foldhash::HashMap<Fingerprint, SmallVec<[u64; 2]>>,
}

impl Flights {
    /// Registers a commit as in flight. If an in-flight commit writes a key in `conflicts`, returns instead
    /// a token that is cancelled when that commit ends.
    pub(crate) fn enter(
        &self,
        keys: &Keys,
        conflicts: &Conflicts,
    ) -> Result<InFlight<'_>, CancellationToken> {
        let table = &mut *self.0.lock();
        let ahead = table.writer_of(conflicts).and_then(|number| table.flights.get_mut(&number));
        if let Some((_, ended)) = ahead {
            return Err(ended.get_or_insert_default().clone());
        }
        table.departures += 1;
        let number = table.departures;
        keys.iter().for_each(|(_, key)| table.writers.entry(*key).or_default().push(number));
        table.flights.insert(number, (Arc::clone(keys), None));
        Ok(InFlight { flights: self, number })
    }
}

impl Table {
    fn writer_of(&self, conflicts: &Conflicts) -> Option<u64> {
        // Iterate over the conflict set or over the in-flight writes, whichever is smaller.
        if let Some(mut keys) =
            conflicts.only_keys().filter(|_| conflicts.size() < self.writers.len())
        {
            return keys.find_map(|key| self.writers.get(&key)?.first().copied());
        }
        let is_in_the_way =
            |keys: &Keys| keys.iter().any(|(key, print)| conflicts.holds(key, *print));
        self.flights.iter().find(|(_, (keys, _))| is_in_the_way(keys)).map(|(number, _)| *number)
    }
}

/// A commit's place among the [`Flights`].
pub(crate) struct InFlight<'a> {
    flights: &'a Flights,
    number: u64,
}

impl Drop for InFlight<'_> {
    fn drop(&mut self) {
        let mut table = self.flights.0.lock();
        let Some((keys, ended)) = table.flights.remove(&self.number) else { return };
        for (_, key) in keys.iter() {
            if let Entry::Occupied(mut writers) = table.writers.entry(*key) {
                writers.get_mut().retain(|number| *number != self.number);
                if writers.get().is_empty() {
                    writers.remove();
                }
            }
        }
        drop(table);
        ended.inspect(CancellationToken::cancel);
    }
}
