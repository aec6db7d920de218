//! The arguments that several commands have.

use std::path::PathBuf;
use std::time::{Duration, SystemTime};

use anyhow::{Result, anyhow, bail};
use bytes::Bytes;
use clap::Args;
use ordino_client::{Begin, Client, ErrorKind, Identity, Options, Scan, Version};

use crate::cli::settings::NODE_ADDRESS;
use crate::text::escape::unescape;
use crate::text::small_file::SmallFile;
use crate::text::units::duration;

#[derive(Args)]
pub(crate) struct Target {
    /// The node's address. Give several, separated by commas, to use any node that is up
    #[arg(long, env = "ORDINO_NODE", value_name = "ADDR", default_value = NODE_ADDRESS, value_delimiter = ',')]
    pub(super) node: Vec<String>,

    /// How long to keep retrying after conflicts and failures
    #[arg(long, env = "ORDINO_RETRY_FOR", value_name = "DURATION", default_value = "10s", value_parser = duration)]
    retry_for: Duration,

    /// The token, if the node asks for one. Other users can see a flag, so prefer the variable
    #[arg(long, env = "ORDINO_TOKEN", hide_env_values = true)]
    token: Option<String>,

    /// Use TLS, and trust the issuers in this PEM file. Without this flag, an https:// address uses TLS with
    /// the system's trusted issuers
    #[arg(long, env = "ORDINO_CA", value_name = "FILE")]
    ca: Option<PathBuf>,

    /// Use TLS, and present this client certificate, in PEM
    #[arg(long, env = "ORDINO_CLIENT_CERT", value_name = "FILE")]
    client_cert: Option<PathBuf>,

    /// The private key for --client-cert, in PEM
    #[arg(long, env = "ORDINO_CLIENT_KEY", value_name = "FILE")]
    client_key: Option<PathBuf>,
}

impl Target {
    pub(super) fn options(&self) -> Result<Options> {
        let read = |path: &PathBuf| SmallFile::read(path).map(|file| file.bytes);
        let mut options = Options::default();
        options.retry_for = self.retry_for;
        options.token = self.token.clone().filter(|token| !token.is_empty());
        options.ca = self.ca.as_ref().map(read).transpose()?;
        options.identity = match (&self.client_cert, &self.client_key) {
            (Some(cert), Some(key)) => Some(Identity::from_pem(read(cert)?, read(key)?)),
            (None, None) => None,
            _ => bail!("give both --client-cert and --client-key, or neither"),
        };
        Ok(options)
    }

    pub(super) async fn connect(&self) -> Result<Client> {
        let addresses = self.node.iter().map(|address| address.trim());
        Client::connect_with(addresses, self.options()?).await.map_err(|error| match error.kind() {
            ErrorKind::Unavailable if !error.may_be_tls() => {
                anyhow!(error).context("no node answers; start one with `ordino serve`")
            }
            ErrorKind::Denied => {
                anyhow!(error).context("set ORDINO_TOKEN to a token of this cluster")
            }
            _ => error.into(),
        })
    }
}

#[derive(Args)]
pub(crate) struct Range {
    /// Only the keys that start with this
    #[arg(value_parser = unescape)]
    prefix: Option<Bytes>,
    /// Start at this key, inclusive
    #[arg(long, value_name = "KEY", value_parser = unescape)]
    start: Option<Bytes>,
    /// End before this key
    #[arg(long, value_name = "KEY", value_parser = unescape)]
    end: Option<Bytes>,
    /// At most this many keys
    #[arg(long, value_name = "COUNT", value_parser = clap::value_parser!(u32).range(1..))]
    limit: Option<u32>,
    /// From the highest key down
    #[arg(long)]
    reverse: bool,
    /// For paging: start past this key, which is the last key of the previous page
    #[arg(long, value_name = "KEY", value_parser = unescape)]
    cursor: Option<Bytes>,
}

impl Range {
    pub(super) fn scan(&self) -> Scan {
        let mut scan = Scan::prefix(self.prefix.clone().unwrap_or_default())
            .from(self.start.clone().unwrap_or_default())
            .after(self.cursor.as_ref())
            .limit(self.limit.map_or(usize::MAX, |limit| limit as usize));
        if let Some(end) = self.end.as_ref().filter(|end| !end.is_empty()) {
            scan = scan.before(end);
        }
        if self.reverse { scan.reverse() } else { scan }
    }
}

#[derive(Args, Default)]
pub(crate) struct At {
    /// Read the past: a version, a time such as 2026-01-31T09:30:00Z, or how long ago, such as 5m
    #[arg(long, value_name = "WHEN", value_parser = moment)]
    at: Option<Moment>,
}

impl At {
    /// Returns `begin`, set to read at the moment that `--at` names, if the flag was given.
    pub(super) async fn apply(&self, begin: Begin, client: &Client) -> Result<Begin> {
        Ok(match self.at {
            None => begin,
            Some(Moment::Version(version)) => begin.at_version(version),
            Some(Moment::Time(time)) => begin.at(client.version_at(time).await?),
        })
    }
}

#[derive(Clone, Copy)]
pub(super) enum Moment {
    Version(Version),
    Time(SystemTime),
}

pub(super) fn moment(text: &str) -> Result<Moment, &'static str> {
    if let Ok(version) = text.parse() {
        return Ok(Moment::Version(Version(version)));
    }
    let ago = duration(text.trim_end_matches("ago").trim()).ok();
    let time = ago.and_then(|ago| SystemTime::now().checked_sub(ago)).or_else(|| time(text));
    time.map(Moment::Time).ok_or(
        "write a version, a time with its zone such as 2026-01-31T09:30:00Z or …+01:00, or how long ago, such as 5m",
    )
}

/// Parses an RFC 3339 time. The offset is applied here, because `humantime` knows only UTC. A time with no
/// zone is ambiguous, so it is refused.
fn time(text: &str) -> Option<SystemTime> {
    let utc =
        |local: &str| humantime::parse_rfc3339(&format!("{}Z", local.replacen(' ', "T", 1))).ok();
    if let Some(local) = text.strip_suffix('Z') {
        return utc(local);
    }
    let (local, zone) = text.split_at(text.rfind(['+', '-'])?);
    let (hours, minutes) = zone[1..].split_once(':')?;
    let (hours, minutes) = (hours.parse::<u8>().ok()?, minutes.parse::<u8>().ok()?);
    let offset = Duration::from_secs(60 * (60 * u64::from(hours) + u64::from(minutes)));
    if zone.starts_with('+') {
        utc(local)?.checked_sub(offset)
    } else {
        utc(local)?.checked_add(offset)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_time_has_a_zone() {
        let noon = time("2026-01-31T12:00:00.5Z").unwrap();
        assert_eq!(time("2026-01-31 13:30:00.5+01:30"), Some(noon));
        assert_eq!(time("2026-01-31T04:00:00.500-08:00"), Some(noon));
        assert!(
            ["2026-01-31T12:00:00", "2026-01-31", "-5", "é+"].iter().all(|it| moment(it).is_err())
        );
        assert!(matches!(moment("5"), Ok(Moment::Version(Version(5)))));
        assert!(matches!(moment("5m ago"), Ok(Moment::Time(_))));
    }
}
