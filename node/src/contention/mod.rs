//! Keeping transactions from wasting work on each other, and from starving.
//!
//! All of it is advice to origins about when to send a request. Verdicts know nothing of it, so it
//! can cost time and never correctness.

mod flights;
mod queues;
mod reservations;
mod starvation;

pub(crate) use flights::{Flights, InFlight};
pub(crate) use queues::Queues;
pub(crate) use reservations::Reservations;
pub(crate) use starvation::{Attempt, Claim, Starvation};
