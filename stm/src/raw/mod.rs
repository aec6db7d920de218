//! The pointers behind the STM: all of the project's `unsafe` code. What it exports is safe.
//!
//! ```text
//!  commit queue   oldest ─► record 9 ─► record 10 ─► record 11 ─► record 12
//!                                          ▲ last written back     (valid, waiting for help)
//!  a box          head ─► body 10 ─► body 9 ─► (freed)      or compact: see `cell`
//!  registry       [ 9 ][ idle ][ 10 ]          one slot for each open snapshot
//! ```
//!
//! # Invariants
//!
//! 1. **Order.** Versions rise along the queue, and a record is written back only after the previous
//!    record. So the bodies of a box are sorted, and every helper of a write finds the same
//!    predecessor.
//! 2. **Ownership.** A box owns its newest value. A write owns its own body until it is written
//!    back, and from then on the value that it replaced, in a body or inline.
//! 3. **Collection.** The writes of record `v` are dropped, oldest record first, only when `v` is
//!    written back and every pin (a registered snapshot) is at `v` or later. The record itself is freed
//!    when the next record's writes are dropped.
//! 4. **Pins.** Bodies and records are reached only through a pin. A pin at `s` follows a body's
//!    link only if the body is newer than `s`, and touches only the writes of records after `s`.
//!
//! Together the invariants make every access safe, with no guard on a read and no reference count on a
//! body. The body that a pin at `s` finds is freed by the write that replaces it. That write is newer
//! than `s`, or the pin would have found the write's body instead. So by invariant 3 the write outlives
//! the pin. The link out of an old body is left dangling, because by invariant 4 nobody follows it. A
//! body can also leave its box by a revert. The `cell` module explains why that is safe.
//!
//! # A timeline
//!
//! T pins version 9. U commits 10, which replaces body 9 of box B. The collector sees T's slot and
//! stops at 9. T reads B, skips body 10 and finds body 9. T ends. The next pass drops the writes of
//! record 10, and body 9 with them.

#[cfg(any(test, not(ordino_loom)))]
mod buckets;
mod cell;
mod dropping;
mod memory;
#[cfg(all(test, ordino_loom))]
mod models;
mod pin;
mod registry;
#[cfg(not(ordino_loom))]
mod table;
#[cfg(all(test, not(ordino_loom)))]
mod tests;
mod transaction;
mod vbox;
mod write_set;

pub(crate) use memory::{Memory, MemoryId};
pub(crate) use pin::SnapshotPin;
pub(crate) use registry::{Registry, Slot};
#[cfg(not(ordino_loom))]
pub use table::{Found, Lookups, Table};
pub use transaction::Transaction;
pub use vbox::{BoxRef, InlineBox, Layout, VArray, VBox, Value};
pub(crate) use write_set::WriteSet;

/// The primitives that `loom` replaces when it explores interleavings.
mod sync {
    #[cfg(ordino_loom)]
    pub(super) use loom::{cell::UnsafeCell, sync::atomic::*};
    #[cfg(not(ordino_loom))]
    pub(super) use std::sync::atomic::*;

    /// `std`'s cell with the interface of `loom`'s.
    #[cfg(not(ordino_loom))]
    pub(super) struct UnsafeCell<T>(std::cell::UnsafeCell<T>);

    #[cfg(not(ordino_loom))]
    impl<T> UnsafeCell<T> {
        pub(super) fn new(value: T) -> Self {
            Self(std::cell::UnsafeCell::new(value))
        }

        #[inline]
        pub(super) fn with<R>(&self, access: impl FnOnce(*const T) -> R) -> R {
            access(self.0.get())
        }

        pub(super) fn with_mut<R>(&self, access: impl FnOnce(*mut T) -> R) -> R {
            access(self.0.get())
        }
    }
}
