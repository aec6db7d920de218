//! Converts the failures that a node or a connection reports into an [`Error`].

use base64::prelude::{BASE64_STANDARD, Engine};
use bytes::Bytes;
use ordino_proto::v1::Failure;
use tonic::transport::Endpoint;
use tonic::{Code, Status};
use tonic_types::StatusExt;

use crate::{Error, ErrorKind, Version};

fn kind_of(code: Code, reason: &str) -> ErrorKind {
    match (code, reason) {
        (_, "CONFLICT") => ErrorKind::Conflict,
        (_, "ABORTED" | "NO_SUCH_TRANSACTION") => ErrorKind::Aborted,
        (_, "INVALID_ARGUMENT" | "OLDER_RELEASE_RUNNING") => ErrorKind::Invalid,
        (_, "READ_ONLY") => ErrorKind::ReadOnly,
        (_, "VERSION_OUT_OF_RANGE") => ErrorKind::OutOfRange,
        (_, "OVERLOADED") => ErrorKind::Overloaded,
        (_, "OUTCOME_UNKNOWN") => ErrorKind::OutcomeUnknown,
        (_, "OUT_OF_BOUNDS") => ErrorKind::Bound,
        (_, "EXPIRED") => ErrorKind::Expired,
        (_, "NEEDS_UPGRADE") => ErrorKind::NeedsUpgrade,
        (_, "CORRUPT") => ErrorKind::Corrupt,
        (_, "UNAUTHENTICATED" | "PERMISSION_DENIED") => ErrorKind::Denied,
        (Code::Unimplemented | Code::Unauthenticated | Code::PermissionDenied, _) => {
            ErrorKind::Misconfigured
        }
        // With no reason, it is the connection that failed.
        (_, "UNAVAILABLE" | "WRONG_CLUSTER" | "") => ErrorKind::Unavailable,
        _ => ErrorKind::Misconfigured,
    }
}

/// Whether trying again may help, and nothing has been applied.
pub(crate) fn is_transient(error: &Error) -> bool {
    error.is_retryable() || matches!(error.kind(), ErrorKind::Unavailable | ErrorKind::Overloaded)
}

pub(crate) fn wrong_cluster(address: &str) -> Error {
    let mut error =
        ErrorKind::Unavailable.because(format_args!("{address} belongs to another cluster"));
    error.facts.is_wrong_cluster = true;
    error
}

pub(crate) fn unexpected_answer() -> Error {
    ErrorKind::Misconfigured.because("the server does not answer as an Ordino node does")
}

pub(crate) fn from_failure(failure: Failure) -> Error {
    let Failure { code, reason, message, key, oldest_version } = failure;
    let mut error = kind_of(code.into(), &reason).because(message);
    (error.facts.key, error.facts.oldest_version) = (key, oldest_version.map(Version));
    error
}

pub(crate) fn from_status(address: &str, status: &Status) -> Error {
    let info = status.get_details_error_info();
    let why = match (causes(status).last(), status.message()) {
        (Some(cause), _) => cause.to_string(),
        (None, "") => status.code().to_string(),
        (None, message) => message.into(),
    };
    let kind = kind_of(status.code(), info.as_ref().map_or("", |info| &info.reason));
    let mut error = match (&info, kind) {
        // A node always gives a reason when it refuses a call.
        (None, ErrorKind::Misconfigured) => kind.because(format_args!(
            "{address} does not answer as an Ordino node does, or is an older one: {why}"
        )),
        (None, _) if was_never_sent(status) => {
            kind.because(format_args!("cannot reach a node at {address}: {why}"))
        }
        _ => kind.because(format_args!("{address}: {why}")),
    };
    let fact = |name| info.as_ref()?.metadata.get(name);
    error.facts.key =
        fact("key_base64").and_then(|key| BASE64_STANDARD.decode(key).ok()).map(Bytes::from);
    error.facts.oldest_version = fact("oldest_version").and_then(|it| it.parse().ok()).map(Version);
    error.facts.is_wrong_cluster = info.is_some_and(|info| info.reason == "WRONG_CLUSTER");
    error
}

/// The error for a failure to open a stream. It may add a hint about TLS, because mismatched TLS settings
/// show up only as a broken connection.
pub(crate) fn from_opening(address: &str, endpoint: &Endpoint, status: &Status) -> Error {
    let error = from_status(address, status);
    let is_bad_tls = |cause: &(dyn std::error::Error + 'static)| {
        cause
            .downcast_ref::<std::io::Error>()
            .is_some_and(|it| it.kind() == std::io::ErrorKind::InvalidData)
    };
    let was_accepted = !was_never_sent(status) || causes(status).any(is_bad_tls);
    if error.kind() != ErrorKind::Unavailable || !was_accepted || error.facts.is_wrong_cluster {
        return error;
    }
    let hint = match endpoint.uri().scheme_str() {
        Some("https") => {
            "check that the node has TLS, that you trust its CA, and whether it asks for a client certificate"
        }
        _ => "if the node has TLS, give its CA, or write https://",
    };
    let mut error = ErrorKind::Unavailable.because(format_args!("{error}; {hint}"));
    error.facts.may_be_tls = true;
    error
}

fn causes(status: &Status) -> impl Iterator<Item = &(dyn std::error::Error + 'static)> {
    std::iter::successors(std::error::Error::source(status), |cause| cause.source())
}

/// Whether the call failed because no connection could be made.
pub(crate) fn was_never_sent(status: &Status) -> bool {
    causes(status).any(|cause| cause.is::<tonic::ConnectError>())
}
