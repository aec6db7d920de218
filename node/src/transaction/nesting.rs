//! Detects a `transact` body that commits a nested transaction, which writes a key that the outer transaction
//! depends on.
//!
//! The outer transaction then conflicts with its own body. Each retry would repeat the inner commit, and
//! would never succeed.

use std::sync::Arc;

use ordino_api::internals::quoted;
use ordino_format::Fingerprint;
use parking_lot::Mutex;

use crate::error::{Error, ErrorKind, Result};
use crate::keys::tagged;

tokio::task_local! {
    /// The run of a body that this task is inside.
    static RUN: Arc<Run>;
}

/// Who makes a commit.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct Author {
    pub(crate) cluster: [u8; 16],
    /// Tells the nodes of one process apart.
    pub(crate) node: usize,
    /// Whether the transaction is run by `transact` or `execute`.
    pub(crate) is_from_transact: bool,
}

/// One run of the body of a `transact`.
pub(crate) struct Run {
    author: Author,
    outer: Option<Arc<Run>>,
    /// The keys that commits inside the body wrote. The flag says whether the commit came from a `transact`
    /// on the same node.
    inner_writes: Mutex<foldhash::HashMap<Fingerprint, bool>>,
}

impl Run {
    pub(crate) fn new(author: Author) -> Arc<Self> {
        Arc::new(Self {
            author,
            outer: RUN.try_with(Arc::clone).ok(),
            inner_writes: Mutex::default(),
        })
    }

    pub(crate) fn enter<F: Future>(
        self: &Arc<Self>,
        body: F,
    ) -> impl Future<Output = F::Output> + use<F> {
        RUN.scope(Arc::clone(self), body)
    }

    /// Fails if the run lost to a commit that its own body made. A body may simulate a rival on purpose, as
    /// in a test, by committing without `transact` or on another node. Such a failure is allowed once.
    /// `had_nested_conflict` records that it has happened.
    pub(crate) fn check(
        &self,
        failure: &Error,
        had_nested_conflict: &mut bool,
    ) -> Result<(), Error> {
        let Some(key) = failure.key() else { return Ok(()) };
        match self.inner_writes.lock().get(&Fingerprint::of(&tagged(key))) {
            Some(&is_plain_nesting)
                if is_plain_nesting || std::mem::replace(had_nested_conflict, true) =>
            {
                Err(ErrorKind::Invalid.because(format_args!(
                    "a transaction nested in this one has committed a write to {}, which this one \
                     depends on, so this one can never commit; make that write through the outer \
                     transaction",
                    quoted(key)
                )))
            }
            _ => Ok(()),
        }
    }
}

/// Records a commit to these tagged keys in every run that encloses this task.
pub(crate) fn note_commit(author: Author, keys: impl Iterator<Item = Fingerprint> + Clone) {
    let _ = RUN.try_with(|innermost| {
        let runs = std::iter::successors(Some(innermost), |run| run.outer.as_ref());
        for run in runs.filter(|run| run.author.cluster == author.cluster) {
            run.inner_writes.lock().extend(keys.clone().map(|key| (key, run.author == author)));
        }
    });
}

/// Whether this task is inside the body of a `transact`.
pub(crate) fn is_nested() -> bool {
    RUN.try_with(|_| ()).is_ok()
}
