//! Errors, each of which says what to do next.

use std::fmt::Display;

use bytes::Bytes;

use crate::point::Version;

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
    /// The commit may have happened, or may yet. [`resolve`](crate::Database::resolve) settles it.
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
    #[doc(hidden)]
    pub fn because(self, message: impl Display) -> Error {
        Error { kind: self, message: message.to_string(), facts: Facts::default() }
    }
}

/// A failed call.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{message}")]
pub struct Error {
    kind: ErrorKind,
    message: String,
    #[doc(hidden)]
    pub facts: Facts,
}

/// What is known of an error, besides its kind and its text.
#[derive(Clone, Debug, Default)]
pub struct Facts {
    pub key: Option<Bytes>,
    pub oldest_version: Option<Version>,
    /// A server took the connection and then broke it, as when the two differ over TLS.
    pub may_be_tls: bool,
    /// The node is of another cluster than the client. It did nothing.
    pub is_wrong_cluster: bool,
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
        self.facts.key.as_deref()
    }

    /// The oldest version that can be read, or watched from, if an older one was asked for.
    pub fn oldest_version(&self) -> Option<Version> {
        self.facts.oldest_version
    }

    /// Whether a server took the connection and then broke it, as when the two differ over TLS.
    #[doc(hidden)]
    pub fn may_be_tls(&self) -> bool {
        self.facts.may_be_tls
    }
}
