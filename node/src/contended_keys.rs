//! Which keys have caused the most conflicts lately, counted in fixed memory.

use std::collections::BTreeMap;
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::time::Instant;

/// A conflict is remembered for at least one such period, and at most two.
const PERIOD: Duration = Duration::from_secs(30);
/// The keys that are counted in a period. A key that causes more than one in this many conflicts is never missed.
const COUNTERS: usize = 64;
/// A key is cut to this length.
const KEY_BYTES: usize = 200;

type Counts = BTreeMap<Bytes, u64>;

pub(crate) struct ContendedKeys(Mutex<Periods>);

struct Periods {
    started: Instant,
    current: Counts,
    previous: Counts,
}

impl Periods {
    fn advance(&mut self) -> &mut Self {
        let elapsed = self.started.elapsed();
        if elapsed >= 2 * PERIOD {
            *self = Self::new();
        } else if elapsed >= PERIOD {
            self.previous = std::mem::take(&mut self.current);
            self.started += PERIOD;
        }
        self
    }

    fn new() -> Self {
        Self { started: Instant::now(), current: Counts::new(), previous: Counts::new() }
    }
}

impl ContendedKeys {
    pub(crate) fn new() -> Self {
        Self(Mutex::new(Periods::new()))
    }

    /// This is the algorithm of Misra and Gries, so a count may be too low, but is never too high.
    pub(crate) fn note_conflict(&self, key: &[u8]) {
        let (key, mut periods) = (&key[..key.len().min(KEY_BYTES)], self.0.lock());
        let counts = &mut periods.advance().current;
        if let Some(count) = counts.get_mut(key) {
            *count += 1;
        } else if counts.len() < COUNTERS {
            counts.insert(Bytes::copy_from_slice(key), 1);
        } else {
            counts.values_mut().for_each(|count| *count -= 1);
            counts.retain(|_, count| *count > 0);
        }
    }

    pub(crate) fn top(&self, count: usize) -> Vec<(Bytes, u64)> {
        let mut periods = self.0.lock();
        let Periods { current, previous, .. } = periods.advance();
        most_contended(current.iter().chain(&*previous), count)
    }
}

/// Adds up the counts of each key, and returns the `count` keys with the highest sums.
pub(crate) fn most_contended<'a>(
    counts: impl Iterator<Item = (&'a Bytes, &'a u64)>,
    count: usize,
) -> Vec<(Bytes, u64)> {
    let mut sums = Counts::new();
    for (key, conflicts) in counts {
        let sum = sums.entry(key.clone()).or_default();
        *sum = sum.saturating_add(*conflicts);
    }
    let mut keys = Vec::from_iter(sums);
    keys.sort_by_key(|(_, conflicts)| std::cmp::Reverse(*conflicts));
    keys.truncate(count);
    keys
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_hot_key_stands_out_from_many_others_until_it_cools() {
        let keys = ContendedKeys::new();
        for number in 0..10_000u32 {
            keys.note_conflict(&number.to_be_bytes());
            if number % 10 == 0 {
                keys.note_conflict(b"hot");
            }
        }
        tokio::time::advance(PERIOD).await;
        let (key, conflicts) = keys.top(1).remove(0);
        assert!(key == "hot" && (1000 - 11_000 / 64..=1000).contains(&conflicts), "{conflicts}");
        tokio::time::advance(PERIOD).await;
        assert_eq!(keys.top(1), []);
    }
}
