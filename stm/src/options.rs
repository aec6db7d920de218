//! The choices that one transaction can make.

use std::fmt;

use crate::contention::ContentionManager;

/// Which commits by others abort a transaction that writes. One that only reads is never aborted.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Isolation {
    /// Those that wrote what it read.
    #[default]
    Serializable,
    /// Those that wrote what it writes, or what it read for update. This allows write skew.
    Snapshot,
}

/// How to run a transaction. Transactions with different options can share boxes.
///
/// ```
/// use ordino_stm::contention::Karma;
/// use ordino_stm::{Isolation, Options, VBox};
///
/// const RELAXED: Options = Options::new().isolation(Isolation::Snapshot).manager(&Karma);
///
/// let (limit, spent) = (VBox::new(100), VBox::new(0));
/// RELAXED.run(|txn| {
///     let total = txn.get(&spent) + 10;
///     if total <= txn.get_for_update(&limit) {
///         txn.set(&spent, total);
///     }
/// });
/// ```
#[derive(Clone, Copy, Default)]
pub struct Options<'a> {
    pub(crate) isolation: Isolation,
    pub(crate) lazy_snapshot: bool,
    pub(crate) manager: Option<&'a dyn ContentionManager>,
    pub(crate) global_lock: bool,
}

impl<'a> Options<'a> {
    /// Those of [`atomically`](crate::atomically).
    pub const fn new() -> Self {
        let isolation = Isolation::Serializable;
        Self { isolation, lazy_snapshot: false, manager: None, global_lock: false }
    }

    /// Sets the isolation level.
    pub const fn isolation(self, isolation: Isolation) -> Self {
        Self { isolation, ..self }
    }

    /// On meeting a box that is newer than its snapshot, the transaction moves the snapshot forward,
    /// provided that all it has read is the same there. It then need not abort over that box.
    pub const fn lazy_snapshot(self) -> Self {
        Self { lazy_snapshot: true, ..self }
    }

    /// Turns on [commit-time invalidation](crate::contention), with this manager.
    pub const fn manager(self, manager: &'a dyn ContentionManager) -> Self {
        Self { manager: Some(manager), ..self }
    }

    /// Validates and writes back under one lock, as the first JVSTM did. A baseline to measure by.
    pub const fn global_lock(self) -> Self {
        Self { global_lock: true, ..self }
    }
}

impl fmt::Debug for Options<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Options")
            .field("isolation", &self.isolation)
            .field("lazy_snapshot", &self.lazy_snapshot)
            .field("manager", &self.manager.is_some())
            .field("global_lock", &self.global_lock)
            .finish()
    }
}
