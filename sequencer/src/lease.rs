//! The length of the lease, which is the right to append to the log, and noticing that a lease has run out.

use std::time::Duration;

use ordino_format::{Error, Head};
use ordino_repository::Repository;
use tokio::time::Instant;

/// A slow store lengthens the lease only up to this.
const LONGEST_EXTENDED: Duration = Duration::from_secs(15);

/// The setting for how long the lease's holder may leave the head unchanged before another process takes over.
#[derive(Clone, Copy, Debug)]
pub struct LeaseLength(Duration);

impl LeaseLength {
    /// The length if none is set.
    pub const DEFAULT: Duration = Duration::from_millis(1200);

    /// Checks a setting.
    pub fn new(length: Duration) -> Result<Self, &'static str> {
        let allowed = Duration::from_millis(300)..=Duration::from_secs(60);
        allowed
            .contains(&length)
            .then_some(Self(length))
            .ok_or("the lease must be from 300ms to 1m")
    }

    /// How often an idle leader renews the lease and sends a heartbeat.
    pub(crate) fn beat(self) -> Duration {
        self.0.min(Self::DEFAULT) / 6
    }
}

impl Default for LeaseLength {
    fn default() -> Self {
        Self(Self::DEFAULT)
    }
}

/// How long this process's latest writes of the head took. A lease that is shorter than a write would
/// run out while its holder is at work, and the lead would change hands again and again.
pub(crate) struct WriteTimes {
    pub(crate) setting: LeaseLength,
    latest: [Duration; 8],
}

impl WriteTimes {
    pub(crate) fn new(setting: LeaseLength) -> Self {
        Self { setting, latest: Default::default() }
    }

    /// The lease to ask for.
    pub(crate) fn lease(&self) -> Duration {
        let slowest = self.latest.iter().max().copied().unwrap_or_default();
        (3 * slowest).min(LONGEST_EXTENDED).max(self.setting.0)
    }

    /// Makes a write, and notes its time if it gets an answer.
    pub(crate) async fn time<T>(
        &mut self,
        write: impl Future<Output = Result<T, Error>>,
    ) -> Result<T, Error> {
        let (started, written) = (Instant::now(), write.await?);
        self.latest.rotate_right(1);
        self.latest[0] = started.elapsed();
        Ok(written)
    }
}

/// Detects when another process's lease has run out: two reads of the head, a whole lease apart, find the
/// same row. Only this process's own clock is used.
#[derive(Default)]
pub(crate) struct LeaseWatch(Option<(Head, Instant)>);

/// One read of the head.
pub(crate) struct Sighting {
    pub(crate) head: Head,
    /// When the read began.
    pub(crate) at: Instant,
    /// The head had been the same for at least this long by then.
    pub(crate) unchanged_for: Duration,
}

impl Sighting {
    pub(crate) fn lease(&self) -> Duration {
        Duration::from_millis(self.head.leader.as_ref().map_or(0, |leader| leader.lease_ms))
    }

    /// Whether the lease has no holder, or has run out.
    pub(crate) fn is_free(&self) -> bool {
        self.unchanged_for >= self.lease()
    }
}

impl LeaseWatch {
    pub(crate) async fn read(&mut self, repository: &dyn Repository) -> Result<Sighting, Error> {
        let at = Instant::now();
        let head = Head::read(repository).await?;
        self.0.take_if(|(watched, _)| *watched != head);
        let (_, since) = self.0.get_or_insert_with(|| (head.clone(), Instant::now()));
        Ok(Sighting { head, at, unchanged_for: at.saturating_duration_since(*since) })
    }
}
