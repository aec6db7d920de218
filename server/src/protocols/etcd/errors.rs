//! Turns the gate's and the node's errors into the errors that etcd's clients recognise.

use ordino_etcd::Error;
use ordino_node::ErrorKind;
use tonic::Status;

use crate::gate::caller::Caller;
use crate::gate::refusal::Refusal;
use crate::protocols::grpc::status::{self, TOO_LARGE};

/// Translates a status of the gate. Any other status stays as it is.
pub(super) fn in_etcds_words(status: Status, is_anonymous: bool) -> Status {
    Status::from(match &*status::failure(&status).reason {
        "UNAUTHENTICATED" if is_anonymous => Error::NoToken,
        "UNAUTHENTICATED" => Error::UnknownToken,
        "OVERLOADED" => Error::TooManyRequests,
        "INVALID_ARGUMENT" if status.message().starts_with(TOO_LARGE) => Error::RequestTooLarge,
        _ => return status,
    })
}

/// Counts a refusal for a cap in the metrics.
pub(super) fn capped(refusal: Refusal) -> Error {
    let status = Status::from(refusal);
    tracing::debug!("refused a call on the etcd port: {}", status.message());
    Error::TooManyRequests
}

pub(super) fn status_for(caller: &Caller, error: Error) -> Status {
    match error {
        // The message names a row, which the caller may have no grant to read.
        Error::Node(error) if error.kind() == ErrorKind::Corrupt => caller.status_for(error),
        Error::Stream(status) => in_etcds_words(status, false),
        Error::PermissionDenied => {
            metrics::counter!("ordino_refusals_total", "reason" => "grant").increment(1);
            error.into()
        }
        error => error.into(),
    }
}
