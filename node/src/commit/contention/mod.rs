//! Keeping transactions from wasting work on each other, and from starving.
//!
//! These modules only advise origins on when to send a request. Verdicts do not depend on them, so they can
//! cost time but never correctness.

pub(crate) mod claimers;
pub(crate) mod flights;
pub(crate) mod queues;
pub(crate) mod starvation;
