//! The sequencer, which appends commit requests to the log, and a node's link to it.
//!
//! This crate is the inside of Ordino, shared by its other crates. It has no public API, and any of it
//! may change in any release.

mod append;
#[doc(hidden)]
pub mod host;
mod lease;
#[doc(hidden)]
pub mod link;
#[doc(hidden)]
pub mod service;
#[doc(hidden)]
pub mod supervise;

#[doc(hidden)]
pub use ordino_format::{self as format, Error};

#[doc(hidden)]
pub use self::lease::LeaseLength;
