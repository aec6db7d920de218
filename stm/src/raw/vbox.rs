//! Versioned boxes, their bodies, and the write that adds a body to a box.

use std::cell::RefCell;
use std::marker::PhantomData;
use std::ptr;
use std::sync::Arc;

use super::MemoryId;
use super::sync::Ordering::{AcqRel, Acquire, Relaxed};
use super::sync::{AtomicPtr, AtomicU64};

/// A transactional variable: a value and, while a snapshot needs them, its older versions.
///
/// A clone is another handle to the same box.
pub struct VBox<T> {
    pub(super) head: Arc<Head>,
    // Invariant in `T`, like any cell. `within` makes sure that `T` may cross threads.
    value: PhantomData<fn(T) -> T>,
}

impl<T: Clone + Send + Sync + 'static> VBox<T> {
    pub(crate) fn within(memory: MemoryId, value: T) -> Self {
        let newest = AtomicPtr::new(Body::allocate(value));
        Self { head: Arc::new(Head { memory, newest, free: Body::<T>::free }), value: PhantomData }
    }
}

impl<T> VBox<T> {
    /// # Safety
    /// A pin at `version`, on this box's memory, outlives the result.
    #[inline]
    pub(super) unsafe fn value_at(&self, version: u64) -> &T {
        // Acquire: pairs with the write-back that published the body, and so the bodies behind it.
        let mut link = self.head.newest.load(Acquire);
        // SAFETY: the pin keeps the bodies after `version`, and the first one that is not, alive.
        // There is such a body, since a box starts with one of version 0. All hold a `T`.
        unsafe {
            while (*link).version.load(Relaxed) > version {
                link = (*link).previous.load(Relaxed);
            }
            &(*link.cast::<Body<T>>()).value
        }
    }
}

impl<T> Clone for VBox<T> {
    fn clone(&self) -> Self {
        Self { head: Arc::clone(&self.head), value: PhantomData }
    }
}

impl<T> std::fmt::Debug for VBox<T> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "VBox({:p})", self.head)
    }
}

/// A box with its type erased. Its address is the box's identity.
pub(super) struct Head {
    pub(super) memory: MemoryId,
    newest: AtomicPtr<Link>,
    free: Free,
}

impl Head {
    /// # Safety
    /// The caller holds a pin on this box's memory.
    pub(super) unsafe fn newest_version(&self) -> u64 {
        // SAFETY: whatever replaces the newest body is newer than the pin, so it frees nothing yet.
        unsafe { (*self.newest.load(Acquire)).version.load(Relaxed) }
    }
}

impl Drop for Head {
    fn drop(&mut self) {
        // SAFETY: a box owns its newest body, and no handle or write is left to reach it.
        unsafe { free_without_recursing(self.free, self.newest.load(Relaxed)) }
    }
}

type Free = unsafe fn(*mut Link);

/// Frees a body whose value may own boxes in turn. A long linked list would overflow the stack, so
/// a body met while another is being freed waits in a list that the outermost call works through.
///
/// # Safety
/// As for `free(body)`, now or later.
unsafe fn free_without_recursing(free: Free, body: *mut Link) {
    thread_local! {
        /// `Some` while this thread is freeing.
        static WAITING: RefCell<Option<Vec<(Free, *mut Link)>>> = const { RefCell::new(None) };
    }
    /// Also runs if a destructor panics.
    struct Drain;
    impl Drop for Drain {
        fn drop(&mut self) {
            while let Some((free, body)) = WAITING.with_borrow_mut(|list| list.as_mut()?.pop()) {
                // SAFETY: whoever put it in the list gave up the body.
                unsafe { free(body) };
            }
        }
    }
    struct Finish;
    impl Drop for Finish {
        fn drop(&mut self) {
            WAITING.set(None);
        }
    }

    let outermost = WAITING.try_with(|waiting| {
        let mut waiting = waiting.borrow_mut();
        let outermost = waiting.is_none();
        waiting.get_or_insert_default().extend((!outermost).then_some((free, body)));
        outermost
    });
    let _then = match outermost {
        Ok(false) => return,
        Ok(true) => Some((Drain, Finish)),
        // The thread is exiting, and its list is gone.
        Err(_) => None,
    };
    // SAFETY: as required of the caller.
    unsafe { free(body) };
}

/// The part of a body that does not depend on its type.
///
/// The fields are atomic only because several helpers may store the same values in them.
struct Link {
    version: AtomicU64,
    previous: AtomicPtr<Link>,
}

/// One version of a box. `repr(C)` makes a pointer to it a pointer to its link.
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

/// A new body for a box. It is allocated once, by the writer, and every helper installs that one.
pub(super) struct Write {
    head: Arc<Head>,
    body: *mut Link,
}

// SAFETY: the body holds a value of a box's type, which `VBox::within` requires to be `Send`.
unsafe impl Send for Write {}
// SAFETY: that type is `Sync` too, and shared access changes nothing but atomics.
unsafe impl Sync for Write {}

impl Write {
    pub(super) fn new<T>(vbox: &VBox<T>, value: T) -> Self {
        Self { head: Arc::clone(&vbox.head), body: Body::allocate(value) }
    }

    pub(super) fn target(&self) -> *const Head {
        Arc::as_ptr(&self.head)
    }

    /// The value written, if `T` is the type of the box. It stays in place when the write moves.
    pub(super) fn value<T>(&self) -> *const T {
        self.body.wrapping_byte_add(std::mem::offset_of!(Body<T>, value)).cast()
    }

    /// Makes this write's body the box's version `version`, unless another helper already has.
    ///
    /// # Safety
    /// This is the only write to its box in record `version`, every earlier record is written
    /// back, and the caller holds a pin older than `version`.
    pub(super) unsafe fn write_back(&self, version: u64) {
        let newest = self.head.newest.load(Acquire);
        // SAFETY: the pin keeps both bodies alive, since whatever replaces them is newer than it.
        unsafe {
            if (*newest).version.load(Relaxed) >= version {
                return;
            }
            // Relaxed: published by the exchange below. A late helper stores the same values.
            (*self.body).version.store(version, Relaxed);
            (*self.body).previous.store(newest, Relaxed);
        }
        // It fails only if another helper won: `newest` cannot be freed and come back under the pin.
        // Acquire then too, because the caller goes on to tell others that the write is in place.
        let _ = self.head.newest.compare_exchange(newest, self.body, AcqRel, Acquire);
    }
}

impl Drop for Write {
    fn drop(&mut self) {
        // SAFETY: our body is alive. Either we own it, or the box does, or a later write does, and
        // those are dropped after us. What we own is unreachable by now (invariants 2 and 3).
        unsafe {
            let replaced = (*self.body).previous.load(Relaxed);
            (self.head.free)(if replaced.is_null() { self.body } else { replaced });
        }
    }
}
