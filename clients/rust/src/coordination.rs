//! The calls on leases, locks and queues that are not part of a transaction. Each is safe to send again.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use ordino_proto::v1::transact_request::Call;
use ordino_proto::v1::transact_response::Answer;
use ordino_proto::v1::*;
use tokio::time::Instant;
use tonic::{Response, Status};

use crate::node::Node;
use crate::requests::{lasting, milliseconds};
use crate::retry::Backoff;
use crate::{Client, ErrorKind, Job, Lasting, LeaseId, Result, error};

impl Client {
    ordino_api::coordination_methods!();

    pub(crate) async fn grant(&self, ttl: Duration) -> Result<LeaseId> {
        let request = GrantLeaseRequest { ttl_ms: milliseconds(ttl) };
        let granted = self
            .repeat(|node| async move { answer_of(&node, node.kv().grant_lease(request).await) });
        Ok(LeaseId(granted.await?.lease))
    }

    pub(crate) async fn renew(&self, LeaseId(lease): LeaseId) -> Result<()> {
        let renew = |node: Arc<Node>| async move {
            answer_of(&node, node.kv().renew_lease(RenewLeaseRequest { lease }).await)
        };
        self.repeat(renew).await.map(drop)
    }

    pub(crate) async fn revoke(&self, LeaseId(lease): LeaseId) -> Result<()> {
        let revoke = |node: Arc<Node>| async move {
            answer_of(&node, node.kv().revoke_lease(RevokeLeaseRequest { lease }).await)
        };
        self.repeat(revoke).await.map(drop)
    }

    pub(crate) async fn wait_in_line(
        &self,
        name: &Bytes,
        LeaseId(lease): LeaseId,
        timeout: Duration,
    ) -> Result<Option<u64>> {
        self.wait(timeout, |node, wait_ms| async move {
            let answer = node.kv().lock(LockRequest { name: name.clone(), lease, wait_ms }).await;
            answer_of(&node, answer).map(|it| it.fence)
        })
        .await
    }

    pub(crate) async fn claim(
        &self,
        queue: &Bytes,
        timeout: Duration,
        hold: Lasting,
    ) -> Result<Option<Job>> {
        let claimed = self.wait(timeout, |node, wait_ms| async move {
            let request = ClaimRequest { queue: queue.clone(), wait_ms, hold: Some(lasting(hold)) };
            // A stream that is open already costs less than a call of its own.
            let mut stream = node.stream().await?;
            stream.send(Call::Claim(request));
            match stream.answer().await? {
                Answer::Claim(claimed) => Ok(claimed.job),
                _ => Err(error::unexpected_answer()),
            }
        });
        Ok(claimed.await?.map(|job| Job::new(queue, job.id, job.value)))
    }

    /// Repeats a call that waits on a node, until it finds something or `timeout` has passed. The call gets the
    /// milliseconds that are left.
    async fn wait<T, F>(
        &self,
        timeout: Duration,
        call: impl Fn(Arc<Node>, u64) -> F,
    ) -> Result<Option<T>>
    where
        F: Future<Output = Result<Option<T>>>,
    {
        let started = Instant::now();
        let left = || milliseconds(timeout.saturating_sub(started.elapsed()));
        loop {
            let found = self.repeat(|node| call(node, left())).await?;
            if found.is_some() || left() == 0 {
                return Ok(found);
            }
        }
    }

    /// Makes a call on one node after another, until it is answered.
    async fn repeat<T, F>(&self, call: impl Fn(Arc<Node>) -> F) -> Result<T>
    where
        F: Future<Output = Result<T>>,
    {
        let send = |node: Arc<Node>| {
            let answer = call(node);
            async move {
                answer.await.map_err(|error| match error {
                    error if error.kind() == ErrorKind::OutcomeUnknown => {
                        ErrorKind::Unavailable.because(error)
                    }
                    error => error,
                })
            }
        };
        // The time for retries starts at the first failure, because a call may wait for long before that.
        let mut backoff = None;
        loop {
            match self.on_any_node(send).await {
                Ok(answer) => return Ok(answer),
                Err(error) => backoff.get_or_insert_with(|| Backoff::new(self)).wait(error).await?,
            }
        }
    }
}

fn answer_of<T>(node: &Node, answer: Result<Response<T>, Status>) -> Result<T> {
    answer.map(Response::into_inner).map_err(|status| node.error(&status))
}
