//! Running a closure as a transaction until it commits.

use std::time::Duration;

use ordino_format::{CommitId, Point};
use tokio::time::{Instant, sleep};

use crate::api::node::Node;
use crate::api::resolve::Outcome;
use crate::error::{Error, ErrorKind, Result};
use crate::transaction::Transaction;
use crate::transaction::nesting::Run;
use crate::transaction::options::Begin;

/// After this long, the last error is returned.
pub(super) const GIVE_UP_AFTER: Duration = Duration::from_secs(60);
/// The first pause before a retry, used when the abort names no conflicting key.
const FIRST_PAUSE: Duration = Duration::from_millis(2);
/// Pauses double up to this.
const LONGEST_PAUSE: Duration = Duration::from_millis(100);

impl Node {
    /// Runs `body` in a strict transaction, and commits it. It takes effect at most once.
    ///
    /// After a conflict, `body` is run again, for up to a minute. So `body` should have no side effects
    /// outside the transaction. Transactions that keep losing over the same key retry one at a time. An error from
    /// `body` rolls the transaction back. If the transaction conflicts with a commit that `body` itself made,
    /// the error is [`ErrorKind::Invalid`].
    //
    // Each run gets a clone of `body`. With `AsyncFnMut`, the compiler cannot tell that the future of a
    // borrowing closure is `Send`, so callers could not spawn it.
    pub async fn transact<T>(
        &self,
        body: impl AsyncFnOnce(&mut Transaction) -> Result<T> + Clone,
    ) -> Result<T> {
        self.transact_with(Begin::default(), body).await
    }

    /// Like [`transact`](Self::transact), with a choice of snapshot and of error type.
    pub async fn transact_with<T, E: From<Error>>(
        &self,
        begin: Begin,
        body: impl AsyncFnOnce(&mut Transaction) -> Result<T, E> + Clone,
    ) -> Result<T, E> {
        self.transact_to_point(begin, body).await.map(|(value, _)| value)
    }

    /// Like `transact_with`, but also returns the point of the commit.
    #[doc(hidden)]
    pub async fn transact_to_point<T, E: From<Error>>(
        &self,
        begin: Begin,
        body: impl AsyncFnOnce(&mut Transaction) -> Result<T, E> + Clone,
    ) -> Result<(T, Point), E> {
        let deadline = Instant::now() + GIVE_UP_AFTER;
        let key = begin.retry_key.unwrap_or_else(|| self.0.follower.context.host.random());
        let (mut begin, mut pause) = (begin.retry_key(key), FIRST_PAUSE);
        let mut had_nested_conflict = false;
        loop {
            let mut txn = self.begin_with(begin).await?;
            txn.is_from_transact = true;
            let (run, may_be_stale) = (Run::new(txn.author()), txn.may_be_stale());
            let failure = match run.enter(body.clone()(&mut txn)).await {
                Ok(value) => match self.commit_and_resolve(txn, deadline).await {
                    Ok(point) => return Ok((value, point)),
                    Err(error) => error,
                },
                // If a call reported a conflict, or the node rejoined during the run, that is probably why
                // `body` failed.
                Err(error) => match txn.failure() {
                    Some(failure) => failure,
                    None => txn.check_reads().await.err().ok_or(error)?,
                },
            };
            run.check(&failure, &mut had_nested_conflict)?;
            begin.optimistic &= failure.kind() == ErrorKind::Conflict;
            // Stale reads may have led the transaction past a limit or a bound.
            if may_be_stale && matches!(failure.kind(), ErrorKind::Invalid | ErrorKind::Bound) {
                continue;
            }
            if !failure.is_retryable() || Instant::now() >= deadline {
                return Err(failure.into());
            }
            if self.0.committer.starvation.is_reserving(key) {
                // Other writers are now waiting for this transaction. Pause only long enough for its
                // reservation to reach them.
                sleep(self.0.follower.context.host.jitter(FIRST_PAUSE)).await;
            } else if failure.key().is_none() {
                sleep(self.0.follower.context.host.jitter(pause)).await;
                pause = LONGEST_PAUSE.min(pause * 2);
            }
        }
    }

    pub(super) async fn commit_and_resolve(
        &self,
        txn: Transaction,
        deadline: Instant,
    ) -> Result<Point> {
        let (id, appends) = (txn.id(), txn.appends.clone());
        match txn.commit().await {
            Err(unknown) if unknown.kind() == ErrorKind::OutcomeUnknown => {
                match self.resolve_by(id, deadline).await {
                    Some(Outcome::Committed(point)) => {
                        appends.committed(point.version.0);
                        Ok(point)
                    }
                    Some(Outcome::Aborted) => {
                        Err(ErrorKind::Aborted.because("the commit was cancelled"))
                    }
                    Some(Outcome::Forgotten) | None => Err(unknown),
                }
            }
            known => known,
        }
    }

    async fn resolve_by(&self, id: CommitId, deadline: Instant) -> Option<Outcome> {
        loop {
            let outcome = self.resolve(id).await.ok();
            if outcome.is_some()
                || Instant::now() >= deadline
                || self.0.follower.context.closed.is_cancelled()
            {
                return outcome;
            }
            sleep(LONGEST_PAUSE).await;
        }
    }
}
