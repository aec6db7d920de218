//! Running a closure as a transaction until it commits.

use std::time::Duration;

use tokio::time::{Instant, sleep};

use crate::nesting::Run;
use crate::{Begin, Client, Error, ErrorKind, Outcome, Point, Result, Transaction, error};

/// The pause before the third attempt. The second attempt follows at once, because most conflicts do not
/// recur.
const FIRST_PAUSE: Duration = Duration::from_millis(2);
/// Pauses double up to this limit. It is short, because by then other writers are waiting for this
/// transaction.
const LONGEST_PAUSE: Duration = Duration::from_millis(16);
/// The pause when the cluster is unavailable or overloaded.
const OUTAGE_PAUSE: Duration = Duration::from_millis(200);

/// Spaces out the attempts at one operation, and limits how long they go on.
pub(crate) struct Backoff {
    started: Instant,
    limit: Duration,
    pause: Duration,
}

impl Backoff {
    pub(crate) fn new(client: &Client) -> Self {
        Self { started: Instant::now(), limit: client.retry_for, pause: Duration::ZERO }
    }

    /// Pauses before another try, or else returns `error`.
    pub(crate) async fn wait(&mut self, error: Error) -> Result<()> {
        if !error::is_transient(&error) || self.started.elapsed() >= self.limit {
            return Err(error);
        }
        if !self.pause.is_zero() {
            let limit = if error.is_retryable() { self.pause } else { OUTAGE_PAUSE };
            sleep(limit.mul_f64(rand::random_range(0.5..1.0))).await;
        }
        self.pause = (self.pause * 2).clamp(FIRST_PAUSE, LONGEST_PAUSE);
        Ok(())
    }
}

impl Client {
    /// Runs `body` in a strict transaction, and commits it. It takes effect at most once.
    ///
    /// After a conflict or a node's failure, `body` is run again, for up to a minute by default. So `body`
    /// should have no side effects outside the transaction. An error from `body` rolls the transaction
    /// back. If this transaction conflicts with a transaction that `body` itself has committed, the error
    /// is [`ErrorKind::Invalid`].
    //
    // Each run gets a clone. With `AsyncFnMut`, callers could not spawn the future.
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

    /// Also returns the point of the commit.
    #[doc(hidden)]
    pub async fn transact_to_point<T, E: From<Error>>(
        &self,
        begin: Begin,
        body: impl AsyncFnOnce(&mut Transaction) -> Result<T, E> + Clone,
    ) -> Result<(T, Point), E> {
        let mut begin = begin.retry_key(begin.retry_key.unwrap_or_else(rand::random));
        let mut backoff = Backoff::new(self);
        // After a conflict, retry on the same node, because that node counts the transaction's conflicts.
        let (mut node, mut had_nested_conflict) = (None, false);
        let mut is_first_run = true;
        loop {
            let begun = self.begin_lazily(begin, node).await;
            node = begun.as_ref().ok().map(Transaction::node);
            let error = match begun {
                Ok(mut txn) => {
                    let run = Run::new(&self.cluster);
                    let (ran, snapshot) =
                        (run.enter(body.clone()(&mut txn)).await, txn.known_snapshot());
                    if std::mem::take(&mut is_first_run) && ran.is_ok() {
                        txn.skip_strict_begin();
                    }
                    let error = match ran {
                        Ok(value) => match self.commit_and_resolve(txn).await {
                            Ok(point) => return Ok((value, point)),
                            Err(error) => error,
                        },
                        Err(error) if begin.optimistic => {
                            txn.check_reads().await.err().ok_or(error)?
                        }
                        Err(error) => txn
                            .failure()
                            .filter(|it| error::is_transient(it))
                            .cloned()
                            .ok_or(error)?,
                    };
                    run.check(&error, snapshot, &mut had_nested_conflict)?;
                    let was_optimistic = begin.optimistic;
                    begin.optimistic &= error.kind() == ErrorKind::Conflict;
                    // Stale reads may have caused the error, and a transaction that has ended cannot be checked.
                    if was_optimistic
                        && !error::is_transient(&error)
                        && error.kind() != ErrorKind::OutcomeUnknown
                    {
                        continue;
                    }
                    error
                }
                Err(error) => error,
            };
            node = node.filter(|_| error.is_retryable());
            backoff.wait(error).await?;
        }
    }

    /// Commits, and resolves the transaction if its outcome is unknown.
    #[doc(hidden)]
    pub async fn commit_and_resolve(&self, mut txn: Transaction) -> Result<Point> {
        let unknown = match txn.try_commit().await {
            Err(unknown) if unknown.kind() == ErrorKind::OutcomeUnknown => unknown,
            known => return known,
        };
        // Resolving gets a fresh `Backoff`, so that time spent on conflicts does not leave the outcome
        // unknown.
        let (id, mut backoff) = (txn.id().await?, Backoff::new(self));
        loop {
            match self.resolve(&id).await {
                Ok(Outcome::Committed(point)) => {
                    txn.appends.committed(point.version.0);
                    return Ok(point);
                }
                Ok(Outcome::Aborted) => {
                    return Err(ErrorKind::Aborted.because("the commit was cancelled"));
                }
                Ok(_) => return Err(unknown),
                Err(error) => backoff.wait(error).await.map_err(|_| unknown.clone())?,
            }
        }
    }
}
