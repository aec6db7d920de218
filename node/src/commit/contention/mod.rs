//! Keeping transactions from wasting work on each other, and from starving.
//!
//! All of it is advice to origins about when to send a request. Verdicts know nothing of it, so it
//! can cost time and never correctness.

pub(crate) mod flights;
pub(crate) mod queues;
pub(crate) mod starvation;
