//! Every status that a node returns, each with a stable reason. `docs/api.md` lists them.

use std::collections::HashMap;

use ordino_node::{Error, ErrorKind};
use ordino_proto::v1::Failure;
use tonic::codegen::http::Response;
use tonic::{Code, Status};
use tonic_types::{ErrorDetails, StatusExt};

fn status(code: Code, reason: &str, message: impl Into<String>) -> Status {
    Status::with_error_details(
        code,
        message,
        ErrorDetails::with_error_info(reason, "ordino", HashMap::new()),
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
    status(code, reason, error.to_string())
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

pub(super) fn unsupported(what: &str) -> Status {
    status(Code::Unimplemented, "UNSUPPORTED", format!("this release does not have {what}"))
}

/// `status`, as an answer on a stream.
pub(super) fn failure(status: &Status) -> Failure {
    let reason = status.get_details_error_info().map(|info| info.reason).unwrap_or_default();
    Failure { code: status.code().into(), reason, message: status.message().into() }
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
