//! The URL of a store on the network.
//!
//! The `url` crate is not used, because it refuses URLs with several hosts or no host. Postgres and
//! Sentinel users write such URLs.

use std::collections::BTreeMap;
use std::fmt;

use percent_encoding::percent_decode_str;

use crate::Error;

const ENCODE: &str = "percent-encode any / ? # or @ in a password";

/// `scheme://user:password@host:port,host:port/path?name=value`. The parts are kept as written.
#[derive(Clone, PartialEq, Eq)]
pub(crate) struct ServerUrl {
    pub(crate) scheme: String,
    credentials: Option<String>,
    hosts: String,
    path: String,
    options: BTreeMap<String, String>,
}

impl ServerUrl {
    /// `rest` is what follows `scheme:`. No error message quotes any part of `rest`.
    pub(crate) fn parse(scheme: &str, rest: &str) -> Result<Self, String> {
        let rest =
            rest.strip_prefix("//").ok_or(format!("it has no host; write {scheme}://HOST:PORT"))?;
        let (authority, rest) = rest.split_at(rest.find(['/', '?', '#']).unwrap_or(rest.len()));
        // This is probably the end of a password that contains an unencoded `/`, `?` or `#`.
        if rest.contains(['@', '#']) {
            return Err(ENCODE.into());
        }
        let (path, query) = rest.split_once('?').unwrap_or((rest, ""));
        let (credentials, hosts) = match authority.rsplit_once('@') {
            Some((credentials, hosts)) => (Some(credentials.to_owned()), hosts),
            None => (None, authority),
        };
        let options = query.split('&').filter(|option| !option.is_empty()).map(|option| {
            let (name, value) = option.split_once('=').ok_or("an option after ? has no =")?;
            Ok((name.to_owned(), value.to_owned()))
        });
        let options = options.collect::<Result<_, String>>()?;
        let url = Self {
            scheme: scheme.into(),
            credentials,
            hosts: hosts.into(),
            path: path.into(),
            options,
        };
        url.split_hosts().map(|_| url)
    }

    fn split_hosts(&self) -> Result<Vec<(String, Option<u16>)>, String> {
        let split = |address: &str| {
            let (host, port) = match address.rsplit_once(':').filter(|_| !address.ends_with(']')) {
                Some((host, port)) => {
                    (host, Some(port.parse().map_err(|_| "it has an invalid port")?))
                }
                None => (address, None),
            };
            Ok((decode(host.trim_matches(['[', ']'])), port))
        };
        self.hosts.split(',').map(split).collect()
    }

    /// Returns at least one host. A host's name may be empty.
    pub(crate) fn hosts_as_written(&self) -> Result<Vec<(String, Option<u16>)>, Error> {
        self.split_hosts().map_err(Error::misconfigured)
    }

    /// Returns at least one host. No host's name is empty.
    pub(crate) fn hosts(&self, default_port: u16) -> Result<Vec<(String, u16)>, Error> {
        let hosts = self.hosts_as_written()?;
        if hosts.iter().any(|(host, _)| host.is_empty()) {
            return Err(Error::misconfigured("the URL has no host"));
        }
        Ok(hosts.into_iter().map(|(host, port)| (host, port.unwrap_or(default_port))).collect())
    }

    pub(crate) fn user(&self) -> Option<String> {
        self.credentials.as_ref()?.split(':').next().filter(|user| !user.is_empty()).map(decode)
    }

    pub(crate) fn password(&self) -> Option<String> {
        self.credentials.as_ref()?.split_once(':').map(|(_, password)| decode(password))
    }

    pub(crate) fn path_segments(&self) -> Vec<String> {
        self.path.split('/').filter(|segment| !segment.is_empty()).map(decode).collect()
    }

    pub(crate) fn options(&self) -> Vec<(String, String)> {
        self.options.iter().map(|(name, value)| (decode(name), decode(value))).collect()
    }

    pub(crate) fn take_option(&mut self, name: &str) -> Option<String> {
        self.options.remove(name).as_deref().map(decode)
    }

    /// The content of the file that an option names.
    pub(crate) fn take_file(&mut self, name: &str) -> Result<Option<Vec<u8>>, Error> {
        let read = |path| {
            std::fs::read(&path)
                .map_err(|error| Error::misconfigured(format_args!("{name} {path}: {error}")))
        };
        self.take_option(name).map(read).transpose()
    }

    /// Refuses the options that nobody has taken.
    pub(crate) fn expect_no_more_options(&self) -> Result<(), Error> {
        let unknown = |name| Err(Error::misconfigured(format_args!("unknown option {name:?}")));
        self.options.keys().next().map_or(Ok(()), unknown)
    }

    pub(crate) fn with_secrets(&self) -> String {
        let credentials =
            self.credentials.as_ref().map(|both| format!("{}@", both.replace('@', "%40")));
        let options: Vec<_> =
            self.options.iter().map(|(name, value)| format!("{name}={value}")).collect();
        let mark = if options.is_empty() { "" } else { "?" };
        let Self { scheme, hosts, path, .. } = self;
        format!(
            "{scheme}://{}{hosts}{path}{mark}{}",
            credentials.unwrap_or_default(),
            options.join("&")
        )
    }
}

fn decode(text: &str) -> String {
    percent_decode_str(text).decode_utf8_lossy().into_owned()
}

impl fmt::Display for ServerUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        const HIDDEN: &str = "***";
        let mut shown = self.clone();
        shown.credentials = self.credentials.as_ref().map(|both| match both.split_once(':') {
            Some((user, _)) => format!("{user}:{HIDDEN}"),
            None if self.scheme.starts_with("postgres") => both.clone(),
            // `redis-cli` takes a lone word here for the password, and `store://` for the token.
            None => HIDDEN.into(),
        });
        let is_secret = |name: String| {
            name.contains("pass") || name == "token" || name == "authmechanismproperties"
        };
        let secrets =
            shown.options.iter_mut().filter(|(name, _)| is_secret(name.to_ascii_lowercase()));
        secrets.for_each(|(_, value)| *value = HIDDEN.into());
        f.write_str(&shown.with_secrets())
    }
}
