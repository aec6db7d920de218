//! Where Postgres is and how to log in, with the meanings that `libpq` gives its parameters.

use std::fmt;
use std::net::IpAddr;
use std::path::PathBuf;
use std::time::Duration;

use rand::seq::SliceRandom;
use tokio_postgres::Config;
use tokio_postgres::config::ChannelBinding;

use super::parameters::{Parameters, in_home};
use super::passfile;
use super::ssl::Ssl;
use crate::Error;
use crate::reconnect::CONNECT_TIMEOUT;
use crate::server_url::ServerUrl;

/// Connections of one process, unless the URL has `pool_size`. Postgres allows 100 in all by default.
const POOL_SIZE: usize = 8;
const DEFAULT_PORT: u16 = 5432;
/// Where builds of Postgres put their Unix sockets.
const SOCKET_FOLDERS: [&str; 2] = ["/var/run/postgresql", "/tmp"];

/// Parameters that change nothing for Ordino. It sends only bytes, so every encoding gives the same
/// result. It never uses GSSAPI or compression, and speaks the oldest protocol version.
const WITHOUT_EFFECT: &[&str] = &[
    "client_encoding",
    "gssdelegation",
    "gsslib",
    "krbsrvname",
    "max_protocol_version",
    "sslcompression",
];

/// Parameters that Ordino honours only with the listed values, and the reason.
const LIMITED: &[(&str, &[&str], &str)] = &[
    ("target_session_attrs", &["any", "read-write", "primary"], "Ordino uses only the primary"),
    ("gssencmode", &["disable", "prefer"], "Ordino has no GSSAPI"),
    ("min_protocol_version", &["3.0"], "Ordino speaks version 3.0"),
    ("replication", &["0", "false", "off", "no"], "Ordino needs an ordinary connection"),
    ("require_auth", &[], "to insist on SCRAM, use channel_binding=require"),
    ("requirepeer", &[], "Ordino cannot check who owns a Unix socket"),
    ("sslcrldir", &[], "put the revocation lists in one file, and name it as sslcrl"),
    ("sslpassword", &[], "decrypt the key file"),
];

/// One entry of the list of hosts.
#[derive(Clone)]
pub(super) struct Host {
    /// A host name, an IP address, or the folder of a Unix socket.
    pub(super) name: String,
    /// The address to use instead of looking the name up.
    pub(super) address: Option<IpAddr>,
    pub(super) port: u16,
}

impl Host {
    pub(super) fn is_socket(&self) -> bool {
        self.address.is_none() && self.name.starts_with('/')
    }
}

impl fmt::Display for Host {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} port {}", self.name, self.port)
    }
}

pub(super) struct Settings {
    pub(super) hosts: Vec<Host>,
    pub(super) ssl: Ssl,
    pub(super) pool_size: usize,
    /// How long one address may take over the whole handshake.
    pub(super) connect_timeout: Duration,
    /// What is the same for every host.
    common: Config,
    passfile: Option<PathBuf>,
}

impl Settings {
    pub(super) fn new(url: &ServerUrl) -> Result<Self, Error> {
        let mut parameters = Parameters::gather(url)?;
        WITHOUT_EFFECT.iter().for_each(|name| drop(parameters.take(name)));
        for (name, harmless, reason) in LIMITED {
            parameters.refuse_unless(name, harmless, reason)?;
        }
        let pool_size = parameters.text("pool_size").map_or(Some(POOL_SIZE), |it| it.parse().ok());
        let pool_size = pool_size.filter(|size| (1..=1000).contains(size));
        let settings = Self {
            hosts: take_hosts(&mut parameters)?,
            ssl: Ssl::take(&mut parameters)?,
            pool_size: pool_size
                .ok_or(Error::misconfigured("pool_size must be a number from 1 to 1000"))?,
            connect_timeout: take_positive(&mut parameters, "connect_timeout")?
                .map_or(CONNECT_TIMEOUT, |seconds| Duration::from_secs(seconds.into())),
            common: take_common(&mut parameters)?,
            passfile: parameters.text("passfile").map(PathBuf::from).or(in_home(".pgpass")),
        };
        parameters.expect_no_more()?;
        Ok(settings)
    }

    /// How to connect to `host`, and the reason if a password file had to be ignored. The file is
    /// read each time, so a password can be changed while Ordino runs.
    pub(super) fn config_for(&self, host: &Host) -> (Config, Option<String>) {
        let mut config = self.common.clone();
        config.host(&host.name).port(host.port);
        let Some(path) = self.passfile.as_ref().filter(|_| config.get_password().is_none()) else {
            return (config, None);
        };
        let is_default_socket = SOCKET_FOLDERS.contains(&host.name.as_str());
        let name = if is_default_socket { "localhost" } else { &host.name };
        let user = config.get_user().unwrap_or_default();
        let database = config.get_dbname().unwrap_or(user);
        match passfile::look_up(path, [name, &host.port.to_string(), database, user]) {
            Ok(Some(password)) => drop(config.password(password)),
            Ok(None) => {}
            Err(reason) => return (config, Some(reason)),
        }
        (config, None)
    }
}

/// Zero or less asks for the default.
fn take_positive(parameters: &mut Parameters, name: &str) -> Result<Option<u32>, Error> {
    let number = parameters.number::<i32>(name)?;
    Ok(number.and_then(|number| u32::try_from(number).ok()).filter(|number| *number > 0))
}

fn take_hosts(parameters: &mut Parameters) -> Result<Vec<Host>, Error> {
    let mut list = |name| {
        let text = parameters.text(name);
        text.map_or(Vec::new(), |text| text.split(',').map(str::to_owned).collect())
    };
    let (names, addresses, ports) = (list("host"), list("hostaddr"), list("port"));
    let count = names.len().max(addresses.len()).max(1);
    let is_complete = |list: &[String]| list.is_empty() || list.len() == count;
    if !(is_complete(&names)
        && is_complete(&addresses)
        && (is_complete(&ports) || ports.len() == 1))
    {
        return Err(Error::misconfigured(
            "host, hostaddr and port list different numbers of servers",
        ));
    }
    let mut hosts = Vec::new();
    for index in 0..count {
        let entry =
            |list: &[String], index: usize| list.get(index).filter(|it| !it.is_empty()).cloned();
        let port = entry(&ports, if ports.len() == 1 { 0 } else { index });
        let port = port.map_or(Ok(DEFAULT_PORT), |port| port.trim().parse());
        let port = port.map_err(|_| Error::misconfigured("port must be a number up to 65535"))?;
        let address = entry(&addresses, index).map(|address| address.parse()).transpose();
        let address =
            address.map_err(|_| Error::misconfigured("hostaddr must be an IP address"))?;
        match entry(&names, index).or(entry(&addresses, index)) {
            Some(name) => hosts.push(Host { name, address, port }),
            None => hosts.extend(SOCKET_FOLDERS.map(|it| Host { name: it.into(), address, port })),
        }
    }
    if parameters.choice("load_balance_hosts", &["disable", "random"])? == Some("random") {
        hosts.shuffle(&mut rand::rng());
    }
    Ok(hosts)
}

fn take_common(parameters: &mut Parameters) -> Result<Config, Error> {
    let mut config = Config::new();
    let user = parameters.text("user").or_else(|| whoami::username().ok());
    config.user(user.ok_or(Error::misconfigured("name a user: postgres://USER@HOST"))?);
    if let Some(password) = parameters.text("password") {
        config.password(password);
    }
    if let Some(database) = parameters.text("dbname") {
        config.dbname(database);
    }
    if let Some(options) = parameters.text("options") {
        config.options(options);
    }
    let fallback = parameters.text("fallback_application_name").unwrap_or("ordino".into());
    config.application_name(parameters.text("application_name").unwrap_or(fallback));
    config.channel_binding(
        match parameters.choice("channel_binding", &["disable", "prefer", "require"])? {
            Some("disable") => ChannelBinding::Disable,
            Some("require") => ChannelBinding::Require,
            _ => ChannelBinding::Prefer,
        },
    );

    config.keepalives(parameters.number::<i32>("keepalives")? != Some(0));
    if let Some(seconds) = take_positive(parameters, "keepalives_idle")? {
        config.keepalives_idle(Duration::from_secs(seconds.into()));
    }
    if let Some(seconds) = take_positive(parameters, "keepalives_interval")? {
        config.keepalives_interval(Duration::from_secs(seconds.into()));
    }
    // `keepalives_retries` is the name that `tokio-postgres` uses.
    for name in ["keepalives_retries", "keepalives_count"] {
        if let Some(count) = take_positive(parameters, name)? {
            config.keepalives_retries(count);
        }
    }
    if let Some(milliseconds) = take_positive(parameters, "tcp_user_timeout")? {
        config.tcp_user_timeout(Duration::from_millis(milliseconds.into()));
    }
    Ok(config)
}
