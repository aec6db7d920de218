//! Errors, each of which says what to do next.

use std::fmt::Display;

use bytes::Bytes;
use ordino_api::internals::quoted;
use ordino_format::{CountError, InvalidCommitId, Version, internal};

/// The result of a call to a node.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// What an [`Error`] means. After any kind except [`OutcomeUnknown`](Self::OutcomeUnknown), the commit has
/// not happened and never will.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ErrorKind {
    /// Another transaction wrote a key that this transaction depends on. [`Error::key`] returns the key. Run
    /// the transaction again.
    Conflict,
    /// The transaction was cancelled, or the node lost track of it. Run it again.
    Aborted,
    /// An argument is malformed, or past a limit.
    Invalid,
    /// A write in a read-only transaction.
    ReadOnly,
    /// The version is no longer retained, is past the end of the log, or has another stamp.
    OutOfRange,
    /// The cluster is not keeping up. Back off.
    Overloaded,
    /// The repository or the sequencer cannot be reached. Try later.
    Unavailable,
    /// The commit may have happened, or may yet. [`Node::resolve`](crate::Node::resolve) settles it.
    OutcomeUnknown,
    /// The repository holds a damaged row, or has lost rows.
    Corrupt,
    /// A setting, of the node or of its store, must change first.
    Misconfigured,
    /// [`Node::upgrade`](crate::Node::upgrade) was refused, because a process runs an older release.
    OlderReleaseRunning,
    /// A counter would have passed its floor or its ceiling, or would have overflowed.
    Bound,
    /// A lease has ended, a lock is no longer held, or the claim on a job has run out.
    Expired,
    /// The call needs a newer storage format than the cluster has. [`Node::upgrade`](crate::Node::upgrade) raises it.
    NeedsUpgrade,
}

impl ErrorKind {
    pub(crate) fn because(self, message: impl Display) -> Error {
        Error { kind: self, message: message.to_string(), key: None, oldest: None }
    }
}

/// A failed call. Its text includes its causes.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{message}")]
pub struct Error {
    kind: ErrorKind,
    message: String,
    key: Option<Bytes>,
    oldest: Option<Version>,
}

impl Error {
    /// A conflict with the commit at `version`, which wrote the tagged `key`.
    pub(crate) fn conflict(version: Version, key: &[u8]) -> Self {
        let untagged = Bytes::copy_from_slice(key.get(1..).unwrap_or_default());
        let what =
            internal::describe(key).map_or_else(|| quoted(&untagged), |it| format!("to {it}"));
        let conflict = ErrorKind::Conflict.because(format_args!(
            "the commit at version {version} wrote {what}, which this transaction depends on"
        ));
        Self { key: Some(untagged), ..conflict }
    }

    /// The counter under the tagged `key` cannot take its steps.
    pub(crate) fn cannot_count(key: &[u8], why: CountError) -> Self {
        if let Some(owner) = internal::describe(key) {
            // The next attempt counts exactly.
            return ErrorKind::Aborted
                .because(format_args!("{owner} may be full; run the transaction again"));
        }
        let kind =
            if why == CountError::NotAnInteger { ErrorKind::Invalid } else { ErrorKind::Bound };
        kind.because(format_args!("the key {} {why}", quoted(key.get(1..).unwrap_or_default())))
    }

    /// `what` is older than the horizon, which is at `oldest`.
    pub(crate) fn too_old(what: impl Display, oldest: Version) -> Self {
        let error = ErrorKind::OutOfRange.because(format_args!(
            "{what} is no longer retained; the oldest retained version is {oldest}"
        ));
        Self { oldest: Some(oldest), ..error }
    }

    /// A background task has dropped a request.
    pub(crate) fn task_stopped() -> Self {
        ErrorKind::Unavailable.because("the node is closed, or one of its tasks has failed")
    }

    /// The oldest version that can be read, or watched from, if an older one was asked for.
    pub fn oldest_version(&self) -> Option<Version> {
        self.oldest
    }

    /// The key that caused a conflict.
    pub fn key(&self) -> Option<&[u8]> {
        self.key.as_deref()
    }

    /// The kind of error.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }

    /// Whether nothing was applied, and an immediate retry of the transaction has a good chance of success.
    pub fn is_retryable(&self) -> bool {
        matches!(self.kind, ErrorKind::Conflict | ErrorKind::Aborted)
    }
}

/// Refuses a `size` above `limit`. `what` completes "the limit on ...".
#[inline]
pub(crate) fn check_limit(what: &str, size: usize, limit: usize) -> Result<()> {
    if size <= limit { Ok(()) } else { Err(past_limit(what, size, limit)) }
}

#[cold]
fn past_limit(what: &str, size: usize, limit: usize) -> Error {
    ErrorKind::Invalid.because(format_args!("the limit on {what} is {limit}, and this has {size}"))
}

impl From<ordino_repository::Error> for Error {
    fn from(error: ordino_repository::Error) -> Self {
        match error.kind() {
            ordino_repository::ErrorKind::Misconfigured => ErrorKind::Misconfigured.because(error),
            ordino_repository::ErrorKind::Corrupt => ErrorKind::Corrupt.because(error),
            _ => ErrorKind::Unavailable.because(error),
        }
    }
}

#[doc(hidden)]
impl From<ordino_format::Error> for Error {
    fn from(error: ordino_format::Error) -> Self {
        match error {
            ordino_format::Error::Repository(error) => error.into(),
            ordino_format::Error::Corrupt(_) => ErrorKind::Corrupt.because(error),
            ordino_format::Error::NewerFormat(_) | ordino_format::Error::Restoring => {
                ErrorKind::Misconfigured.because(error)
            }
        }
    }
}

impl From<InvalidCommitId> for Error {
    fn from(error: InvalidCommitId) -> Self {
        ErrorKind::Invalid.because(error)
    }
}
