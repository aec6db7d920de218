//! What a Redis URL says, and how to connect to a server that it names.

use redis::aio::MultiplexedConnection;
use redis::io::tcp::TcpSettings;
use redis::{
    AsyncConnectionConfig, Client, ClientTlsConfig, ConnectionAddr, IntoConnectionInfo,
    RedisConnectionInfo, RedisResult, TlsCertificates,
};

use crate::server_url::ServerUrl;
use crate::{Error, tls};

/// A host and a port.
pub(super) type Address = (String, u16);

pub(super) struct Target {
    /// The server, its sentinels, or some members of its cluster.
    pub(super) hosts: Vec<Address>,
    pub(super) is_cluster: bool,
    /// The master's name, and how to log in to the sentinels.
    pub(super) sentinel: Option<(String, RedisConnectionInfo)>,
    pub(super) login: RedisConnectionInfo,
    /// How many replicas must have a write before anyone learns of it.
    pub(super) min_replicas: u32,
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
        let is_cluster = url.scheme.ends_with("+cluster");
        if sentinel.is_none() && !is_cluster && hosts.len() > 1 {
            return Err(Error::misconfigured(
                "several hosts need redis+sentinel:// or redis+cluster://",
            ));
        }
        let database = path
            .next()
            .map_or(Some(0), |number| number.parse::<u32>().ok())
            .filter(|_| path.next().is_none());
        let database =
            database.ok_or(Error::misconfigured("the path must be a database number"))?;
        if is_cluster && database != 0 {
            return Err(Error::misconfigured("a Redis Cluster has only the database 0"));
        }
        let login = match (url.user(), url.password()) {
            // As `redis-cli` reads `redis://word@host`.
            (password, None) => login(None, password),
            (user, password) => login(user, password),
        };
        let tls = url.scheme.starts_with("rediss").then(|| take_tls(&mut url)).transpose()?;
        let min_replicas = url.take_option("min_replicas").map_or(Ok(0), |count| count.parse());
        let min_replicas =
            min_replicas.map_err(|_| Error::misconfigured("min_replicas must be a number"))?;
        url.expect_no_more_options()?;
        Ok(Self {
            hosts,
            is_cluster,
            sentinel,
            login: login.set_db(database.into()),
            min_replicas,
            tls,
        })
    }

    /// The callers set the time limits.
    pub(super) async fn connect(
        &self,
        address: &Address,
        login: &RedisConnectionInfo,
    ) -> RedisResult<MultiplexedConnection> {
        let config =
            AsyncConnectionConfig::new().set_connection_timeout(None).set_response_timeout(None);
        self.client(address, login)?.get_multiplexed_async_connection_with_config(&config).await
    }

    pub(super) fn client(
        &self,
        address: &Address,
        login: &RedisConnectionInfo,
    ) -> RedisResult<Client> {
        let (host, port) = address.clone();
        let address = match self.tls {
            Some(_) => ConnectionAddr::TcpTls { host, port, insecure: false, tls_params: None },
            None => ConnectionAddr::Tcp(host, port),
        };
        let info = address.into_connection_info()?.set_redis_settings(login.clone());
        let info = info.set_tcp_settings(TcpSettings::default().set_nodelay(true));
        match &self.tls {
            Some(certificates) => Client::build_with_tls(info, certificates.clone()),
            None => Client::open(info),
        }
    }
}

fn login(user: Option<String>, password: Option<String>) -> RedisConnectionInfo {
    let login =
        user.into_iter().fold(RedisConnectionInfo::default(), RedisConnectionInfo::set_username);
    password.into_iter().fold(login, RedisConnectionInfo::set_password)
}

fn take_tls(url: &mut ServerUrl) -> Result<TlsCertificates, Error> {
    // Installs the process's default crypto provider, which the `redis` crate uses.
    tls::provider();
    let identity = tls::identity(url.take_file("cert")?, url.take_file("key")?)?;
    let client_tls =
        identity.map(|(client_cert, client_key)| ClientTlsConfig { client_cert, client_key });
    Ok(TlsCertificates { client_tls, root_cert: url.take_file("cacert")? })
}
