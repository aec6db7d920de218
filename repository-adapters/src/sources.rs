//! Connections to the databases that `ordino import` reads. Their URLs mean what a repository's URL means. Nothing is
//! created or checked in such a database, and it may be a replica. Not a public API.

use crate::location::Kind;
pub use crate::postgres::Connection as PostgresClient;
use crate::{Error, Location};

const SCHEMES: &str = "a source's URL starts with postgres:// or redis://";

/// Connects to Postgres.
pub async fn postgres(location: &Location) -> Result<PostgresClient, Error> {
    let Kind::Postgres(url) = &location.kind else { return Err(Error::misconfigured(SCHEMES)) };
    crate::postgres::connect_to_read(url).await.map_err(|error| error.context(location))
}

/// Connects to Redis.
pub async fn redis(location: &Location) -> Result<redis::aio::MultiplexedConnection, Error> {
    let Kind::Redis(url) = &location.kind else { return Err(Error::misconfigured(SCHEMES)) };
    crate::redis::connect_to_read(url).await.map_err(|error| error.context(location))
}
