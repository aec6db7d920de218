//! Errors. Clients recognise etcd's errors by their texts, so the texts that start with `etcdserver` must not change.

use ordino_format::{Versioned, corrupt};
use ordino_node::ErrorKind;
use tonic::{Code, Status};

/// The result of a call to the layer.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// A failed call.
#[derive(Clone, Debug, thiserror::Error)]
#[allow(missing_docs, reason = "each variant has its text")]
pub enum Error {
    /// It holds the oldest revision that can be read.
    #[error("etcdserver: mvcc: required revision has been compacted")]
    Compacted(i64),
    #[error("etcdserver: mvcc: required revision is a future revision")]
    FutureRevision,
    #[error("etcdserver: too large lease TTL")]
    LeaseTooLong,
    #[error("etcdserver: key is not provided")]
    EmptyKey,
    #[error("etcdserver: key not found")]
    KeyNotFound,
    #[error("etcdserver: value is provided")]
    ValueProvided,
    #[error("etcdserver: lease is provided")]
    LeaseProvided,
    #[error("etcdserver: duplicate key given in txn request")]
    DuplicateKey,
    #[error("etcdserver: too many operations in txn request")]
    TooManyOperations,
    #[error("etcdserver: request is too large")]
    RequestTooLarge,
    #[error("etcdserver: invalid sort option")]
    InvalidSort,
    #[error("etcdserver: requested lease not found")]
    LeaseNotFound,
    #[error("etcdserver: lease already exists")]
    LeaseExists,
    #[error("etcdserver: too many requests")]
    TooManyRequests,
    #[error("etcdserver: permission denied")]
    PermissionDenied,
    #[error("etcdserver: user name is empty")]
    NoToken,
    #[error("etcdserver: invalid auth token")]
    UnknownToken,
    #[error("etcdserver: authentication failed, invalid user ID or password")]
    WrongPassword,
    #[error("etcdserver: authentication is not enabled")]
    NoAuthentication,
    /// Nothing was applied.
    #[error("etcdserver: no leader")]
    NoLeader,
    /// The request may have been applied.
    #[error("etcdserver: request timed out")]
    TimedOut,
    #[error("etcdserver: server stopped")]
    Stopped,
    #[error("mutex: session is expired")]
    LeftTheLine,
    #[error("election: not leader")]
    NotElected,
    #[error("election: no leader")]
    NobodyElected,
    #[error("\"leader\" field must be provided")]
    NoLeaderKey,
    #[error(
        "a copy from another etcd has not finished; wait for `ordino etcd copy`, or run it again"
    )]
    Copying,
    /// The revisions have been skipped, or are about to be. The layer retries after this error.
    #[error("the store has gone back in time, and the revisions have not been skipped yet")]
    Renumbering,
    #[error("{0}")]
    Invalid(&'static str),
    #[error(transparent)]
    Node(#[from] ordino_node::Error),
    /// A client's stream of requests has failed.
    #[error("{}", .0.message())]
    Stream(Status),
}

impl Error {
    pub(crate) fn undecodable(tagged: &bytes::Bytes) -> Self {
        Self::Node(corrupt(&Versioned::current_key(tagged), "cannot be decoded").into())
    }

    /// Whether the same read may succeed later.
    pub(crate) fn is_transient(&self) -> bool {
        use ErrorKind::*;
        match self {
            Self::Node(error) => {
                matches!(
                    error.kind(),
                    Unavailable | Aborted | Overloaded | OutOfRange | Misconfigured
                )
            }
            other => matches!(other, Self::Renumbering | Self::Copying | Self::Stopped),
        }
    }
}

impl From<Error> for Status {
    fn from(error: Error) -> Self {
        use Error::*;
        let code = match &error {
            Stream(status) => return status.clone(),
            Node(why) => match why.kind() {
                ErrorKind::Invalid => Code::InvalidArgument,
                ErrorKind::NeedsUpgrade | ErrorKind::Misconfigured => Code::FailedPrecondition,
                ErrorKind::Corrupt => Code::DataLoss,
                kind => {
                    tracing::debug!("a call on the etcd port failed: {why}");
                    return Self::from(match kind {
                        ErrorKind::Overloaded => TooManyRequests,
                        ErrorKind::Unavailable => NoLeader,
                        ErrorKind::Expired => LeaseNotFound,
                        _ => TimedOut,
                    });
                }
            },
            Compacted(_) | FutureRevision | LeaseTooLong => Code::OutOfRange,
            EmptyKey | KeyNotFound | ValueProvided | LeaseProvided | DuplicateKey
            | TooManyOperations | RequestTooLarge | InvalidSort | NoToken | WrongPassword
            | Invalid(_) => Code::InvalidArgument,
            LeaseNotFound => Code::NotFound,
            LeaseExists | NoAuthentication | Copying => Code::FailedPrecondition,
            TooManyRequests => Code::ResourceExhausted,
            PermissionDenied => Code::PermissionDenied,
            UnknownToken => Code::Unauthenticated,
            NoLeader | TimedOut | Stopped | Renumbering => Code::Unavailable,
            LeftTheLine | NotElected | NobodyElected | NoLeaderKey => Code::Unknown,
        };
        Self::new(code, error.to_string())
    }
}
