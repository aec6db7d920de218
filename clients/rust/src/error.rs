//! Errors, each of which says what to do next.

use std::fmt::Display;

use base64::prelude::{BASE64_STANDARD, Engine};
use bytes::Bytes;
use ordino_proto::v1::Failure;
use tonic::transport::Endpoint;
use tonic::{Code, Status};
use tonic_types::StatusExt;

use crate::Version;

/// The result of a call to a cluster.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// What an [`Error`] means. After any but [`OutcomeUnknown`](Self::OutcomeUnknown), a commit has
/// not happened and never will.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ErrorKind {
    /// Another transaction wrote what this one depends on: [`Error::key`]. Run it again.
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
    /// The repository holds a damaged row, or has lost rows.
    Corrupt,
    /// The nodes are of different clusters, or the server is no Ordino node, or
    /// refuses for a reason that this release does not know.
    Misconfigured,
    /// The token is missing or unknown, has no grant for this, or did not begin the transaction.
    Denied,
}

impl ErrorKind {
    pub(crate) fn because(self, message: impl Display) -> Error {
        Error {
            kind: self,
            message: message.to_string(),
            key: None,
            oldest: None,
            may_be_tls: false,
            is_wrong_cluster: false,
        }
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
            (_, "UNAUTHENTICATED" | "PERMISSION_DENIED") => Self::Denied,
            (Code::Unimplemented | Code::Unauthenticated | Code::PermissionDenied, _) => {
                Self::Misconfigured
            }
            // With no reason, it is the connection that failed.
            (_, "UNAVAILABLE" | "WRONG_CLUSTER" | "") => Self::Unavailable,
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
    key: Option<Bytes>,
    oldest: Option<Version>,
    may_be_tls: bool,
    is_wrong_cluster: bool,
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

    /// The key that a conflict is over.
    pub fn key(&self) -> Option<&[u8]> {
        self.key.as_deref()
    }

    /// The oldest version that can be read, or watched from, if an older one was asked for.
    pub fn oldest_version(&self) -> Option<Version> {
        self.oldest
    }

    /// Whether a server took the connection and then broke it, as when the two differ over TLS.
    #[doc(hidden)]
    pub fn may_be_tls(&self) -> bool {
        self.may_be_tls
    }

    /// Whether trying again may help, and nothing has been applied.
    pub(crate) fn is_passing(&self) -> bool {
        self.is_retryable() || matches!(self.kind, ErrorKind::Unavailable | ErrorKind::Overloaded)
    }

    /// Whether the node is of another cluster than the client. It did nothing.
    pub(crate) fn is_wrong_cluster(&self) -> bool {
        self.is_wrong_cluster
    }

    pub(crate) fn wrong_cluster(address: &str) -> Self {
        let error = ErrorKind::Unavailable.because(format_args!("{address} is of another cluster"));
        Self { is_wrong_cluster: true, ..error }
    }

    pub(crate) fn unexpected() -> Self {
        ErrorKind::Misconfigured.because("the server does not answer as an Ordino node does")
    }

    pub(crate) fn from_failure(failure: Failure) -> Self {
        let Failure { code, reason, message, key, oldest_version } = failure;
        Self {
            kind: ErrorKind::of(code.into(), &reason),
            message,
            key,
            oldest: oldest_version.map(Version),
            may_be_tls: false,
            is_wrong_cluster: false,
        }
    }

    pub(crate) fn from_status(address: &str, status: &Status) -> Self {
        let info = status.get_details_error_info();
        let why = match (causes(status).last(), status.message()) {
            (Some(cause), _) => cause.to_string(),
            (None, "") => status.code().to_string(),
            (None, message) => message.into(),
        };
        let kind = ErrorKind::of(status.code(), info.as_ref().map_or("", |info| &info.reason));
        let error = match (&info, kind) {
            // Whatever a node refuses, it refuses with a reason.
            (None, ErrorKind::Misconfigured) => kind.because(format_args!(
                "{address} does not answer as an Ordino node does, or is an older one: {why}"
            )),
            (None, _) if was_never_sent(status) => {
                kind.because(format_args!("cannot reach a node at {address}: {why}"))
            }
            _ => kind.because(format_args!("{address}: {why}")),
        };
        let fact = |name| info.as_ref()?.metadata.get(name);
        Self {
            key: fact("key_base64")
                .and_then(|key| BASE64_STANDARD.decode(key).ok())
                .map(Bytes::from),
            oldest: fact("oldest_version").and_then(|version| version.parse().ok()).map(Version),
            is_wrong_cluster: info.as_ref().is_some_and(|info| info.reason == "WRONG_CLUSTER"),
            ..error
        }
    }

    /// Where the two ends differ over TLS, all that either sees is a connection that breaks.
    pub(crate) fn from_opening(address: &str, endpoint: &Endpoint, status: &Status) -> Self {
        use std::io::ErrorKind::InvalidData;
        let mut error = Self::from_status(address, status);
        let is_bad_tls = |cause: &(dyn std::error::Error + 'static)| {
            cause.downcast_ref::<std::io::Error>().is_some_and(|it| it.kind() == InvalidData)
        };
        let was_accepted = !was_never_sent(status) || causes(status).any(is_bad_tls);
        error.may_be_tls =
            error.kind == ErrorKind::Unavailable && was_accepted && !error.is_wrong_cluster;
        if error.may_be_tls {
            error.message += match endpoint.uri().scheme_str() {
                Some("https") => {
                    "; check that the node has TLS, that you trust its CA, and whether it asks for a client certificate"
                }
                _ => "; if the node has TLS, give its CA, or write https://",
            };
        }
        error
    }
}

fn causes(status: &Status) -> impl Iterator<Item = &(dyn std::error::Error + 'static)> {
    std::iter::successors(std::error::Error::source(status), |cause| cause.source())
}

/// Whether the call failed for want of a connection.
pub(crate) fn was_never_sent(status: &Status) -> bool {
    causes(status).any(|cause| cause.is::<tonic::ConnectError>())
}
