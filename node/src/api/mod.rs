//! The calls of a [`Node`](node::Node). Each file adds the calls for one purpose.

mod begin;
mod convert;
pub(crate) mod execute;
pub(crate) mod history;
mod leases;
pub(crate) mod node;
mod queues;
pub(crate) mod resolve;
mod retry;
mod traits;
pub(crate) mod watch;
