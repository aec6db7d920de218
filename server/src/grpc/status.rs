//! Every status that a node returns, each with a stable reason. `docs/api.md` lists them.

use std::collections::HashMap;

use base64::prelude::{BASE64_STANDARD, Engine};
use ordino_node::{Error, ErrorKind};
use ordino_proto::v1::Failure;
use tonic::codegen::http::Response;
use tonic::{Code, Status};
use tonic_types::{ErrorDetails, StatusExt};

/// The key of a conflict, in an `ErrorInfo`'s metadata.
const KEY: &str = "key_base64";
/// The horizon, likewise.
const OLDEST: &str = "oldest_version";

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

pub(super) fn from_node(error: impl Into<Error>) -> Status {
    let error = error.into();
    let (code, reason) = match error.kind() {
        ErrorKind::Conflict => (Code::Aborted, "CONFLICT"),
        ErrorKind::Aborted => (Code::Aborted, "ABORTED"),
        ErrorKind::Invalid => return invalid(error.to_string()),
        ErrorKind::ReadOnly => (Code::FailedPrecondition, "READ_ONLY"),
        ErrorKind::OutOfRange => (Code::OutOfRange, "VERSION_OUT_OF_RANGE"),
        ErrorKind::Overloaded => return overloaded(error.to_string()),
        ErrorKind::OutcomeUnknown => (Code::Unavailable, "OUTCOME_UNKNOWN"),
        ErrorKind::Corrupt => (Code::DataLoss, "CORRUPT"),
        _ => (Code::Unavailable, "UNAVAILABLE"),
    };
    let key = error.key().map(|key| (KEY.into(), BASE64_STANDARD.encode(key)));
    let oldest = error.oldest_version().map(|version| (OLDEST.into(), version.to_string()));
    with_facts(code, reason, error.to_string(), key.into_iter().chain(oldest).collect())
}

pub(super) fn invalid(message: impl Into<String>) -> Status {
    status(Code::InvalidArgument, "INVALID_ARGUMENT", message)
}

pub(super) fn overloaded(message: impl Into<String>) -> Status {
    status(Code::ResourceExhausted, "OVERLOADED", message)
}

pub(super) fn no_transaction() -> Status {
    let message = "no such transaction is open here: it is committing, has ended or expired, or began on another node";
    status(Code::FailedPrecondition, "NO_SUCH_TRANSACTION", message)
}

pub(super) fn unknown_outcome() -> Status {
    status(Code::Unavailable, "OUTCOME_UNKNOWN", "the commit was interrupted; resolve it")
}

pub(super) fn stopping() -> Status {
    status(Code::Unavailable, "UNAVAILABLE", "the node is stopping")
}

/// `status`, as an answer on a stream.
pub(super) fn failure(status: &Status) -> Failure {
    let info = status.get_details_error_info();
    let fact = |name| info.as_ref()?.metadata.get(name);
    Failure {
        code: status.code().into(),
        message: status.message().into(),
        key: fact(KEY).and_then(|key| BASE64_STANDARD.decode(key).ok()).map(Into::into),
        oldest_version: fact(OLDEST).and_then(|version| version.parse().ok()),
        reason: info.map(|info| info.reason).unwrap_or_default(),
    }
}

/// `tonic` refuses a request past its size limit as `OUT_OF_RANGE`, which here means something else.
/// Its message names the limit and the size.
fn is_oversize(theirs: &Status) -> bool {
    theirs.code() == Code::OutOfRange && theirs.details().is_empty()
}

/// Restates `tonic`'s failure to read a request from a stream.
pub(super) fn of_request(theirs: Status) -> Status {
    if is_oversize(&theirs) { invalid(theirs.message()) } else { theirs }
}

pub(super) fn restate_oversize_request<B: Default>(response: Response<B>) -> Response<B> {
    match Status::from_header_map(response.headers()) {
        Some(theirs) if is_oversize(&theirs) => invalid(theirs.message()).into_http(),
        _ => response,
    }
}
