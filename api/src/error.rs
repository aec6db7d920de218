//! Errors, each of which says what to do next.

use std::fmt::Display;

use bytes::Bytes;

use crate::point::Version;

/// The result of a call to a cluster.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// What an [`Error`] means. After any kind except [`OutcomeUnknown`](Self::OutcomeUnknown), the commit has
/// not happened and never will.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ErrorKind {
    /// Another transaction wrote a key that this transaction depends on. [`Error::key`] returns the key. Run
    /// the transaction again.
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
    /// The node cannot be reached, or cannot reach the store or the sequencer. Try later, or on another node.
    Unavailable,
    /// The commit may have happened, or may yet. [`resolve`](crate::Database::resolve) settles it.
    OutcomeUnknown,
    /// The repository holds a damaged row, or has lost rows.
    Corrupt,
    /// The nodes belong to different clusters, or the server is not an Ordino node, or the server refused for
    /// a reason that this release does not know. For an embedded node, its own settings or the store's are wrong.
    Misconfigured,
    /// The token is missing or unknown, has no grant for this call, or is not the token that began the
    /// transaction.
    Denied,
    /// A counter would have passed its floor or its ceiling, or would have overflowed.
    Bound,
    /// A lease has ended, a lock is no longer held, or the claim on a job has run out.
    Expired,
    /// The call needs a newer storage format than the cluster has. Run `ordino upgrade`.
    NeedsUpgrade,
}

impl ErrorKind {
    #[doc(hidden)]
    pub fn because(self, message: impl Display) -> Error {
        Error { kind: self, message: message.to_string(), facts: ErrorDetails::default() }
    }
}

/// A failed call.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{message}")]
pub struct Error {
    kind: ErrorKind,
    message: String,
    #[doc(hidden)]
    pub facts: ErrorDetails,
}

/// What is known of an error, besides its kind and its text.
#[derive(Clone, Debug, Default)]
pub struct ErrorDetails {
    pub key: Option<Bytes>,
    pub oldest_version: Option<Version>,
    /// A server accepted the connection and then broke it. This happens if the client and the server disagree
    /// about TLS.
    pub may_be_tls: bool,
    /// The node belongs to a different cluster from the client's. The node did not run the call.
    pub is_wrong_cluster: bool,
}

impl Error {
    /// The kind of error.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }

    /// Whether nothing was applied, and an immediate retry of the transaction has a good chance of success.
    pub fn is_retryable(&self) -> bool {
        matches!(self.kind, ErrorKind::Conflict | ErrorKind::Aborted)
    }

    /// The key that caused a conflict.
    pub fn key(&self) -> Option<&[u8]> {
        self.facts.key.as_deref()
    }

    /// The oldest version that can be read, or watched from, if an older one was asked for.
    pub fn oldest_version(&self) -> Option<Version> {
        self.facts.oldest_version
    }

    /// Whether a server accepted the connection and then broke it. This happens if the client and the server
    /// disagree about TLS.
    #[doc(hidden)]
    pub fn may_be_tls(&self) -> bool {
        self.facts.may_be_tls
    }
}
