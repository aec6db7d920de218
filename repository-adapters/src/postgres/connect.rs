//! Finds the primary among the hosts, and prepares a connection to it.

use std::net::IpAddr;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
use std::time::Duration;

use deadpool::managed::{Manager, Metrics, RecycleError, RecycleResult};
use futures::FutureExt;
use tokio::net::lookup_host;
use tokio::sync::oneshot;
use tokio::time::{sleep, timeout};
use tokio_postgres::config::SslMode;
use tokio_postgres::error::SqlState;
use tokio_postgres::{Client, Config, NoTls};
use tokio_postgres_rustls::MakeRustlsConnect;

use super::failure::classify;
use super::settings::{Host, Settings};
use crate::Error;
use crate::reconnect::first_to_connect;

/// An open connection.
pub struct Connection {
    /// Runs statements.
    pub client: Client,
    pub(super) generation: u64,
    _driver: Driver,
}

/// Keeps alive the task that runs a connection's socket. Once this is dropped, the task has one second
/// to close the connection. Without that limit, the task would wait for ever on a server that hangs.
type Driver = oneshot::Sender<()>;

pub(super) struct Connector {
    settings: Settings,
    /// Creates the schema if it is missing. `None` if the connection only reads, so that any server will do.
    setup: Option<String>,
    /// The index of the host that was the primary last time. It is tried first.
    last_primary: AtomicUsize,
    /// Connections of earlier generations are closed instead of being used again.
    generation: AtomicU64,
    has_warned_of_fsync: AtomicBool,
    has_warned_of_plain_text: AtomicBool,
}

impl Connector {
    pub(super) fn new(settings: Settings, setup: Option<String>) -> Self {
        let (last_primary, generation, has_warned_of_fsync, has_warned_of_plain_text) =
            Default::default();
        Self {
            settings,
            setup,
            last_primary,
            generation,
            has_warned_of_fsync,
            has_warned_of_plain_text,
        }
    }

    pub(super) fn connect_timeout(&self) -> Duration {
        self.settings.connect_timeout
    }

    /// Retires every connection that is as old as `failed`. They lead to the same server.
    pub(super) fn retire_generation_of(&self, failed: &Connection) {
        self.generation.fetch_max(failed.generation + 1, Relaxed);
    }

    async fn connect_to_host(&self, host: &Host) -> Result<Connection, Error> {
        let limit = self.settings.connect_timeout;
        let connected = timeout(limit, async {
            let addresses: Vec<_> = match host.address {
                Some(address) => vec![Some(address)],
                None if host.is_socket() => vec![None],
                None => {
                    let found = lookup_host((host.name.as_str(), host.port)).await;
                    found.map_err(Error::unavailable)?.map(|found| Some(found.ip())).collect()
                }
            };
            first_to_connect(addresses.into_iter().map(|it| self.connect_to_address(host, it)))
                .await
        });
        let late = |_| Error::unavailable(format_args!("no connection in {limit:?}"));
        let connected = connected.await.map_err(late).flatten();
        connected
            .map_err(|error| error.with_no_effect().context(format_args!("Postgres at {host}")))
    }

    /// An `address` of `None` means a Unix socket.
    async fn connect_to_address(
        &self,
        host: &Host,
        address: Option<IpAddr>,
    ) -> Result<Connection, Error> {
        let generation = self.generation.load(Relaxed);
        let (mut config, passfile_problem) = self.settings.config_for(host);
        if let Some(address) = address {
            config.hostaddr(address);
        }
        let ssl = &self.settings.ssl;
        let logged_in = if host.is_socket() || ssl.mode() == SslMode::Disable {
            log_in(config, None).await
        } else {
            config.ssl_mode(ssl.mode()).ssl_negotiation(ssl.negotiation);
            match ssl.client_config() {
                Ok(tls) => match log_in(config.clone(), Some(tls)).await {
                    Err(error) if ssl.mode() == SslMode::Prefer && may_work_without_tls(&error) => {
                        self.log_in_without_tls(config, classify(&error)).await.or(Err(error))
                    }
                    logged_in => logged_in,
                },
                Err(unusable) if ssl.may_ignore_files() => {
                    self.log_in_without_tls(config, unusable).await
                }
                Err(unusable) => return Err(unusable),
            }
        };
        let (client, _driver) = logged_in.map_err(|error| match passfile_problem {
            Some(problem) => classify(&error).context(problem),
            None => classify(&error),
        })?;
        if self.setup.is_some() {
            self.check_server(&client).await?;
        }
        Ok(Connection { client, generation, _driver })
    }

    /// What `sslmode=prefer` does when TLS has failed for this `reason`.
    async fn log_in_without_tls(
        &self,
        config: Config,
        reason: Error,
    ) -> Result<(Client, Driver), tokio_postgres::Error> {
        let logged_in = log_in(config, None).await?;
        if !self.has_warned_of_plain_text.swap(true, Relaxed) {
            tracing::warn!("connected to Postgres without TLS, as sslmode=prefer allows: {reason}");
        }
        Ok(logged_in)
    }

    async fn check_server(&self, client: &Client) -> Result<(), Error> {
        const FACTS: &str = "SELECT pg_is_in_recovery(), \
            current_setting('transaction_read_only') = 'on', current_setting('fsync') = 'off'";
        let rows = client.query_typed(FACTS, &[]).await.map_err(|error| classify(&error))?;
        let fact = |index| rows.first().is_some_and(|row| row.try_get(index).unwrap_or(false));
        if fact(0) {
            return Err(Error::unavailable("it is a standby, and Ordino uses only the primary"));
        }
        if fact(1) {
            return Err(Error::unavailable(
                "it is read-only (default_transaction_read_only is on)",
            ));
        }
        if !self.has_warned_of_fsync.swap(fact(2), Relaxed) && fact(2) {
            tracing::warn!("commits are not synced to disk: Postgres has fsync = off");
        }
        Ok(())
    }
}

impl Manager for Connector {
    type Type = Connection;
    type Error = Error;

    async fn create(&self) -> Result<Connection, Error> {
        let (hosts, first) = (&self.settings.hosts, self.last_primary.load(Relaxed));
        let attempts = (0..hosts.len()).map(|offset| async move {
            let index = (first + offset) % hosts.len();
            Ok((index, self.connect_to_host(&hosts[index]).await?))
        });
        let (index, connection) = first_to_connect(attempts).await?;
        self.last_primary.store(index, Relaxed);
        if let Some(setup) = &self.setup {
            let prepared = connection.client.batch_execute(setup).await;
            prepared.map_err(|error| classify(&error).with_no_effect().context("Postgres"))?;
        }
        Ok(connection)
    }

    async fn recycle(&self, connection: &mut Connection, _: &Metrics) -> RecycleResult<Error> {
        if connection.client.is_closed() || connection.generation < self.generation.load(Relaxed) {
            return Err(RecycleError::message("the connection is closed or retired"));
        }
        Ok(())
    }
}

async fn log_in(
    mut config: Config,
    tls: Option<rustls::ClientConfig>,
) -> Result<(Client, Driver), tokio_postgres::Error> {
    // The client's calls report the error that ends a connection.
    fn drive(socket: impl Future<Output: Send> + Send + 'static) -> Driver {
        let (driver, dropped) = oneshot::channel();
        tokio::spawn(async {
            tokio::select! {
                _ = socket => {}
                () = dropped.then(|_| sleep(Duration::from_secs(1))) => {}
            }
        });
        driver
    }
    match tls {
        Some(tls) => {
            let (client, socket) = config.connect(MakeRustlsConnect::new(tls)).await?;
            Ok((client, drive(socket)))
        }
        None => {
            let (client, socket) = config.ssl_mode(SslMode::Disable).connect(NoTls).await?;
            Ok((client, drive(socket)))
        }
    }
}

/// Whether the handshake failed, or `pg_hba.conf` has no entry for an encrypted connection.
fn may_work_without_tls(error: &tokio_postgres::Error) -> bool {
    error.code() == Some(&SqlState::INVALID_AUTHORIZATION_SPECIFICATION)
        || error.to_string().contains("TLS handshake")
}
