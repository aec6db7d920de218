//! The memory of one box, in its two layouts, and the three things that happen to it: a read, an
//! extension and a revert.
//!
//! ```text
//!  compact    [ null │ value ]
//!  extended   [ head │ (old) ] ─► body 12 ─► body 10 ─┐
//!                        ▲────────────────────────────┘  a marked pointer to 10 says so
//! ```
//!
//! A commit extends a compact box. When the collector reaches a commit whose body is still the newest,
//! it reverts the box: it copies the value inline and swaps the head for null. Carvalho and Cachopo
//! extend and revert under locks. Here neither step takes a lock.
//!
//! # Why that is safe
//!
//! 1. **Nobody reads the inline value while it changes.** Only the collector changes it, at a
//!    version `v` that every pin has reached and at which the box was extended. A pin at `v` or
//!    later finds a body until it sees the null that the revert publishes.
//! 2. **A revert and a write-back agree on who won.** Both swap the same head. If the write-back is
//!    first, the revert fails and drops its copy. Otherwise the write-back retries and extends the box
//!    again. The write-back cannot lose twice: the next revert is of the write-back's own version, and
//!    that revert waits for every helper's pin. For the same reason a stalled helper never meets a new
//!    null.
//! 3. **Helpers that saw different heads do not confuse a reader.** One helper may have seen body `v`,
//!    and another the null that replaced it. Only helpers that saw the body store `previous`, and they
//!    all store the same pointer. A mark on the pointer in the winning swap says whether the new body's
//!    predecessor is the inline value or `previous`.
//! 4. **A reverted body outlives its readers.** The body's version cannot tell when its readers are
//!    gone, because new pins may have the same version. So the body is kept, as a [`Reverted`], until
//!    the pins that were open at the revert have closed.

use std::mem::{self, MaybeUninit};
use std::ptr;
use std::sync::Arc;

use super::dropping::drop_without_recursing;
use super::sync::Ordering::{AcqRel, Acquire, Relaxed, Release};
use super::sync::{AtomicPtr, AtomicU64, UnsafeCell};
use super::{BoxRef, Layout, Value};

/// Set in a pointer to a body that extended a compact box: the version before it is inline.
const EXTENDS: usize = 1;

#[inline]
fn unmarked(link: *mut Link) -> *mut Link {
    link.map_addr(|address| address & !EXTENDS)
}

/// The word that a box has besides its value. Its address is the box's identity.
pub(super) struct Head(AtomicPtr<Link>);

impl Head {
    /// The version of the newest body. A compact box has 0: it is older than every pin.
    ///
    /// # Safety
    /// The caller holds a pin on this box's memory.
    #[inline]
    pub(super) unsafe fn newest_version(&self) -> u64 {
        // SAFETY: a body that is replaced or reverted from now on waits for the pin.
        unsafe { unmarked(self.0.load(Acquire)).as_ref() }.map_or(0, Link::version)
    }
}

/// With `repr(C)`, a pointer to a cell is also a pointer to its head.
#[repr(C)]
pub(super) struct Cell<T: 'static> {
    head: Head,
    /// Holds a value while the box is compact, and then until the extending write is collected.
    inline: UnsafeCell<MaybeUninit<T>>,
}

// SAFETY: `new` requires `T: Send + Sync`, and the module's argument covers access to `inline`.
unsafe impl<T> Send for Cell<T> {}
// SAFETY: as above.
unsafe impl<T> Sync for Cell<T> {}

impl<T: Value> Cell<T> {
    pub(super) fn new(value: T, layout: Layout) -> Self {
        let (head, inline) = match layout {
            Layout::Adaptive => (ptr::null_mut(), MaybeUninit::new(value)),
            Layout::Extended => (Body::allocate(value), MaybeUninit::uninit()),
        };
        Self { head: Head(AtomicPtr::new(head)), inline: UnsafeCell::new(inline) }
    }

    /// # Safety
    /// `head` is the head of a live `Cell<T>`. The cell's inline value is initialized, and is not read
    /// again.
    unsafe fn drop_inline(head: *const Head) {
        // SAFETY: as required of the caller.
        unsafe { (*head.cast::<Self>()).inline.with_mut(|inline| (*inline).assume_init_drop()) }
    }

    /// Makes the box compact, if `body` is still its newest. Returns whether it did.
    ///
    /// # Safety
    /// The caller is the collector, and has reached the version of `body`. It has dropped the value
    /// that `body` replaced.
    unsafe fn revert(head: *const Head, body: *mut Link) -> bool {
        // SAFETY: the cell is alive, and so is the body, because only the collector frees bodies. The
        // inline value has been dropped, and by point 1 of the module's argument nobody reads `inline`.
        unsafe {
            let cell = &*head.cast::<Self>();
            let newest = cell.head.0.load(Relaxed);
            if unmarked(newest) != body {
                return false;
            }
            // A copy, not a move: readers may still be borrowing the body's value.
            let value = (*body.cast::<Body<T>>()).value.clone();
            cell.inline.with_mut(|inline| inline.write(MaybeUninit::new(value)));
            // Release: publishes the inline value.
            let won = cell.head.0.compare_exchange(newest, ptr::null_mut(), Release, Relaxed);
            if won.is_err() {
                Self::drop_inline(head);
            }
            won.is_ok()
        }
    }
}

impl<T> Cell<T> {
    #[inline]
    pub(super) fn head(&self) -> *const Head {
        ptr::from_ref(self).cast()
    }

    /// # Safety
    /// A pin on this box's memory, at `version` or before it, outlives the result.
    #[inline]
    pub(super) unsafe fn value_at(&self, version: u64) -> &T {
        // Acquire: pairs with the write-back or the revert, and so with all before it.
        let mut link = self.head.0.load(Acquire);
        // SAFETY: the pin keeps alive the bodies newer than `version`. It also keeps alive the newest
        // value at or before `version`, whether in a body or inline. All the values are of type `T`.
        unsafe {
            while !link.is_null() {
                let body = unmarked(link);
                if (*body).version() <= version {
                    return &(*body.cast::<Body<T>>()).value;
                }
                if link != body {
                    break;
                }
                link = (*body).previous.load(Relaxed);
            }
            self.inline.with(|inline| (*inline).assume_init_ref())
        }
    }

    #[cfg(test)]
    pub(super) fn is_compact(&self) -> bool {
        self.head.0.load(Acquire).is_null()
    }
}

impl<T> Drop for Cell<T> {
    fn drop(&mut self) {
        let newest = unmarked(self.head.0.load(Relaxed));
        // SAFETY: a box owns its newest value, and no handle or write is left to reach it.
        unsafe {
            match newest.is_null() {
                true => drop_without_recursing(self.inline.with(|at| (*at).assume_init_read())),
                false => drop_without_recursing(Box::from_raw(newest.cast::<Body<T>>())),
            }
        }
    }
}

/// The part of a body that does not depend on its type.
///
/// The fields are atomic only because several helpers may store the same values in them.
struct Link {
    version: AtomicU64,
    previous: AtomicPtr<Link>,
}

impl Link {
    #[inline]
    fn version(&self) -> u64 {
        // Relaxed: set before the exchange that publishes the body.
        self.version.load(Relaxed)
    }
}

/// One version of a box. With `repr(C)`, a pointer to a body is also a pointer to its link.
#[repr(C)]
struct Body<T> {
    link: Link,
    value: T,
}

impl<T> Body<T> {
    fn allocate(value: T) -> *mut Link {
        let link = Link { version: AtomicU64::new(0), previous: AtomicPtr::new(ptr::null_mut()) };
        Box::into_raw(Box::new(Self { link, value })).cast()
    }

    /// # Safety
    /// `link` came from `allocate` for this `T`, and is not used again.
    unsafe fn free(link: *mut Link) {
        // SAFETY: as required of the caller.
        drop(unsafe { Box::from_raw(link.cast::<Self>()) });
    }
}

/// What the collector needs to know of a box's type.
struct Kind {
    free: unsafe fn(*mut Link),
    drop_inline: unsafe fn(*const Head),
    revert: unsafe fn(*const Head, *mut Link) -> bool,
}

/// A new body for a box. The writer allocates the body once, and every helper installs that same body.
pub(super) struct Write {
    /// Keeps the cell alive.
    owner: Arc<dyn Send + Sync>,
    head: *const Head,
    body: *mut Link,
    /// The body that this write must free. Before write-back it is `body`, and afterwards it is the
    /// body that was replaced. Null means that the write replaced the inline value.
    owned: AtomicPtr<Link>,
    /// `None` once the value that this write owned has been dropped.
    kind: Option<&'static Kind>,
    layout: Layout,
}

// SAFETY: the body holds a `Value`, which is `Send`.
unsafe impl Send for Write {}
// SAFETY: a `Value` is `Sync` too, and shared access changes only atomics.
unsafe impl Sync for Write {}

impl Write {
    pub(super) fn new<T: Value>(vbox: BoxRef<'_, T>, value: T) -> Self {
        // SAFETY: the cell is in its owner.
        unsafe { Self::to(vbox.cell, vbox.owner(), vbox.layout(), value) }
    }

    /// # Safety
    /// `cell` stays where it is for as long as `owner` lives, and has this layout.
    pub(super) unsafe fn to<T: Value>(
        cell: &Cell<T>,
        owner: Arc<dyn Send + Sync>,
        layout: Layout,
        value: T,
    ) -> Self {
        let kind = const {
            &Kind {
                free: Body::<T>::free,
                drop_inline: Cell::<T>::drop_inline,
                revert: Cell::<T>::revert,
            }
        };
        let body = Body::allocate(value);
        Self {
            owner,
            head: cell.head(),
            body,
            owned: AtomicPtr::new(body),
            kind: Some(kind),
            layout,
        }
    }

    #[inline]
    pub(super) fn target(&self) -> *const Head {
        self.head
    }

    /// The value written, if `T` is the type of the box. It stays in place when the write moves.
    pub(super) fn value<T>(&self) -> *const T {
        self.body.wrapping_byte_add(mem::offset_of!(Body<T>, value)).cast()
    }

    /// Makes this write's body the box's version `version`, unless another helper already has.
    ///
    /// # Safety
    /// This is the only write to its box in record `version`, every earlier record is written
    /// back, and the caller holds a pin older than `version`.
    pub(super) unsafe fn write_back(&self, version: u64) {
        // SAFETY: `owner` keeps the cell alive. The pin keeps alive our body and any body that we find
        // in the head. So none of these bodies can be freed, or reallocated at the same address.
        unsafe {
            let head = &(*self.head).0;
            let mut newest = head.load(Acquire);
            while unmarked(newest).as_ref().is_none_or(|link| link.version() < version) {
                // Relaxed: published by the exchange below. A late helper stores the same values.
                (*self.body).version.store(version, Relaxed);
                let ours = if newest.is_null() {
                    self.body.map_addr(|address| address | EXTENDS)
                } else {
                    (*self.body).previous.store(newest, Relaxed);
                    self.body
                };
                // Acquire on failure too: the caller goes on to tell others that the write is in place.
                match head.compare_exchange(newest, ours, AcqRel, Acquire) {
                    // Relaxed: the collector reads it only after this helper has let go of its pin.
                    Ok(_) => return self.owned.store(unmarked(newest), Relaxed),
                    Err(changed) => newest = changed,
                }
            }
        }
    }

    /// Drops the value that this write replaced. Makes the box compact if no later write is in it.
    ///
    /// # Safety
    /// This write is written back, every pin has reached its version, and earlier writes are collected.
    pub(super) unsafe fn collect(mut self) -> Option<Reverted> {
        let kind = self.release()?;
        // A box that only this write keeps alive is about to go anyway.
        let worthwhile = self.layout == Layout::Adaptive && Arc::strong_count(&self.owner) > 1;
        // SAFETY: as required of the caller, and `kind` is that of the cell.
        let reverted = worthwhile && unsafe { (kind.revert)(self.head, self.body) };
        reverted.then(|| Reverted { body: self.body, kind })
    }

    fn release(&mut self) -> Option<&'static Kind> {
        let (kind, owned) = (self.kind.take()?, self.owned.load(Relaxed));
        // SAFETY: the value that a write owns is unreachable by the time the write is dropped
        // (invariants 2 and 3). `kind` has been taken, so the value is dropped only once.
        unsafe { if owned.is_null() { (kind.drop_inline)(self.head) } else { (kind.free)(owned) } };
        Some(kind)
    }
}

impl Drop for Write {
    fn drop(&mut self) {
        self.release();
    }
}

/// The last body of a box that is compact again. It must be kept until the pins that were open at
/// the revert have closed.
pub(super) struct Reverted {
    body: *mut Link,
    kind: &'static Kind,
}

impl Drop for Reverted {
    fn drop(&mut self) {
        // SAFETY: the revert took the body from the box, and `Memory` has waited for its readers.
        unsafe { (self.kind.free)(self.body) }
    }
}
