//! A commit, at the node where its transaction ran. That node is the commit's *origin*.
//!
//! [`machine`] is the protocol, with no I/O and no timers. [`driver`] does the waiting and the I/O for it.

pub(crate) mod committer;
pub(crate) mod conflict_set;
pub(crate) mod contention;
pub(crate) mod driver;
mod machine;
#[cfg(test)]
mod model_check;
pub(crate) mod persist;
mod request;
pub(crate) mod write_set;
