//! A lock-free multi-version software transactional memory, after Fernandes and Cachopo,
//! *Lock-free and Scalable Multi-Version Software Transactional Memory* (PPoPP 2011).
//!
//! Shared state lives in [`VBox`]es. A transaction reads one snapshot of all of them, and its
//! writes appear together or not at all.
//!
//! ```
//! use ordino_stm::{VBox, atomically, read_only};
//!
//! let (alice, bob) = (VBox::new(100), VBox::new(0));
//! atomically(|txn| {
//!     let (from, to) = (txn.get(&alice), txn.get(&bob));
//!     txn.set(&alice, from - 10);
//!     txn.set(&bob, to + 10);
//! });
//! assert_eq!(read_only(|snapshot| snapshot.read(&alice) + snapshot.read(&bob)), 100);
//! ```
//!
//! Reads are wait-free, and a transaction that writes nothing is never in conflict. Commits are
//! lock-free: whoever finds a stalled commit in the queue finishes it. A background thread, started
//! by the first commit, drops the versions that no snapshot can read.
//!
//! [`Options`] turns on snapshot isolation, lazy snapshots and [`contention`] management, for one
//! transaction at a time. A [`VArray`] packs many boxes tightly. [`ordered`] offers the same boxes
//! to a program that decides the order of commits itself.

pub mod contention;
mod global;
mod options;
pub mod ordered;
#[allow(unsafe_code)]
mod raw;

pub use global::{Snapshot, atomically, collect, read_only, try_atomically};
pub use options::{Isolation, Options};
pub use raw::{BoxRef, Layout, Transaction, VArray, VBox, Value};

/// The building blocks of the node's cache. Any release may change them.
#[cfg(not(ordino_loom))]
#[doc(hidden)]
pub mod internals {
    pub use crate::raw::{Found, InlineBox, Lookups, Table};
}
