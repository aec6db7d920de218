//! Connections to Postgres, and what their failures mean.

use std::sync::Arc;

use deadpool_postgres::{Hook, HookError, Manager, Object, PoolError, QueueMode};
use tokio::time::timeout;
use tokio_postgres::config::SslMode;
use tokio_postgres::error::Severity;
use tokio_postgres::types::{ToSql, Type};
use tokio_postgres::{Config, Row};
use tokio_postgres_rustls::MakeRustlsConnect;

use crate::error::with_causes;
use crate::reconnect::{CONNECT_TIMEOUT, call_timeout, in_time};
use crate::server_url::ServerUrl;
use crate::tls::{self, Verify};
use crate::{Error, ErrorKind};

/// Connections of one process, unless the URL has `pool_size`. Postgres allows 100 in all by default.
const POOL_SIZE: usize = 8;
/// The classes of SQLSTATE that waiting will not cure: an unsupported feature, bad credentials, no
/// such database, and no such right.
const MISTAKES: &[&str] = &["0A", "28", "3D", "42"];

pub(super) type Argument<'a> = (&'a (dyn ToSql + Sync), Type);

pub(super) struct Pool(deadpool_postgres::Pool);

impl Pool {
    /// Each new connection runs `setup`.
    pub(super) fn new(url: &ServerUrl, setup: String) -> Result<Self, Error> {
        let mut url = url.clone();
        let size = url.take_option("pool_size").map_or(Some(POOL_SIZE), |size| size.parse().ok());
        let size = size.filter(|size| (1..=1000).contains(size));
        let size = size.ok_or(Error::misconfigured("pool_size is a number from 1 to 1000"))?;
        let (mode, tls) = take_tls(&mut url)?;

        let mut config: Config = url
            .with_secrets()
            .parse()
            .map_err(|error| Error::misconfigured(with_causes(&error)))?;
        if config.get_hosts().is_empty() && config.get_hostaddrs().is_empty() {
            return Err(Error::misconfigured("the URL has no host"));
        }
        config.ssl_mode(mode);
        if config.get_application_name().is_none() {
            config.application_name("ordino");
        }
        if config.get_connect_timeout().is_none() {
            config.connect_timeout(CONNECT_TIMEOUT);
        }
        if let (None, Ok(password)) = (config.get_password(), std::env::var("PGPASSWORD")) {
            config.password(password);
        }

        let setup = Arc::<str>::from(setup);
        let setup = Hook::async_fn(move |client, _| {
            let setup = Arc::clone(&setup);
            Box::pin(async move { client.batch_execute(&setup).await.map_err(HookError::Backend) })
        });
        let pool =
            deadpool_postgres::Pool::builder(Manager::new(config, MakeRustlsConnect::new(tls)));
        // The connection used last has the server process whose memory is warm.
        pool.queue_mode(QueueMode::Lifo)
            .max_size(size)
            .post_create(setup)
            .build()
            .map(Self)
            .map_err(Error::misconfigured)
    }

    /// Runs one statement that carries about `bytes` bytes. It is unnamed, so it takes one round
    /// trip, and works through any PgBouncer.
    pub(super) async fn query(
        &self,
        sql: &str,
        arguments: &[Argument<'_>],
        bytes: usize,
    ) -> Result<Vec<Row>, Error> {
        let limit = call_timeout(0);
        let client = match timeout(limit, self.0.get()).await {
            Ok(Ok(client)) => client,
            Ok(Err(
                PoolError::Backend(error) | PoolError::PostCreateHook(HookError::Backend(error)),
            )) => {
                return Err(classify(&error).of_read());
            }
            Ok(Err(error)) => return Err(Error::unavailable(error)),
            Err(_) => {
                return Err(Error::unavailable(format_args!(
                    "Postgres: no connection in {limit:?}"
                )));
            }
        };
        let rows = in_time("Postgres", bytes, client.query_typed(sql, arguments)).await;
        let rows = rows.and_then(|rows| rows.map_err(|error| classify(&error)));
        if rows.is_err() {
            // It may be stuck, or lead to a server that is no longer the primary.
            drop(Object::take(client));
        }
        rows
    }
}

/// Reads the options that `tokio-postgres` does not know, with the meanings that `libpq` gives them.
fn take_tls(url: &mut ServerUrl) -> Result<(SslMode, rustls::ClientConfig), Error> {
    let system_roots = url.clone().take_option("sslrootcert").as_deref() == Some("system");
    let roots = if system_roots {
        url.take_option("sslrootcert").and(None)
    } else {
        url.take_file("sslrootcert")?
    };
    let identity = tls::identity(url.take_file("sslcert")?, url.take_file("sslkey")?)?;
    let default = if system_roots { "verify-full" } else { "prefer" };
    let (mode, verify) = match url.take_option("sslmode").as_deref().unwrap_or(default) {
        "verify-full" => (SslMode::Require, Verify::IssuerAndName(roots)),
        _ if system_roots => {
            return Err(Error::misconfigured("sslrootcert=system needs sslmode=verify-full"));
        }
        "disable" => (SslMode::Disable, Verify::Nothing),
        "allow" | "prefer" => (SslMode::Prefer, Verify::Nothing),
        "require" | "no-verify" if roots.is_none() => (SslMode::Require, Verify::Nothing),
        "require" | "verify-ca" => (SslMode::Require, Verify::Issuer(roots)),
        _ => {
            return Err(Error::misconfigured(
                "sslmode is disable, allow, prefer, require, verify-ca or verify-full",
            ));
        }
    };
    Ok((mode, tls::config(verify, identity)?))
}

fn classify(error: &tokio_postgres::Error) -> Error {
    let Some(refusal) = error.as_db_error() else {
        return Error::uncertain(with_causes(error)).context("Postgres");
    };
    let kind = if MISTAKES.iter().any(|class| refusal.code().code().starts_with(class)) {
        ErrorKind::Misconfigured
    } else if refusal.parsed_severity() == Some(Severity::Error)
        && !refusal.code().code().starts_with("08")
    {
        // It rolled the statement back. FATAL, or a pooler's loss of its server, can come after a commit.
        ErrorKind::Unavailable
    } else {
        ErrorKind::Uncertain
    };
    Error::new(kind, refusal.message()).context("Postgres")
}
