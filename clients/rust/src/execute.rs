//! A whole transaction in one round trip, sent again under one idempotency key until it is answered.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use bytes::Bytes;
use ordino_proto::v1::condition::Test;
use ordino_proto::v1::{Condition, ExecuteRequest, ExecuteResponse, Write};
use tonic_types::StatusExt;

use crate::error::was_never_sent;
use crate::nesting;
use crate::node::Node;
use crate::retry::Patience;
use crate::{Client, ErrorKind, Point, Result};

/// What to test, read and write.
///
/// ```
/// # use ordino_client::Execute;
/// let claim = Execute::default().if_absent("seat/12").put("seat/12", "ana").idempotency_key("order 7");
/// ```
#[derive(Clone, Debug, Default)]
pub struct Execute(ExecuteRequest);

/// The answer to an [`Execute`].
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Executed {
    /// Whether every condition held, so that the writes were made.
    pub applied: bool,
    /// The commit; or the snapshot, if there was nothing to write.
    pub point: Point,
    /// Of the reads, in order, from before the writes.
    pub values: Vec<Option<Bytes>>,
    /// The conditions that did not hold, counted from 0.
    pub failed_conditions: Vec<usize>,
    /// Whether this is the answer to an earlier request with the same idempotency key. That may be this
    /// call's own, if its answer was lost.
    pub repeated: bool,
}

fn owned(bytes: impl AsRef<[u8]>) -> Bytes {
    Bytes::copy_from_slice(bytes.as_ref())
}

impl Execute {
    /// Writes only if `key` has this value.
    pub fn if_equals(self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Self {
        self.test(owned(key), Test::Equals(owned(value)))
    }

    /// Writes only if `key` has a value.
    pub fn if_exists(self, key: impl AsRef<[u8]>) -> Self {
        self.test(owned(key), Test::Exists(true))
    }

    /// Writes only if `key` has none.
    pub fn if_absent(self, key: impl AsRef<[u8]>) -> Self {
        self.test(owned(key), Test::Exists(false))
    }

    fn test(mut self, key: Bytes, test: Test) -> Self {
        self.0.conditions.push(Condition { key, test: Some(test) });
        self
    }

    /// Reads `key`, whether or not the conditions hold.
    pub fn get(mut self, key: impl AsRef<[u8]>) -> Self {
        self.0.reads.push(owned(key));
        self
    }

    /// Sets `key` to `value`.
    pub fn put(mut self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Self {
        self.0.writes.push(Write { key: owned(key), value: Some(owned(value)) });
        self
    }

    /// Deletes `key`, if it exists.
    pub fn delete(mut self, key: impl AsRef<[u8]>) -> Self {
        self.0.writes.push(Write { key: owned(key), value: None });
        self
    }

    /// For as long as history is retained, the same call with this key, on any node, writes nothing and
    /// gets the first answer. A different call with it is [`ErrorKind::Invalid`]. Default: a random one.
    pub fn idempotency_key(self, key: impl AsRef<[u8]>) -> Self {
        Self(ExecuteRequest { idempotency_key: owned(key), ..self.0 })
    }
}

impl Client {
    /// Runs `execute` as a strictly serializable transaction. It takes effect at most once.
    pub async fn execute(&self, Execute(mut request): Execute) -> Result<Executed> {
        if request.idempotency_key.is_empty() {
            request.idempotency_key = owned(rand::random::<[u8; 16]>());
        }
        request.known_version = *self.known_version.lock();
        let (mut patience, in_doubt) = (Patience::new(self), AtomicBool::new(false));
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
                // The version is too old. That is safe to change while no copy can have been applied.
                Err(error) if error.kind() == ErrorKind::OutOfRange && !in_doubt.load(Relaxed) => {
                    request.known_version = None;
                    ErrorKind::Aborted.because(error)
                }
                Err(error) => error,
            };
            patience.bear(error).await.map_err(|error| match in_doubt.load(Relaxed) {
                true => ErrorKind::OutcomeUnknown
                    .because(format_args!("it may have been applied: {error}")),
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

/// Sets `in_doubt` if it fails, and may have been applied.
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
    // With the key, it is as safe to repeat as one that was not applied.
    Err(ErrorKind::Unavailable.because(error))
}

fn executed(answer: ExecuteResponse) -> Executed {
    Executed {
        applied: answer.applied,
        point: Point::new(answer.version, answer.stamp),
        values: answer.values.into_iter().map(|found| found.value).collect(),
        failed_conditions: answer.failed_conditions.into_iter().map(|it| it as usize).collect(),
        repeated: answer.repeated,
    }
}
