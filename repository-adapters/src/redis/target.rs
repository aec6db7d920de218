//! From a Redis URL to a connection to the master.

use std::time::Duration;

use redis::aio::MultiplexedConnection;
use redis::io::tcp::TcpSettings;
use redis::{
    AsyncConnectionConfig, Client, ClientTlsConfig, ConnectionAddr, IntoConnectionInfo,
    RedisConnectionInfo, RedisResult, TlsCertificates,
};
use tokio::time::timeout;

use super::connection::classify;
use crate::server_url::ServerUrl;
use crate::{Error, tls};

/// How long one sentinel may take before the next is asked.
const SENTINEL_TIMEOUT: Duration = Duration::from_millis(700);

pub(super) struct Target {
    /// The server, or its sentinels.
    hosts: Vec<(String, u16)>,
    /// The master's name, and how to log in to the sentinels.
    sentinel: Option<(String, RedisConnectionInfo)>,
    login: RedisConnectionInfo,
    tls: Option<TlsCertificates>,
}

impl Target {
    pub(super) fn new(url: &ServerUrl) -> Result<Self, Error> {
        let (mut url, mut path) = (url.clone(), url.path_segments().into_iter());
        let sentinel = if url.scheme.ends_with("+sentinel") {
            let name = path
                .next()
                .ok_or(Error::misconfigured("name the master: redis+sentinel://HOST:PORT/NAME"))?;
            Some((
                name,
                login(url.take_option("sentinel_username"), url.take_option("sentinel_password")),
            ))
        } else {
            None
        };
        let hosts = url.hosts(if sentinel.is_some() { 26379 } else { 6379 })?;
        if sentinel.is_none() && hosts.len() > 1 {
            return Err(Error::misconfigured("several hosts need redis+sentinel://"));
        }
        let database = path
            .next()
            .map_or(Some(0), |number| number.parse::<u32>().ok())
            .filter(|_| path.next().is_none());
        let database =
            database.ok_or(Error::misconfigured("the path must be a database number"))?;
        let login = match (url.user(), url.password()) {
            // As `redis-cli` reads `redis://word@host`.
            (password, None) => login(None, password),
            (user, password) => login(user, password),
        };
        let tls = url.scheme.starts_with("rediss").then(|| take_tls(&mut url)).transpose()?;
        url.expect_no_more_options()?;
        Ok(Self { hosts, sentinel, login: login.set_db(database.into()), tls })
    }

    pub(super) async fn connect(&self) -> Result<MultiplexedConnection, Error> {
        let mut failure = Error::unavailable("no host");
        for host in &self.hosts {
            let master = match &self.sentinel {
                Some((name, login)) => self.ask_sentinel(host, name, login).await,
                None => Ok(host.clone()),
            };
            let connected = async {
                self.connect_to(master?, &self.login).await.map_err(|error| classify(&error))
            };
            match connected.await {
                Ok(connection) => return Ok(connection),
                Err(error) => failure = error.of_read(),
            }
        }
        Err(failure)
    }

    /// If the answer is out of date, the server refuses our scripts, and we come back to ask again.
    async fn ask_sentinel(
        &self,
        host: &(String, u16),
        name: &str,
        login: &RedisConnectionInfo,
    ) -> Result<(String, u16), Error> {
        let answer = timeout(SENTINEL_TIMEOUT, async {
            let mut sentinel = self.connect_to(host.clone(), login).await?;
            redis::cmd("SENTINEL")
                .arg("GET-MASTER-ADDR-BY-NAME")
                .arg(name)
                .query_async(&mut sentinel)
                .await
        });
        let master = match answer.await {
            Ok(Ok(Some(master))) => Ok(master),
            Ok(Ok(None)) => Err(Error::misconfigured(format_args!("it knows no master {name:?}"))),
            Ok(Err(error)) => Err(classify(&error)),
            Err(_) => Err(Error::unavailable("no answer")),
        };
        master.map_err(|error| error.context(format_args!("sentinel {}:{}", host.0, host.1)))
    }

    async fn connect_to(
        &self,
        (host, port): (String, u16),
        login: &RedisConnectionInfo,
    ) -> RedisResult<MultiplexedConnection> {
        let address = match self.tls {
            Some(_) => ConnectionAddr::TcpTls { host, port, insecure: false, tls_params: None },
            None => ConnectionAddr::Tcp(host, port),
        };
        let info = address.into_connection_info()?.set_redis_settings(login.clone());
        let info = info.set_tcp_settings(TcpSettings::default().set_nodelay(true));
        let client = match &self.tls {
            Some(certificates) => Client::build_with_tls(info, certificates.clone())?,
            None => Client::open(info)?,
        };
        // The callers set the time limits.
        let config =
            AsyncConnectionConfig::new().set_connection_timeout(None).set_response_timeout(None);
        client.get_multiplexed_async_connection_with_config(&config).await
    }
}

fn login(user: Option<String>, password: Option<String>) -> RedisConnectionInfo {
    let login =
        user.into_iter().fold(RedisConnectionInfo::default(), RedisConnectionInfo::set_username);
    password.into_iter().fold(login, RedisConnectionInfo::set_password)
}

fn take_tls(url: &mut ServerUrl) -> Result<TlsCertificates, Error> {
    // The client takes the process's default.
    tls::provider();
    let identity = tls::identity(url.take_file("cert")?, url.take_file("key")?)?;
    let client_tls =
        identity.map(|(client_cert, client_key)| ClientTlsConfig { client_cert, client_key });
    Ok(TlsCertificates { client_tls, root_cert: url.take_file("cacert")? })
}
