//! What an error from Postgres means.

use tokio_postgres::error::{Severity, SqlState};

use crate::error::with_causes;
use crate::{Error, ErrorKind};

/// The classes of SQLSTATE that waiting will not cure: an unsupported feature, bad credentials, no
/// such database, no such schema, and no such right or object.
const CONFIG_ERRORS: &[&str] = &["0A", "28", "3D", "3F", "42"];

pub(super) fn classify(error: &tokio_postgres::Error) -> Error {
    let Some(refusal) = error.as_db_error() else {
        return Error::uncertain(with_causes(error));
    };
    let code = refusal.code();
    // A FATAL error, or a pooler's loss of its server (class 08), can come after the commit.
    let has_rolled_back =
        refusal.parsed_severity() == Some(Severity::Error) && !code.code().starts_with("08");
    let kind = if is_not_primary(error) {
        return Error::unavailable("the server is not the primary, or it is read-only");
    } else if CONFIG_ERRORS.iter().any(|class| code.code().starts_with(class)) {
        ErrorKind::Misconfigured
    } else if !has_rolled_back {
        ErrorKind::Uncertain
    } else if [SqlState::DATA_CORRUPTED, SqlState::INDEX_CORRUPTED].contains(code) {
        ErrorKind::Corrupt
    } else {
        ErrorKind::Unavailable
    };
    Error::new(kind, refusal.message())
}

/// Whether the server refused to make the transaction writable, as every call asks it to.
pub(super) fn is_not_primary(error: &tokio_postgres::Error) -> bool {
    error.as_db_error().is_some_and(|refusal| match refusal.code().code() {
        "25001" | "25006" => true,
        "0A000" => refusal.routine() == Some("call_bool_check_hook"),
        _ => false,
    })
}

/// Whether `ordino_write_1` refused to run at the server's default isolation level.
pub(super) fn needs_read_committed(error: &tokio_postgres::Error) -> bool {
    error
        .as_db_error()
        .is_some_and(|it| it.message().starts_with("Ordino needs default_transaction"))
}
