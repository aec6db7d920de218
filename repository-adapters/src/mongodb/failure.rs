//! What the driver's errors mean.

use mongodb::bson::Document;
use mongodb::error::{ErrorKind as DriverError, TRANSIENT_TRANSACTION_ERROR};

use crate::{Error, ErrorKind};

pub(super) const UNAUTHORIZED: i32 = 13;
pub(super) const NAMESPACE_EXISTS: i32 = 48;
pub(super) const NO_SUCH_TRANSACTION: i32 = 251;
const AUTHENTICATION_FAILED: i32 = 18;
const INVALID_NAMESPACE: i32 = 73;
/// Another transaction holds a row or a collection: `LockTimeout`, `WriteConflict` and `DuplicateKey`.
const CONFLICTS: [i32; 3] = [24, 112, 11000];

/// A failed command.
pub(super) struct Failure {
    pub(super) error: Error,
    pub(super) code: Option<i32>,
    /// Whether MongoDB has said that the transaction may work if it is run again.
    pub(super) is_transient: bool,
}

impl Failure {
    /// A failure that MongoDB reported with this code.
    fn with_code(code: i32, message: &str) -> Self {
        let kind = match code {
            UNAUTHORIZED | AUTHENTICATION_FAILED | INVALID_NAMESPACE => ErrorKind::Misconfigured,
            _ => ErrorKind::Unavailable,
        };
        // The rest of a long message is a copy of the command, which holds users' data.
        let message = message.split(['{', '\n']).next().unwrap_or_default().trim_end();
        let error = Error::new(kind, format_args!("MongoDB: {message} (error {code})"));
        Self { error, code: Some(code), is_transient: false }
    }

    /// A command that writes can succeed, and yet report a failure in its answer.
    pub(super) fn check_write(answer: &Document) -> Result<(), Self> {
        let of_row =
            answer.get_array("writeErrors").ok().and_then(|all| all.first()?.as_document());
        let Some(error) = of_row.or(answer.get_document("writeConcernError").ok()) else {
            return Ok(());
        };
        let (code, message) = (error.get_i32("code"), error.get_str("errmsg"));
        Err(Self::with_code(code.unwrap_or_default(), message.unwrap_or_default()))
    }

    pub(super) fn is_conflict(&self) -> bool {
        self.code.is_some_and(|code| CONFLICTS.contains(&code))
    }

    /// Whether another try could succeed, as after an election or a migration.
    pub(super) fn may_pass(&self) -> bool {
        self.error.kind() == ErrorKind::Unavailable
    }
}

impl From<mongodb::error::Error> for Failure {
    fn from(error: mongodb::error::Error) -> Self {
        let failure = match &*error.kind {
            DriverError::Command(refusal) => Self::with_code(refusal.code, &refusal.message),
            DriverError::Authentication { .. }
            | DriverError::IncompatibleServer { .. }
            | DriverError::InvalidArgument { .. }
            | DriverError::InvalidTlsConfig { .. } => {
                Error::misconfigured(&error.kind).context("MongoDB").into()
            }
            other => Error::unavailable(other).context("MongoDB").into(),
        };
        Self { is_transient: error.contains_label(TRANSIENT_TRANSACTION_ERROR), ..failure }
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self { error, code: None, is_transient: false }
    }
}
