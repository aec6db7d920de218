//! The calls on leases, locks and queues that are not part of a transaction.

use std::time::Duration;

use ordino_node::LeaseId;
use ordino_node::common::internals::DEFAULT_HOLD;
use ordino_proto::v1::*;
use tonic::Status;

use super::calls::Calls;
use super::operations;
use crate::gate::caller::Caller;
use crate::gate::quota::Cap;
use crate::protocols::grpc::status;

/// The longest that one call waits. A client that wants to wait longer calls again.
const LONGEST_WAIT: Duration = Duration::from_secs(30);

impl Calls {
    pub(super) async fn grant_lease(
        &self,
        caller: &Caller,
        request: GrantLeaseRequest,
    ) -> Result<GrantLeaseResponse, Status> {
        caller.may_write_any()?;
        let (_share, ttl) =
            (caller.count_one(Cap::Transactions)?, Duration::from_millis(request.ttl_ms));
        let lease = self.run(caller, self.node.grant_lease_as(caller.token_name(), ttl)).await?;
        Ok(GrantLeaseResponse { lease: lease.0 })
    }

    /// A renewal does not count as a transaction, so that a node at its cap does not make leases run out.
    pub(super) async fn renew_lease(
        &self,
        caller: &Caller,
        request: RenewLeaseRequest,
    ) -> Result<RenewLeaseResponse, Status> {
        caller.may_write_any()?;
        self.run(caller, self.node.renew_lease_as(caller.token_name(), LeaseId(request.lease)))
            .await?;
        Ok(RenewLeaseResponse {})
    }

    pub(super) async fn revoke_lease(
        &self,
        caller: &Caller,
        request: RevokeLeaseRequest,
    ) -> Result<RevokeLeaseResponse, Status> {
        caller.may_write_any()?;
        let _share = caller.count_one(Cap::Transactions)?;
        self.run(caller, self.node.revoke_lease_as(caller.token_name(), LeaseId(request.lease)))
            .await?;
        Ok(RevokeLeaseResponse {})
    }

    pub(super) async fn lock(
        &self,
        caller: &Caller,
        request: LockRequest,
    ) -> Result<LockResponse, Status> {
        let LockRequest { name, lease, wait_ms } = request;
        caller.may_write(&name)?;
        let _share = caller.count_one(Cap::Watchers)?;
        let wait = self.node.wait_for_lock_as(
            caller.token_name(),
            &name,
            LeaseId(lease),
            patience(wait_ms),
        );
        Ok(LockResponse { fence: self.run_until_stopped(caller, wait).await? })
    }

    pub(super) async fn claim(
        &self,
        caller: &Caller,
        request: ClaimRequest,
    ) -> Result<ClaimResponse, Status> {
        let ClaimRequest { queue, wait_ms, hold } = request;
        caller.may_write(&queue)?;
        let hold = hold.map_or(Ok(DEFAULT_HOLD.into()), operations::lasting)?;
        let _share = caller.count_one(Cap::Watchers)?;
        let claim = self.node.claim_job_as(caller.token_name(), &queue, patience(wait_ms), hold);
        let job = self.run_until_stopped(caller, claim).await?;
        caller.count_answer(ClaimResponse {
            job: job.map(|job| Job { id: job.id, value: job.value }),
        })
    }

    /// These calls are safe to drop and to repeat, so they need no task of their own.
    async fn run<T>(
        &self,
        caller: &Caller,
        call: impl Future<Output = ordino_node::Result<T>>,
    ) -> Result<T, Status> {
        call.await.map_err(|error| caller.status_for(error))
    }

    async fn run_until_stopped<T>(
        &self,
        caller: &Caller,
        call: impl Future<Output = ordino_node::Result<T>>,
    ) -> Result<T, Status> {
        self.stop.run_until_cancelled(self.run(caller, call)).await.ok_or_else(status::stopping)?
    }
}

fn patience(wait_ms: u64) -> Duration {
    Duration::from_millis(wait_ms).min(LONGEST_WAIT)
}
