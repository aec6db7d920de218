//! Every status that a node returns, each with a stable reason. `docs/api.md` lists them.

use std::collections::HashMap;

use base64::prelude::{BASE64_STANDARD, Engine};
use ordino_node::{Error, ErrorKind};
use ordino_proto::v1;
use tonic::{Code, Status};
use tonic_types::{ErrorDetails, StatusExt};

use crate::gate::listener::STALL;
use crate::gate::refusal::Refusal;
use crate::session::failure::Failure;

/// The name under which an `ErrorInfo`'s metadata holds the key of a conflict.
const KEY: &str = "key_base64";
/// The name under which an `ErrorInfo`'s metadata holds the horizon.
const OLDEST: &str = "oldest_version";

/// The start of the message for a request that is over its limit.
pub(crate) const TOO_LARGE: &str = "the request is too large";

fn status(code: Code, reason: &str, message: impl Into<String>) -> Status {
    with_facts(code, reason, message, HashMap::new())
}

fn with_facts(
    code: Code,
    reason: &str,
    message: impl Into<String>,
    facts: HashMap<String, String>,
) -> Status {
    Status::with_error_details(
        code,
        message,
        ErrorDetails::with_error_info(reason, "ordino", facts),
    )
}

pub(crate) fn from_node(error: impl Into<Error>) -> Status {
    let error = error.into();
    let (code, reason) = match error.kind() {
        ErrorKind::Conflict => (Code::Aborted, "CONFLICT"),
        ErrorKind::Aborted => (Code::Aborted, "ABORTED"),
        ErrorKind::Invalid => return invalid(error.to_string()),
        ErrorKind::ReadOnly => (Code::FailedPrecondition, "READ_ONLY"),
        ErrorKind::OutOfRange => (Code::OutOfRange, "VERSION_OUT_OF_RANGE"),
        ErrorKind::Overloaded => return overloaded(error.to_string()),
        ErrorKind::OutcomeUnknown => (Code::Unavailable, "OUTCOME_UNKNOWN"),
        ErrorKind::Bound => (Code::FailedPrecondition, "OUT_OF_BOUNDS"),
        ErrorKind::Expired => (Code::FailedPrecondition, "EXPIRED"),
        ErrorKind::NeedsUpgrade => (Code::FailedPrecondition, "NEEDS_UPGRADE"),
        ErrorKind::Corrupt => (Code::DataLoss, "CORRUPT"),
        _ => (Code::Unavailable, "UNAVAILABLE"),
    };
    let key = error.key().map(|key| (KEY.into(), BASE64_STANDARD.encode(key)));
    let oldest = error.oldest_version().map(|version| (OLDEST.into(), version.to_string()));
    with_facts(code, reason, error.to_string(), key.into_iter().chain(oldest).collect())
}

pub(crate) fn invalid(message: impl Into<String>) -> Status {
    status(Code::InvalidArgument, "INVALID_ARGUMENT", message)
}

pub(crate) fn too_large(limit: usize, size: u64) -> Status {
    invalid(format!("{TOO_LARGE}: the limit on its bytes is {limit}, and this has {size}"))
}

pub(crate) fn stalled() -> Status {
    invalid(format!("the request has stalled for {STALL:?}"))
}

/// Only a get over HTTP treats an absent key as an error.
pub(crate) fn not_found(message: impl Into<String>) -> Status {
    status(Code::NotFound, "NO_SUCH_KEY", message)
}

/// The error for a request that has run, and whose answer is over a cap.
pub(crate) fn answer_dropped(full: Status, may_have_written: bool) -> Status {
    match may_have_written {
        // Any other error would tell the client that nothing had been applied.
        true => unknown_outcome(format!("the request was run, but {}", full.message())),
        false => full,
    }
}

fn overloaded(message: impl Into<String>) -> Status {
    status(Code::ResourceExhausted, "OVERLOADED", message)
}

pub(crate) fn no_transaction() -> Status {
    let message =
        "no such transaction is open here: it has ended or expired, or began on another node";
    status(Code::FailedPrecondition, "NO_SUCH_TRANSACTION", message)
}

pub(crate) fn older_release_running(message: impl Into<String>) -> Status {
    status(Code::FailedPrecondition, "OLDER_RELEASE_RUNNING", message)
}

pub(crate) fn wrong_cluster(own: &str) -> Status {
    let message =
        format!("the call is meant for another cluster; this node belongs to the cluster {own}");
    status(Code::FailedPrecondition, "WRONG_CLUSTER", message)
}

pub(crate) fn unknown_outcome(message: impl Into<String>) -> Status {
    status(Code::Unavailable, "OUTCOME_UNKNOWN", message)
}

impl From<Failure> for Status {
    fn from(failure: Failure) -> Self {
        match failure {
            Failure::Refused(refusal) => refusal.into(),
            Failure::Node(error) => from_node(error),
            Failure::HiddenConflict => status(
                Code::Aborted,
                "CONFLICT",
                "another commit wrote what this transaction may depend on",
            ),
            Failure::HiddenDamage => status(
                Code::DataLoss,
                "CORRUPT",
                "the repository has damaged or lost data; the node's log says which",
            ),
            Failure::NoSuchTransaction => no_transaction(),
        }
    }
}

impl From<Refusal> for Status {
    fn from(refusal: Refusal) -> Self {
        match refusal {
            Refusal::Capped(message) => counted("cap", overloaded(message)),
            Refusal::Unauthenticated(message) => {
                counted("token", status(Code::Unauthenticated, "UNAUTHENTICATED", message))
            }
            Refusal::Denied(message) => {
                counted("grant", status(Code::PermissionDenied, "PERMISSION_DENIED", message))
            }
        }
    }
}

fn counted(reason: &'static str, refusal: Status) -> Status {
    metrics::counter!("ordino_refusals_total", "reason" => reason).increment(1);
    refusal
}

pub(crate) fn stopping() -> Status {
    status(Code::Unavailable, "UNAVAILABLE", "the node is stopping")
}

/// `status`, as an answer on a stream.
pub(crate) fn failure(status: &Status) -> v1::Failure {
    let info = status.get_details_error_info();
    let fact = |name| info.as_ref()?.metadata.get(name);
    v1::Failure {
        code: status.code().into(),
        message: status.message().into(),
        key: fact(KEY).and_then(|key| BASE64_STANDARD.decode(key).ok()).map(Into::into),
        oldest_version: fact(OLDEST).and_then(|version| version.parse().ok()),
        reason: info.map(|info| info.reason).unwrap_or_default(),
    }
}
