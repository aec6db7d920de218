//! A whole transaction in one round trip, sent again under one idempotency key until it is answered.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use bytes::Bytes;
use ordino_proto::v1::{ExecuteRequest, ExecuteResponse};
use tonic_types::StatusExt;

use crate::error::was_never_sent;
use crate::nesting;
use crate::node::Node;
use crate::retry::Backoff;
use crate::{Client, ErrorKind, Execute, Executed, Point, Result, requests};

impl Client {
    /// Runs `execute` as a strictly serializable transaction. It takes effect at most once.
    pub async fn execute(&self, execute: Execute) -> Result<Executed> {
        let mut request = requests::execute(execute);
        if request.idempotency_key.is_empty() {
            request.idempotency_key = Bytes::copy_from_slice(&rand::random::<[u8; 16]>());
        }
        request.known_version = *self.known_version.lock();
        let (mut backoff, in_doubt) = (Backoff::new(self), AtomicBool::new(false));
        loop {
            let error = match self.try_execute(&mut request, &in_doubt).await {
                Ok(answer) => {
                    *self.known_version.lock() = Some(answer.version);
                    if answer.applied && !answer.repeated {
                        nesting::note_commit(
                            &self.cluster,
                            true,
                            answer.version,
                            request.writes.iter().map(|it| &it.key),
                        );
                    }
                    return Ok(executed(answer));
                }
                // `known_version` is too old. Replacing it is safe while no earlier attempt can have been
                // applied.
                Err(error) if error.kind() == ErrorKind::OutOfRange && !in_doubt.load(Relaxed) => {
                    request.known_version = None;
                    ErrorKind::Aborted.because(error)
                }
                Err(error) => error,
            };
            backoff.wait(error).await.map_err(|error| match in_doubt.load(Relaxed) {
                true => ErrorKind::OutcomeUnknown
                    .because(format_args!("the request may have been applied: {error}")),
                false => error,
            })?;
        }
    }

    async fn try_execute(
        &self,
        request: &mut ExecuteRequest,
        in_doubt: &AtomicBool,
    ) -> Result<ExecuteResponse> {
        if request.known_version.is_none() && !request.writes.is_empty() {
            request.known_version = Some(self.point_at(u64::MAX).await?.version.0);
        }
        self.on_any_node(|node| send(node, request, in_doubt)).await
    }
}

/// Sends the request once. Sets `in_doubt` if the call fails but its writes may have been applied.
async fn send(
    node: Arc<Node>,
    request: &ExecuteRequest,
    in_doubt: &AtomicBool,
) -> Result<ExecuteResponse> {
    let status = match node.kv().execute(request.clone()).await {
        Ok(answer) => return Ok(answer.into_inner()),
        Err(status) => status,
    };
    let error = node.error(&status);
    let was_cut_off = error.kind() == ErrorKind::Unavailable
        && status.get_details_error_info().is_none()
        && !was_never_sent(&status);
    if !was_cut_off && error.kind() != ErrorKind::OutcomeUnknown {
        return Err(error);
    }
    in_doubt.store(!request.writes.is_empty(), Relaxed);
    // The idempotency key makes this request as safe to repeat as a request that was not applied.
    Err(ErrorKind::Unavailable.because(error))
}

fn executed(answer: ExecuteResponse) -> Executed {
    let mut executed = Executed::at(Point::new(answer.version, answer.stamp));
    (executed.applied, executed.repeated) = (answer.applied, answer.repeated);
    executed.values = answer.values.into_iter().map(|found| found.value).collect();
    executed.failed_conditions =
        answer.failed_conditions.into_iter().map(|it| it as usize).collect();
    executed
}
