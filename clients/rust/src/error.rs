//! Errors, each of which says what to do next.

use std::fmt::Display;

use ordino_proto::v1::Failure;
use tonic::{Code, Status};
use tonic_types::StatusExt;

/// The result of a call to a cluster.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// What an [`Error`] means. After any but [`OutcomeUnknown`](Self::OutcomeUnknown), a commit has
/// not happened and never will.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ErrorKind {
    /// Another transaction wrote what this one depends on. Run it again.
    Conflict,
    /// The transaction was cancelled, or sat idle for too long, or its node lost track of it. Run it again.
    Aborted,
    /// An argument is malformed, or past a limit.
    Invalid,
    /// A write in a read-only transaction.
    ReadOnly,
    /// The version is no longer retained, is past the end of the log, or has another stamp.
    OutOfRange,
    /// The cluster is not keeping up. Back off.
    Overloaded,
    /// The node, or what it needs, cannot be reached. Try later, or on another node.
    Unavailable,
    /// The commit may have happened, or may yet. [`Client::resolve`](crate::Client::resolve) settles it.
    OutcomeUnknown,
    /// The repository holds a damaged row.
    Corrupt,
    /// The server is no Ordino node, or refuses for a reason that this release does not know.
    Misconfigured,
}

impl ErrorKind {
    pub(crate) fn because(self, message: impl Display) -> Error {
        Error { kind: self, message: message.to_string() }
    }

    fn of(code: Code, reason: &str) -> Self {
        match (code, reason) {
            (_, "CONFLICT") => Self::Conflict,
            (_, "ABORTED" | "NO_SUCH_TRANSACTION") => Self::Aborted,
            (_, "INVALID_ARGUMENT") => Self::Invalid,
            (_, "READ_ONLY") => Self::ReadOnly,
            (_, "VERSION_OUT_OF_RANGE") => Self::OutOfRange,
            (_, "OVERLOADED") => Self::Overloaded,
            (_, "OUTCOME_UNKNOWN") => Self::OutcomeUnknown,
            (_, "CORRUPT") => Self::Corrupt,
            (Code::Unimplemented | Code::Unauthenticated | Code::PermissionDenied, _) => {
                Self::Misconfigured
            }
            // With no reason, it is the connection that failed.
            (_, "UNAVAILABLE" | "") => Self::Unavailable,
            _ => Self::Misconfigured,
        }
    }
}

/// A failed call.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{message}")]
pub struct Error {
    kind: ErrorKind,
    message: String,
}

impl Error {
    /// What it means.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }

    /// Whether nothing was applied, and running the transaction again at once may well work.
    pub fn is_retryable(&self) -> bool {
        matches!(self.kind, ErrorKind::Conflict | ErrorKind::Aborted)
    }

    pub(crate) fn from_failure(Failure { code, reason, message }: Failure) -> Self {
        Self { kind: ErrorKind::of(code.into(), &reason), message }
    }

    pub(crate) fn from_status(address: &str, status: &Status) -> Self {
        let reason = status.get_details_error_info().map(|info| info.reason).unwrap_or_default();
        let causes =
            std::iter::successors(std::error::Error::source(status), |cause| cause.source());
        let why = match (causes.last(), status.message()) {
            (Some(cause), _) => cause.to_string(),
            (None, "") => status.code().to_string(),
            (None, message) => message.into(),
        };
        ErrorKind::of(status.code(), &reason).because(format_args!("{address}: {why}"))
    }
}
