//! A transaction that may write: a pin, a read set and a write set.

use std::marker::PhantomData;
use std::sync::Arc;

use super::vbox::{Head, Write};
use super::{Memory, Pin, VBox, WriteSet};

/// One run of the closure given to [`atomically`](crate::atomically).
///
/// The lifetimes are those of [`std::thread::Scope`]: `'t` is the transaction's own, and `'env`
/// that of whatever the closure borrows. Its methods panic on a box made by a
/// [`Timeline`](crate::ordered::Timeline).
pub struct Transaction<'t, 'env: 't> {
    pin: &'t Pin<&'t Memory>,
    /// Each is alive for `'t`, or is in `kept`.
    reads: Vec<*const Head>,
    kept: Vec<Arc<Head>>,
    writes: WriteSet,
    /// Writes that were overwritten. `read` may have lent their values out.
    displaced: Vec<Write>,
    // Invariant, so that neither lifetime can be shortened to fit a box that dies too early.
    lifetimes: PhantomData<(&'t mut &'t (), &'env mut &'env ())>,
}

impl<'t, 'env> Transaction<'t, 'env> {
    /// A copy of the value of `vbox`, as this transaction sees it.
    pub fn get<T: Clone>(&mut self, vbox: &VBox<T>) -> T {
        self.kept.push(Arc::clone(&vbox.head));
        // SAFETY: `kept` keeps the box alive.
        unsafe { self.record_read(vbox) }.clone()
    }

    /// Borrows the value of `vbox`, as this transaction sees it.
    ///
    /// Unlike [`get`](Self::get), it writes no shared memory, not even a reference count. In return
    /// the box must outlive the transaction: be declared outside it, or be part of a value it read.
    ///
    /// ```
    /// # use ordino_stm::{VBox, atomically};
    /// let outer = VBox::new(VBox::new(7));
    /// let seven = atomically(|txn| {
    ///     let inner = txn.read(&outer);
    ///     *txn.read(inner)
    /// });
    /// assert_eq!(seven, 7);
    /// ```
    ///
    /// ```compile_fail,E0597
    /// # use ordino_stm::{VBox, atomically};
    /// atomically(|txn| {
    ///     let local = VBox::new(7);
    ///     txn.read(&local);
    /// });
    /// ```
    #[inline]
    pub fn read<T>(&mut self, vbox: &'t VBox<T>) -> &'t T {
        // SAFETY: the box is borrowed for `'t`.
        unsafe { self.record_read(vbox) }
    }

    /// Gives `vbox` a new value, which others see once the transaction commits.
    pub fn set<T>(&mut self, vbox: &VBox<T>, value: T) {
        self.displaced.extend(self.writes.replace(vbox, value));
    }

    /// # Safety
    /// The box stays alive until the transaction has been validated.
    #[inline]
    unsafe fn record_read<'a, T>(&mut self, vbox: &'a VBox<T>) -> &'a T
    where
        't: 'a,
    {
        if let Some(written) = self.writes.get(vbox) {
            // SAFETY: a write to this box holds a `T`, and none is dropped while the closure runs.
            return unsafe { &*written };
        }
        let value = self.pin.read(vbox);
        self.reads.push(Arc::as_ptr(&vbox.head));
        value
    }

    /// Runs `body` once and tries to commit. `Ok(None)` is a conflict.
    ///
    /// `enqueued` runs between winning a place in the commit queue and writing back.
    pub(crate) fn attempt<R, E>(
        memory: &Memory,
        body: impl for<'a> FnOnce(&mut Transaction<'a, 'env>) -> Result<R, E>,
        enqueued: impl FnOnce(),
    ) -> Result<Option<R>, E> {
        let pin = Pin::new(memory);
        let mut txn = Transaction {
            pin: &pin,
            reads: Vec::new(),
            kept: Vec::new(),
            writes: WriteSet::new(memory.id()),
            displaced: Vec::new(),
            lifetimes: PhantomData,
        };
        let result = body(&mut txn)?;
        if txn.writes.is_empty() {
            return Ok(Some(result));
        }
        // SAFETY: `Pin::read` checked each box's memory. `body` had to accept any `'t` within
        // `'env`, so a box borrowed for `'t` is owned by the environment, by a body under the pin,
        // or by one of our writes. The others are in `kept`.
        let Some(version) = (unsafe { pin.validate_and_enqueue(&mut txn.reads, txn.writes) })
        else {
            return Ok(None);
        };
        enqueued();
        pin.help_through(version);
        Ok(Some(result))
    }
}
