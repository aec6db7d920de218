//! The log and its stored format, the sequencer that appends to it, and a node's link to that.
//!
//! This crate is the inside of Ordino, shared by its other crates. It has no public API: the items
//! that `ordino-node` re-exports are stable there, and the rest may change in any release.

mod append;
mod error;
#[doc(hidden)]
pub mod format;
#[doc(hidden)]
pub mod host;
#[doc(hidden)]
pub mod link;
#[doc(hidden)]
pub mod service;
#[doc(hidden)]
pub mod supervise;

#[doc(hidden)]
pub use error::Error;
