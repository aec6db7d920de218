//! Queues of jobs. Pushes and acknowledgements are part of transactions.

use std::time::Duration;

use bytes::Bytes;

use crate::database::Database;
use crate::error::Result;
use crate::operation::{Lasting, Operation, owned};

/// How long a claim lasts by default.
pub const DEFAULT_HOLD: Duration = Duration::from_secs(30);

/// A queue of jobs. It needs no creating, and an empty queue takes no space.
///
/// Add jobs with [`Transaction::push`](crate::Transaction::push). Finish each claimed job with
/// [`Transaction::acknowledge`](crate::Transaction::acknowledge), in the transaction that does its work.
#[derive(Clone, Debug)]
pub struct Queue<D> {
    pub(crate) database: D,
    pub(crate) name: Bytes,
}

impl<D: Database> Queue<D> {
    /// Claims one of the oldest free jobs for 30 seconds. Returns `None` if no job is free within `timeout`.
    pub async fn claim(&self, timeout: Duration) -> Result<Option<Job>> {
        self.claim_for(timeout, DEFAULT_HOLD).await
    }

    /// Like [`claim`](Self::claim), but the claim lasts for a time of your choice, or as long as a lease does. A job
    /// that is not acknowledged by then is free again.
    pub async fn claim_for(
        &self,
        timeout: Duration,
        hold: impl Into<Lasting>,
    ) -> Result<Option<Job>> {
        self.database.claim_job(self.name.clone(), timeout, hold.into()).await
    }
}

/// The queue's name.
impl<D> AsRef<[u8]> for Queue<D> {
    fn as_ref(&self) -> &[u8] {
        &self.name
    }
}

/// A job that has been claimed.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Job {
    /// The name of its queue.
    pub queue: Bytes,
    /// Names the job and this claim of it. The part before the `@` is the same in every claim of the job.
    pub id: String,
    /// What was pushed.
    pub value: Bytes,
}

impl Job {
    #[doc(hidden)]
    pub fn new(queue: impl AsRef<[u8]>, id: String, value: Bytes) -> Self {
        Self { queue: owned(queue), id, value }
    }

    #[doc(hidden)]
    pub fn acknowledgement(&self) -> Operation {
        Operation::Acknowledge { queue: self.queue.clone(), job: self.id.clone() }
    }
}
