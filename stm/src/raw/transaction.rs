//! A transaction that may write: a pin, a conflict set and a write set.
//!
//! Validation alone keeps transactions correct. A contention manager only decides when to try, and
//! its notices only make a transaction validate early.

use std::marker::PhantomData;
use std::sync::{Arc, Mutex, PoisonError};

use super::cell::{Cell, Head, Write};
use super::{BoxRef, Memory, MemoryId, SnapshotPin, Value, WriteSet};
use crate::contention::{FailedRuns, NoticeGuard};
use crate::{Isolation, Options};

/// Held from validation to write-back by the transactions that ask for it.
static COMMIT_LOCK: Mutex<()> = Mutex::new(());

/// One run of the closure given to [`atomically`](crate::atomically) or [`Options::run`].
///
/// The lifetimes are those of [`std::thread::Scope`]: `'t` is the transaction's own, and `'env`
/// that of whatever the closure borrows. Its methods panic on a box made by a
/// [`Timeline`](crate::ordered::Timeline).
pub struct Transaction<'t, 'env: 't> {
    pin: &'t SnapshotPin<&'t Memory>,
    /// The version that the transaction reads. A lazy snapshot advances this version but not the pin,
    /// because values that were read earlier are still borrowed.
    version: u64,
    /// The conflict set: the boxes that no other transaction may write before this transaction commits.
    /// Each box is alive for `'t`, or is kept alive by `kept` or `writes`.
    conflicts: Vec<*const Head>,
    kept: Vec<Arc<dyn Send + Sync>>,
    writes: WriteSet,
    /// Writes that were overwritten. `read` may have lent their values out.
    displaced: Vec<Write>,
    /// The memory's id while `read` may take its fast path, which only records the read: no option is
    /// on, and nothing has been written. One comparison then checks both this state and the box's
    /// memory.
    plain: Option<MemoryId>,
    isolation: Isolation,
    /// Every box read, while the snapshot may still be extended. The boxes stay alive as in
    /// `conflicts`.
    seen: Option<Vec<*const Head>>,
    posted: Option<NoticeGuard>,
    conflict_state: ConflictState,
    // Invariant, so that neither lifetime can be shortened to fit a box that dies too early.
    lifetimes: PhantomData<(&'t mut &'t (), &'env mut &'env ())>,
}

/// What a transaction knows about whether it can still commit.
#[derive(Clone, Copy, PartialEq)]
enum ConflictState {
    /// The transaction was valid at `valid_at`. After a validation that finds no conflict, it skips the
    /// next `calls_to_skip` checks. So validation costs each call only a few boxes on average.
    Open {
        valid_at: u64,
        calls_to_skip: usize,
    },
    Doomed,
    /// Doomed, and the closure has been told.
    Abandoned,
}

impl<'t, 'env> Transaction<'t, 'env> {
    /// A copy of the value of `vbox`, as this transaction sees it.
    pub fn get<'a, T: Value>(&mut self, vbox: impl Into<BoxRef<'a, T>>) -> T {
        self.copy(vbox.into(), self.is_serializable())
    }

    /// Like [`get`](Self::get), but a concurrent write to the box is a conflict at both isolation
    /// levels.
    pub fn get_for_update<'a, T: Value>(&mut self, vbox: impl Into<BoxRef<'a, T>>) -> T {
        let vbox = vbox.into();
        if self.writes.get(vbox.cell).is_some() {
            // SAFETY: the write set checked the box's memory, and keeps it alive.
            unsafe { self.add_conflict(vbox.cell.head()) };
        }
        self.copy(vbox, true)
    }

    /// Like [`get`](Self::get), but the read never causes a conflict, at either isolation level. The
    /// value comes from the same snapshot as other reads, but may be out of date at the commit.
    pub fn peek<'a, T: Value>(&mut self, vbox: impl Into<BoxRef<'a, T>>) -> T {
        self.copy(vbox.into(), false)
    }

    /// Borrows the value of `vbox`, as this transaction sees it.
    ///
    /// Unlike [`get`](Self::get), this method writes no shared memory, not even a reference count. In
    /// return the box must outlive the transaction. So the box must be declared outside the
    /// transaction, or be part of a value that the transaction read.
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
    pub fn read<T: Value>(&mut self, vbox: impl Into<BoxRef<'t, T>>) -> &'t T {
        let vbox = vbox.into();
        if self.plain != Some(vbox.memory) {
            // SAFETY: the box is borrowed for `'t`.
            return unsafe { self.record_read(vbox.memory, vbox.cell, self.is_serializable()) };
        }
        self.conflicts.push(vbox.cell.head());
        // SAFETY: as above, and as at the end of `record_read`.
        unsafe { vbox.cell.value_at(self.version) }
    }

    /// Gives `vbox` a new value, which others see once the transaction commits.
    pub fn set<'a, T: Value>(&mut self, vbox: impl Into<BoxRef<'a, T>>, value: T) {
        let vbox = vbox.into();
        self.plain = None;
        match self.writes.replace(vbox, value) {
            Some(displaced) => self.displaced.push(displaced),
            // SAFETY: the write set checked the box's memory, and keeps it alive.
            None if self.isolation == Isolation::Snapshot => unsafe {
                self.extend_to(vbox.cell.head());
                self.add_conflict(vbox.cell.head());
            },
            None => {}
        }
        if let Some(posted) = &self.posted {
            posted.count_write();
        }
    }

    /// Early release: what has been read so far, and not written, is no longer a cause of conflict.
    ///
    /// After a phase that only reads, this is JVSTM's `commitAndBegin`. The snapshot does not move,
    /// unless it is lazy. Read again any box that the writes will depend on.
    pub fn release_reads(&mut self) {
        self.conflicts.retain(|head| self.writes.place(*head).is_some());
        self.seen.iter_mut().for_each(Vec::clear);
        if self.conflict_state != ConflictState::Abandoned {
            self.conflict_state = ConflictState::Open { valid_at: self.version, calls_to_skip: 0 };
        }
        if let Some(posted) = &self.posted {
            posted.restart(self.conflicts.iter().map(|head| head.addr()));
        }
    }

    /// Whether this run is already known to be unable to commit a write. If so, the closure should
    /// return. Its result is discarded, and the closure is run again.
    ///
    /// This method is cheap enough to call in a loop. It may learn of a conflict late, or only at the
    /// commit: a transaction with a manager hears only of the commits that also have a manager.
    pub fn is_doomed(&mut self) -> bool {
        self.look_for_conflict();
        if self.conflict_state == ConflictState::Doomed {
            self.conflict_state = ConflictState::Abandoned;
        }
        self.conflict_state == ConflictState::Abandoned
    }

    #[inline]
    fn is_serializable(&self) -> bool {
        self.isolation == Isolation::Serializable
    }

    fn copy<T: Value>(&mut self, vbox: BoxRef<'_, T>, conflicts: bool) -> T {
        if conflicts || self.seen.is_some() {
            self.kept.push(vbox.owner());
        }
        // SAFETY: if the box is recorded, `kept` keeps it alive.
        unsafe { self.record_read(vbox.memory, vbox.cell, conflicts) }.clone()
    }

    /// # Safety
    /// `cell` belongs to `memory`. If `conflicts` is true or the snapshot is lazy, `cell` stays alive
    /// until validation.
    #[inline(never)]
    unsafe fn record_read<'a, T>(
        &mut self,
        memory: MemoryId,
        cell: &'a Cell<T>,
        conflicts: bool,
    ) -> &'a T
    where
        't: 'a,
    {
        if let Some(written) = self.writes.get(cell) {
            // SAFETY: a write to this box holds a `T`, and none is dropped while the closure runs.
            return unsafe { &*written };
        }
        self.writes.memory.assert_is(memory);
        if self.seen.is_some() || self.posted.is_some() {
            // SAFETY: the box belongs to our memory, and the caller guarantees that it lives long
            // enough.
            unsafe { self.before_read(cell.head(), conflicts) };
        } else if conflicts {
            self.conflicts.push(cell.head());
        }
        // SAFETY: the pin is on the box's memory, is not past `version`, and lasts for `'t`.
        unsafe { cell.value_at(self.version) }
    }

    /// # Safety
    /// `head` is of a box of this memory, which lives as `record_read` requires.
    unsafe fn before_read(&mut self, head: *const Head, conflicts: bool) {
        // SAFETY: as required of the caller.
        unsafe {
            self.extend_to(head);
            self.seen.iter_mut().for_each(|seen| seen.push(head));
            if conflicts {
                self.add_conflict(head);
            }
        }
        if let Some(posted) = &self.posted {
            posted.count_read();
            self.look_for_conflict();
        }
    }

    /// The lazy snapshot: moves on to a version that has the box's newest value, if every box read
    /// so far is still the same there.
    ///
    /// # Safety
    /// `head` is of a live box of this memory.
    unsafe fn extend_to(&mut self, head: *const Head) {
        let Some(seen) = &self.seen else { return };
        // SAFETY: as required of the caller.
        let newest = unsafe { (*head).newest_version() };
        if newest <= self.version {
            return;
        }
        self.pin.help_through(newest);
        // Taken first: the check below covers the commits that are written back when it starts.
        let now = self.pin.newest();
        // SAFETY: `seen` holds live boxes of this memory.
        let has_changed = unsafe { self.pin.any_newer(seen, self.version) };
        // A written box may be in the conflict set but not in `seen`. Advancing would hide its
        // conflict.
        if has_changed || (!self.writes.is_empty() && self.is_stale()) {
            self.seen = None;
        } else {
            self.version = now;
        }
    }

    /// # Safety
    /// `head` is of a box of this memory that stays alive until validation.
    unsafe fn add_conflict(&mut self, head: *const Head) {
        self.conflicts.push(head);
        if let Some(posted) = &self.posted {
            posted.publish(head.addr());
            // SAFETY: as required of the caller.
            if unsafe { (*head).newest_version() } > self.version {
                // The box was not in the filter yet when its writer committed, so the writer could not
                // warn us.
                posted.suspect();
            }
        }
    }

    /// Validates, if there is reason to think that it may fail.
    fn look_for_conflict(&mut self) {
        let ConflictState::Open { valid_at, calls_to_skip } = &mut self.conflict_state else {
            return;
        };
        if *calls_to_skip > 0 {
            *calls_to_skip -= 1;
            return;
        }
        if self
            .posted
            .as_ref()
            .map_or_else(|| self.pin.newest() > *valid_at, NoticeGuard::is_suspected)
        {
            self.posted.iter().for_each(NoticeGuard::clear_suspicion);
            (*valid_at, *calls_to_skip) = (self.pin.newest(), self.conflicts.len() / 4);
            if self.is_stale() {
                self.conflict_state = ConflictState::Doomed;
                // No committer should wait for a doomed transaction.
                self.posted.iter().for_each(NoticeGuard::suspect);
            }
        }
    }

    fn is_stale(&self) -> bool {
        // SAFETY: `conflicts` holds live boxes of this memory.
        unsafe { self.pin.any_newer(&self.conflicts, self.version) }
    }

    /// Runs `body` once and tries to commit. `Ok(None)` is a conflict.
    ///
    /// `enqueued` runs between winning a place in the commit queue and writing back.
    #[inline]
    pub(crate) fn attempt<R, E>(
        memory: &Memory,
        options: &Options,
        past: &mut FailedRuns,
        body: impl for<'a> FnOnce(&mut Transaction<'a, 'env>) -> Result<R, E>,
        enqueued: impl FnOnce(),
    ) -> Result<Option<R>, E> {
        let pin = SnapshotPin::new(memory);
        let mut txn = Transaction {
            pin: &pin,
            version: pin.version(),
            conflicts: Vec::new(),
            kept: Vec::new(),
            writes: WriteSet::new(memory.id()),
            displaced: Vec::new(),
            plain: (!options.lazy_snapshot
                && options.manager.is_none()
                && options.isolation == Isolation::Serializable)
                .then_some(memory.id()),
            isolation: options.isolation,
            seen: options.lazy_snapshot.then(Vec::new),
            posted: options.manager.map(|_| NoticeGuard::new(past)),
            conflict_state: ConflictState::Open { valid_at: pin.version(), calls_to_skip: 0 },
            lifetimes: PhantomData,
        };
        let result = body(&mut txn);
        txn.posted.iter().for_each(|posted| past.add(posted));
        if txn.conflict_state == ConflictState::Abandoned {
            // Help first. Otherwise, if the winner has stalled, the next run would lose to it again.
            pin.help();
            return Ok(None);
        }
        let result = result?;
        if txn.writes.is_empty() {
            return Ok(Some(result));
        }
        Ok(txn.commit(options, enqueued).then_some(result))
    }

    fn commit(&mut self, options: &Options, enqueued: impl FnOnce()) -> bool {
        let mut written = Vec::new();
        if let (Some(manager), Some(posted)) = (options.manager, &self.posted) {
            written.extend(self.writes.targets().map(|head| head.addr()));
            if !posted.wait_for_turn(manager, &written, || self.is_stale()) {
                // As in `attempt`.
                self.pin.help();
                return false;
            }
        }
        let writes = std::mem::replace(&mut self.writes, WriteSet::new(self.pin.memory()));
        let lock =
            options.global_lock.then(|| COMMIT_LOCK.lock().unwrap_or_else(PoisonError::into_inner));
        // SAFETY: each box's memory was checked. The closure had to accept any `'t` within `'env`,
        // so a box borrowed for `'t` is owned by the environment, by a value under the pin, or by
        // one of our writes. The others are in `kept`, or are kept by our writes.
        let outcome =
            unsafe { self.pin.validate_and_enqueue(&mut self.conflicts, self.version, writes) };
        if let Ok(version) = outcome {
            enqueued();
            self.pin.help_through(version);
        }
        // Unlock before a failed commit's writes are dropped: their destructors may run transactions.
        drop(lock);
        self.posted.iter().filter(|_| outcome.is_ok()).for_each(|posted| posted.doom(&written));
        outcome.is_ok()
    }
}
