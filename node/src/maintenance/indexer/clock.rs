//! Reading and advancing the cluster's [`Clock`], which gives each record an age and each key its deadline.
//!
//! # Invariants
//!
//! 1. A node's time is the time in the row, plus what its monotonic clock has counted since it first saw
//!    that row. It saw the row after the row was written, so no node's time runs ahead of the writer's.
//! 2. A reading is taken after its checkpoint was in the log.
//! 3. A deadline counts from a time after its commit, and that time is stored in the same write as the deadline.
//!
//! So this clock never overstates an age. Data may expire late, but never early.

use std::time::Duration;

use ordino_format::{Clock, Reading, Version};
use tokio::time::Instant;

/// The most readings in the row. A record expires up to about a twentieth of the period late.
const READINGS: usize = 64;

/// What the indexer knows about the time.
#[derive(Default)]
pub(super) struct Timer {
    /// The clock row as this node last read or wrote it, and a local instant by which the row's time had been
    /// reached.
    row: Option<(Clock, Instant)>,
    /// No key has an earlier deadline than this. `None` if no key has a deadline.
    pub(super) earliest_ms: Option<u64>,
}

impl Timer {
    /// Whether some key's deadline may have passed.
    pub(super) fn is_due(&self) -> bool {
        let now = self.row.as_ref().map(|(row, since)| row.now.saturating_add(since.elapsed()));
        self.earliest_ms
            .is_some_and(|earliest| now.is_none_or(|now| Duration::from_millis(earliest) <= now))
    }

    /// Returns `stored`, which has just been read, with its time advanced to now. Also returns the current
    /// instant. `seen_at` is an instant at which the row had already been stored.
    pub(super) fn advance(&mut self, stored: &Clock, seen_at: Instant) -> (Clock, Instant) {
        let now = Instant::now();
        self.row.take_if(|(known, _)| known != stored);
        let (_, since) = self.row.get_or_insert_with(|| (stored.clone(), seen_at));
        (Clock { now: stored.now.saturating_add(now - *since), ..stored.clone() }, now)
    }

    /// Notes that `row`, whose time was taken at `instant`, has been stored.
    pub(super) fn stored(&mut self, row: Clock, instant: Instant) {
        self.row = Some((row, instant));
    }
}

/// Starts the age of the records up to `checkpoint`, and drops the readings that are no longer needed.
pub(super) fn take_reading(clock: &mut Clock, horizon: Version, checkpoint: Version) {
    let readings = &mut clock.readings;
    readings.retain(|reading| horizon < reading.version && reading.version <= checkpoint);
    if readings.last().map_or(horizon, |last| last.version) < checkpoint {
        readings.push(Reading { version: checkpoint, time: clock.now });
    }
    if readings.len() > READINGS {
        // The records of a dropped reading take the age of the next one, which only makes them younger.
        let gap_without =
            |index: &usize| readings[index + 1].time.saturating_sub(readings[index - 1].time);
        let least_needed = (1..readings.len() - 1).min_by_key(gap_without);
        least_needed.map(|index| readings.remove(index));
    }
}

/// The newest version that is at least `period` old.
pub(super) fn expired(clock: &Clock, period: Duration) -> Option<Version> {
    let is_old = |reading: &&Reading| clock.now.saturating_sub(reading.time) >= period;
    clock.readings.iter().take_while(is_old).last().map(|reading| reading.version)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_commit_each_second_expires_a_little_late_and_never_early() {
        let (mut clock, mut horizon, period) = (Clock::default(), Version(0), 3600);
        for second in 1..5 * period {
            clock.now = Duration::from_secs(second);
            take_reading(&mut clock, horizon, Version(second));
            horizon = expired(&clock, Duration::from_secs(period)).unwrap_or(horizon);
            assert!(clock.readings.len() <= READINGS);
            assert!(horizon.0 <= second.saturating_sub(period), "early at {second}");
            assert!(second - horizon.0 <= period + period / 20, "late at {second}");
        }
    }
}
