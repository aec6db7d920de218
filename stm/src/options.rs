//! The choices that one transaction can make.

use std::fmt;

use crate::contention::ContentionManager;

/// Which concurrent commits abort a transaction that writes. A read-only transaction never aborts.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Isolation {
    /// A commit that wrote a box that the transaction read.
    #[default]
    Serializable,
    /// A commit that wrote a box that the transaction writes or read for update. This allows write
    /// skew.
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
    /// The default options, which [`atomically`](crate::atomically) uses.
    pub const fn new() -> Self {
        let isolation = Isolation::Serializable;
        Self { isolation, lazy_snapshot: false, manager: None, global_lock: false }
    }

    /// Sets the isolation level.
    pub const fn isolation(self, isolation: Isolation) -> Self {
        Self { isolation, ..self }
    }

    /// When the transaction meets a box that is newer than its snapshot, it moves the snapshot forward,
    /// provided that no box that it has read has changed. The newer box then causes no abort.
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
