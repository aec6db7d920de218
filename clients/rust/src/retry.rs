//! Running a closure as a transaction until it commits.

use std::time::Duration;

use tokio::time::{Instant, sleep};

use crate::{Begin, Client, Error, ErrorKind, Outcome, Result, Transaction};

/// After this long, the last error is returned.
const GIVE_UP_AFTER: Duration = Duration::from_secs(60);
/// The pause before the third run. The second follows at once, since most conflicts are chance.
const FIRST_PAUSE: Duration = Duration::from_millis(2);
/// Pauses double up to this. It is short, because by then other writers are waiting for this one.
const LONGEST_PAUSE: Duration = Duration::from_millis(16);
/// The pause when it is the cluster that is in trouble.
const OUTAGE_PAUSE: Duration = Duration::from_millis(200);

/// Whether running the transaction again may help, and nothing has been applied.
fn is_passing(error: &Error) -> bool {
    error.is_retryable() || matches!(error.kind(), ErrorKind::Unavailable | ErrorKind::Overloaded)
}

impl Client {
    /// Runs `body` in a strict transaction, and commits it. It takes effect at most once.
    ///
    /// After a conflict, or the failure of a node, `body` is run again, for up to a minute; so it
    /// should have no effect but through the transaction. An error from `body` rolls back.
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
        let begin = begin.retry_key(begin.0.retry_key.unwrap_or_else(rand::random));
        let (deadline, mut pause) = (Instant::now() + GIVE_UP_AFTER, Duration::ZERO);
        // After a conflict it stays on its node, which is counting its losses.
        let mut node = None;
        loop {
            let begun = self.begin_lazily(begin, node).await;
            node = begun.as_ref().ok().map(Transaction::node);
            let error = match begun {
                Ok(mut txn) => match body.clone()(&mut txn).await {
                    Ok(value) => match self.commit_for_certain(txn, deadline).await {
                        Ok(()) => return Ok(value),
                        Err(error) => error,
                    },
                    Err(error) => {
                        txn.failure().filter(|it| is_passing(it)).cloned().ok_or(error)?
                    }
                },
                Err(error) => error,
            };
            if !is_passing(&error) || Instant::now() >= deadline {
                return Err(error.into());
            }
            node = node.filter(|_| error.is_retryable());
            if !pause.is_zero() {
                let limit = if error.is_retryable() { pause } else { OUTAGE_PAUSE };
                sleep(limit.mul_f64(rand::random_range(0.5..1.0))).await;
            }
            pause = (pause * 2).clamp(FIRST_PAUSE, LONGEST_PAUSE);
        }
    }

    async fn commit_for_certain(&self, mut txn: Transaction, deadline: Instant) -> Result<()> {
        let unknown = match txn.try_commit().await {
            Err(unknown) if unknown.kind() == ErrorKind::OutcomeUnknown => unknown,
            known => return known.map(drop),
        };
        let id = txn.id().await?;
        loop {
            match self.resolve(&id).await {
                Ok(Outcome::Committed(_)) => return Ok(()),
                Ok(Outcome::Aborted) => {
                    return Err(ErrorKind::Aborted.because("the commit was cancelled"));
                }
                Err(error) if is_passing(&error) && Instant::now() < deadline => {
                    sleep(OUTAGE_PAUSE).await
                }
                _ => return Err(unknown),
            }
        }
    }
}
