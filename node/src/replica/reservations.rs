//! The reservations that this node has heard of, and honours.

use std::collections::BTreeMap;
use std::time::Duration;

use bytes::Bytes;
use ordino_format::{CommitId, Fingerprint, Record, Request, Reservation};
use parking_lot::Mutex;
use tokio::time::Instant;

/// The longest that a reservation is honoured, whatever it asks for.
pub(crate) const LONGEST_LEASE: Duration = Duration::from_secs(5);
/// The most reservations that are honoured at a time. Each may hold 128 KiB of fingerprints.
const HOLDERS: usize = 256;

/// The reservations by holder, each with its expiry time.
#[derive(Default)]
pub(crate) struct Reservations(Mutex<BTreeMap<u64, (Reservation, Instant)>>);

impl Reservations {
    /// Takes note of the next record of the log. A reservation starts with its own record, and ends
    /// with its holder's commit.
    pub(crate) fn follow(&self, record: &Record, is_commit: bool) {
        match record {
            Record::Reserve(reservation) => self.add(reservation.clone()),
            Record::Request(Request { releases: Some(holder), .. }) if is_commit => {
                drop(self.0.lock().remove(holder))
            }
            Record::Request(_) | Record::Cancel(_) | Record::Upgrade(_) => {}
        }
    }

    fn add(&self, reservation: Reservation) {
        let (mut held, now) = (self.0.lock(), Instant::now());
        held.retain(|holder, (_, until)| *until > now && *holder != reservation.holder);
        if held.len() < HOLDERS {
            let lease = Duration::from_millis(reservation.lease_ms.into()).min(LONGEST_LEASE);
            held.insert(reservation.holder, (reservation, now + lease));
        }
    }

    /// The attempt that made the reservation that `holder` has now.
    pub(crate) fn held_by(&self, holder: u64) -> Option<CommitId> {
        let held = self.0.lock();
        held.get(&holder).filter(|(_, until)| *until > Instant::now()).map(|(it, _)| it.id)
    }

    /// If a commit by `holder` that writes `keys` should wait for reservations, returns the time at which
    /// the first of them expires.
    pub(crate) fn blocked_until(
        &self,
        keys: &[(Bytes, Fingerprint)],
        holder: Option<u64>,
    ) -> Option<Instant> {
        let mut held = self.0.lock();
        if held.is_empty() {
            return None;
        }
        let now = Instant::now();
        held.retain(|_, (_, until)| *until > now);
        let rank = |reservation: &Reservation| (reservation.since, reservation.holder);
        let own = holder.and_then(|holder| held.get(&holder)).map(|(own, _)| rank(own));
        let ahead = held.values().filter(|(other, _)| own.is_none_or(|own| rank(other) < own));
        ahead
            .filter(|(other, _)| keys.iter().any(|(key, print)| other.keys.matches(key, *print)))
            .map(|(_, until)| *until)
            .min()
    }
}
