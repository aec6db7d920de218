//! When a commit goes ahead: not while it would lose to one in flight, or doom one that is starving.

use std::time::Duration;

use ordino_sequencer::format::Record;
use tokio::time::{Instant, timeout, timeout_at};

use super::{Commit, Ticket};
use crate::Result;

/// How long a loser waits to see its reservation in the log. Without it the next attempt would start
/// too early to be protected.
const ANNOUNCING: Duration = Duration::from_millis(250);

impl Commit<'_> {
    /// Returns with the commit among the flights.
    pub(super) async fn take_turn(&mut self, ticket: &Ticket<'_>) -> Result<()> {
        let replica = self.replica;
        loop {
            let progress = replica.progress();
            let reserved = replica.reservations.in_the_way(&self.keys, self.attempt.holder);
            if let Some(until) = reserved.filter(|_| Instant::now() < self.patient_until) {
                // Or the holder would wait for us.
                self.flight = None;
                let _ = timeout_at(until.min(self.patient_until), progress).await;
            } else if self.flight.is_some() {
                return Ok(());
            } else {
                match replica.flights.enter(&self.keys, self.validator.conflicts()) {
                    Ok(flight) => self.flight = Some(flight),
                    Err(ahead) => ahead.cancelled().await,
                }
            }
            // Also on entering: the one in its way may have ended just before.
            self.validate(ticket)?;
        }
    }

    /// Counts a conflict, and reserves if that makes too many.
    pub(super) async fn note_loss(&self) {
        let (shared, replica, attempt) = (self.shared, self.replica, self.attempt);
        let reservation = (shared.starvation.lost(attempt) && shared.link.is_up())
            .then(|| shared.starvation.reservation(attempt, self.validator.conflicts()));
        let Some(reservation) = reservation.flatten() else { return };
        let holder = reservation.holder;
        shared.link.try_push(Record::Reserve(reservation).encode());
        let announced = async {
            while let progress = replica.progress()
                && replica.reservations.held_by(holder) != Some(attempt.id)
            {
                progress.await;
            }
        };
        let _ = timeout(ANNOUNCING, announced).await;
    }
}
