//! The process-wide memory that [`VBox::new`] and [`atomically`] share, and its collector thread.

use std::convert::Infallible;
use std::sync::LazyLock;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;
use std::{panic, thread};

use crate::Options;
use crate::contention::FailedRuns;
use crate::raw::{BoxRef, Layout, Memory, SnapshotPin, Transaction, VArray, VBox, Value};

/// The collector's pause after a pass that found work. Each idle pass doubles it.
const SHORTEST_PAUSE: Duration = Duration::from_millis(1);
/// The pause of an idle collector: how long the garbage of a new burst of commits may wait.
const LONGEST_PAUSE: Duration = Duration::from_millis(64);

static MEMORY: LazyLock<Memory> = LazyLock::new(|| Memory::new(0));

impl<T: Value> VBox<T> {
    /// Makes a box for use with [`atomically`] and [`read_only`].
    pub fn new(value: T) -> Self {
        Self::with_layout(value, Layout::default())
    }

    /// Like [`new`](Self::new), with a choice of layout.
    pub fn with_layout(value: T, layout: Layout) -> Self {
        Self::within(MEMORY.id(), value, layout)
    }
}

impl<T: Value> VArray<T> {
    /// Like `collect`, with a choice of layout.
    pub fn with_layout(values: impl IntoIterator<Item = T>, layout: Layout) -> Self {
        Self::within(MEMORY.id(), values.into_iter(), layout)
    }
}

impl<T: Value> FromIterator<T> for VArray<T> {
    fn from_iter<I: IntoIterator<Item = T>>(values: I) -> Self {
        Self::with_layout(values, Layout::default())
    }
}

/// Runs `body` as a serializable transaction, again and again until it commits.
///
/// `body` should have no side effects outside the transaction. If `body` panics, nothing is written.
/// Transactions do not nest: a transaction started inside `body` commits on its own.
pub fn atomically<'env, R>(body: impl for<'t> FnMut(&mut Transaction<'t, 'env>) -> R) -> R {
    Options::new().run(body)
}

/// Like [`atomically`], but an error from `body` discards its writes and is returned.
pub fn try_atomically<'env, R, E>(
    body: impl for<'t> FnMut(&mut Transaction<'t, 'env>) -> Result<R, E>,
) -> Result<R, E> {
    Options::new().try_run(body)
}

impl Options<'_> {
    /// Like [`atomically`], with these options.
    pub fn run<'env, R>(&self, mut body: impl for<'t> FnMut(&mut Transaction<'t, 'env>) -> R) -> R {
        let Ok(result) = self.try_run(|txn| Ok::<R, Infallible>(body(txn)));
        result
    }

    /// Like [`try_atomically`], with these options.
    pub fn try_run<'env, R, E>(
        &self,
        mut body: impl for<'t> FnMut(&mut Transaction<'t, 'env>) -> Result<R, E>,
    ) -> Result<R, E> {
        let mut past = FailedRuns::default();
        loop {
            let attempt =
                Transaction::attempt(&MEMORY, self, &mut past, &mut body, start_collector);
            if let Some(result) = attempt? {
                return Ok(result);
            }
        }
    }
}

/// Runs `body` once, on a snapshot. Cheaper than [`atomically`], because it keeps no read set.
pub fn read_only<R>(body: impl FnOnce(&Snapshot) -> R) -> R {
    body(&Snapshot(SnapshotPin::new(&MEMORY)))
}

/// Every box as it was at one instant. See [`read_only`].
pub struct Snapshot(SnapshotPin<&'static Memory>);

impl Snapshot {
    /// The value that `vbox` held at that instant.
    ///
    /// # Panics
    /// If the box was made by a [`Timeline`](crate::ordered::Timeline).
    #[inline]
    pub fn read<'a, T: Value>(&'a self, vbox: impl Into<BoxRef<'a, T>>) -> &'a T {
        self.0.read(vbox.into())
    }
}

/// Drops the versions that no snapshot can read, and makes boxes compact again. Does nothing if another
/// thread is already collecting.
///
/// The background thread does this automatically. Call this function when the timing matters.
pub fn collect() {
    MEMORY.collect();
}

fn start_collector() {
    // Not a `Once`, which would make concurrent committers wait for the spawn.
    static STARTED: AtomicBool = AtomicBool::new(false);
    if !STARTED.load(Ordering::Relaxed) && !STARTED.swap(true, Ordering::Relaxed) {
        let spawned = thread::Builder::new().name("ordino-stm-gc".into()).spawn(collect_forever);
        // If the spawn failed, the next commit tries again.
        STARTED.store(spawned.is_ok(), Ordering::Relaxed);
    }
}

fn collect_forever() {
    let (mut pause, mut collected) = (SHORTEST_PAUSE, None);
    loop {
        thread::sleep(pause);
        // The thread survives a destructor that panics. Two such panics in one commit abort the
        // process, as they would in a `Vec`.
        let reached = panic::catch_unwind(|| MEMORY.collect()).ok().flatten();
        pause = if reached == collected { LONGEST_PAUSE.min(pause * 2) } else { SHORTEST_PAUSE };
        collected = reached;
    }
}
