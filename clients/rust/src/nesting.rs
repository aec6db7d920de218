//! Notices a transaction whose own body commits to a key that it depends on.
//!
//! Such a transaction conflicts with itself. Running it again would repeat the inner commit each time,
//! and never succeed.

use std::collections::HashMap;
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;

use crate::cluster_name::KnownCluster;
use crate::{Error, ErrorKind, Result};

tokio::task_local! {
    /// The run of a body that this task is inside.
    static RUN: Arc<Run>;
}

/// One run of the body of a `transact`.
pub(crate) struct Run {
    client: KnownCluster,
    outer: Option<Arc<Run>>,
    /// The keys that commits inside the body wrote. Each key maps to the version of the last such commit,
    /// and to whether the same client's `transact` or `execute` made that commit.
    inner_writes: Mutex<HashMap<Bytes, (u64, bool)>>,
}

impl Run {
    pub(crate) fn new(client: &KnownCluster) -> Arc<Self> {
        let outer = RUN.try_with(Arc::clone).ok();
        Arc::new(Self { client: client.clone(), outer, inner_writes: Mutex::default() })
    }

    pub(crate) fn enter<F: Future>(
        self: &Arc<Self>,
        body: F,
    ) -> impl Future<Output = F::Output> + use<F> {
        RUN.scope(Arc::clone(self), body)
    }

    /// Fails if the run conflicted with a commit that its own body made. An explicit `commit`, or a commit
    /// through another client, may be a deliberate conflict, as in a test. So such a conflict is allowed
    /// once, and `had_nested_conflict` records that it has happened.
    pub(crate) fn check(
        &self,
        failure: &Error,
        snapshot: Option<u64>,
        had_nested_conflict: &mut bool,
    ) -> Result<()> {
        // A begin is sent with the first read, so an inner commit may be older than the snapshot.
        let Some((key, snapshot)) = failure.key().zip(snapshot) else { return Ok(()) };
        match self.inner_writes.lock().get(key).filter(|(version, _)| *version > snapshot) {
            Some(&(_, is_plain_nesting)) if is_plain_nesting || std::mem::replace(had_nested_conflict, true) => {
                Err(ErrorKind::Invalid.because(format_args!(
                    "a transaction nested in this one has committed a write to \"{}\", which this one \
                     depends on, so this one can never commit; make that write through the outer \
                     transaction",
                    key.escape_ascii()
                )))
            }
            _ => Ok(()),
        }
    }
}

/// Whether the body that this task is running has made a commit of its own.
pub(crate) fn has_inner_commit() -> bool {
    RUN.try_with(|run| !run.inner_writes.lock().is_empty()).unwrap_or(false)
}

/// Records a commit to `keys` in every run that encloses this task. `is_from_transact` says whether `transact` or
/// `execute` made the commit.
pub(crate) fn note_commit<'a>(
    client: &KnownCluster,
    is_from_transact: bool,
    version: u64,
    keys: impl Iterator<Item = &'a Bytes> + Clone,
) {
    let _ = RUN.try_with(|innermost| {
        let runs = std::iter::successors(Some(innermost), |run| run.outer.as_ref());
        for run in runs.filter(|run| run.client.name() == client.name()) {
            let is_plain_nesting = is_from_transact && run.client.is_shared_with(client);
            run.inner_writes
                .lock()
                .extend(keys.clone().map(|key| (key.clone(), (version, is_plain_nesting))));
        }
    });
}

/// Whether this task is inside the body of a `transact`.
pub(crate) fn is_nested() -> bool {
    RUN.try_with(|_| ()).is_ok()
}
