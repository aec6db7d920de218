//! A whole transaction in one round trip, sent again under one idempotency key until it is answered.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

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
        let mut request = requests::execute(execute.clone());
        request.known_version = *self.known_version.lock();
        let (mut backoff, in_doubt) = (Backoff::new(self), AtomicBool::new(false));
        loop {
            let error = match self.try_execute(&mut request, &in_doubt).await {
                Ok(answer) => {
                    // The version of a repeated answer may be older than the history.
                    *self.known_version.lock() =
                        if answer.repeated { request.known_version } else { Some(answer.version) };
                    if answer.applied && !answer.repeated {
                        nesting::note_commit(
                            &self.cluster,
                            true,
                            answer.version,
                            execute
                                .writes
                                .keys()
                                .chain(execute.actions.iter().filter_map(requests::written_key)),
                        );
                    }
                    return Ok(executed(&execute, answer));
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
        if request.known_version.is_none() && has_writes(request) {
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
    in_doubt.store(has_writes(request), Relaxed);
    // The idempotency key makes this request as safe to repeat as a request that was not applied.
    Err(ErrorKind::Unavailable.because(error))
}

fn has_writes(request: &ExecuteRequest) -> bool {
    !request.writes.is_empty() || !request.operations.is_empty()
}

fn executed(execute: &Execute, answer: ExecuteResponse) -> Executed {
    let mut executed = Executed::at(Point::new(answer.version, answer.stamp));
    (executed.applied, executed.repeated) = (answer.applied, answer.repeated);
    (executed.values, executed.versions) =
        answer.values.into_iter().map(|it| (it.value, it.version)).unzip();
    (executed.counts, executed.keys) =
        (answer.counts, answer.key_scans.into_iter().map(|it| it.keys).collect());
    if answer.applied {
        executed.appended = execute.appended_keys(answer.version);
    }
    executed.failed_conditions =
        answer.failed_conditions.into_iter().map(|it| it as usize).collect();
    executed
}
