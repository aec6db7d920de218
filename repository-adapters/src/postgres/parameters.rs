//! The connection parameters of `libpq`, gathered from the places where `psql` looks for them.
//!
//! The URL comes first, then the service file, then the `PG*` variables.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::path::PathBuf;
use std::str::FromStr;

use crate::Error;
use crate::server_url::ServerUrl;

/// Each variable, and the parameter that it sets.
const VARIABLES: &[(&str, &str)] = &[
    ("PGAPPNAME", "application_name"),
    ("PGCHANNELBINDING", "channel_binding"),
    ("PGCLIENTENCODING", "client_encoding"),
    ("PGCONNECT_TIMEOUT", "connect_timeout"),
    ("PGDATABASE", "dbname"),
    ("PGGSSENCMODE", "gssencmode"),
    ("PGHOST", "host"),
    ("PGHOSTADDR", "hostaddr"),
    ("PGLOADBALANCEHOSTS", "load_balance_hosts"),
    ("PGMINPROTOCOLVERSION", "min_protocol_version"),
    ("PGOPTIONS", "options"),
    ("PGPASSFILE", "passfile"),
    ("PGPASSWORD", "password"),
    ("PGPORT", "port"),
    ("PGREQUIREAUTH", "require_auth"),
    ("PGREQUIREPEER", "requirepeer"),
    ("PGREQUIRESSL", "requiressl"),
    ("PGSSLCERT", "sslcert"),
    ("PGSSLCERTMODE", "sslcertmode"),
    ("PGSSLCRL", "sslcrl"),
    ("PGSSLCRLDIR", "sslcrldir"),
    ("PGSSLKEY", "sslkey"),
    ("PGSSLMAXPROTOCOLVERSION", "ssl_max_protocol_version"),
    ("PGSSLMINPROTOCOLVERSION", "ssl_min_protocol_version"),
    ("PGSSLMODE", "sslmode"),
    ("PGSSLNEGOTIATION", "sslnegotiation"),
    ("PGSSLROOTCERT", "sslrootcert"),
    ("PGSSLSNI", "sslsni"),
    ("PGTARGETSESSIONATTRS", "target_session_attrs"),
    ("PGUSER", "user"),
];

/// The value of one parameter.
pub(super) struct Parameter {
    pub(super) value: String,
    /// The name as the user wrote it, such as `sslmode` or `PGSSLMODE`, for error messages.
    pub(super) label: String,
    pub(super) is_from_url: bool,
}

impl Parameter {
    /// The error for a value that Ordino cannot act on.
    pub(super) fn refuse(&self, reason: impl Display) -> Error {
        Error::misconfigured(format_args!("{} {reason}", self.label))
    }
}

/// The parameters that have not been taken yet.
#[derive(Default)]
pub(super) struct Parameters(BTreeMap<String, Parameter>);

impl Parameters {
    pub(super) fn gather(url: &ServerUrl) -> Result<Self, Error> {
        let mut parameters = Self::default();
        for (name, value) in in_url(url)? {
            parameters.offer(&name, value, name.clone(), true);
        }
        let service = parameters.text("service").or_else(|| variable("PGSERVICE"));
        if let Some(service) = service {
            for (name, value) in in_service_file(&service)? {
                parameters.offer(&name, value, format!("{name} of the service {service:?}"), false);
            }
        }
        for (variable_name, name) in VARIABLES {
            if let Some(value) = variable(variable_name) {
                parameters.offer(name, value, format!("{name} (from {variable_name})"), false);
            }
        }
        Ok(parameters)
    }

    /// Sets a parameter, unless an earlier source has set it.
    fn offer(&mut self, name: &str, value: String, label: String, is_from_url: bool) {
        self.0.entry(name.to_owned()).or_insert(Parameter { value, label, is_from_url });
    }

    /// An empty value counts as no value.
    pub(super) fn take(&mut self, name: &str) -> Option<Parameter> {
        self.0.remove(name).filter(|parameter| !parameter.value.is_empty())
    }

    pub(super) fn text(&mut self, name: &str) -> Option<String> {
        self.take(name).map(|parameter| parameter.value)
    }

    pub(super) fn number<T: FromStr>(&mut self, name: &str) -> Result<Option<T>, Error> {
        let parse =
            |it: Parameter| it.value.trim().parse().map_err(|_| it.refuse("must be a number"));
        self.take(name).map(parse).transpose()
    }

    /// The parameter's value, which must be one of `choices`.
    pub(super) fn choice(
        &mut self,
        name: &str,
        choices: &[&'static str],
    ) -> Result<Option<&'static str>, Error> {
        let Some(parameter) = self.take(name) else { return Ok(None) };
        let chosen = choices.iter().copied().find(|choice| *choice == parameter.value);
        chosen.map(Some).ok_or_else(|| {
            parameter.refuse(format_args!("must be {}, not {:?}", list(choices), parameter.value))
        })
    }

    /// Takes a parameter that Ordino can honour only with one of the `harmless` values.
    pub(super) fn refuse_unless(
        &mut self,
        name: &str,
        harmless: &[&str],
        reason: &str,
    ) -> Result<(), Error> {
        match self.take(name).filter(|parameter| !harmless.contains(&parameter.value.as_str())) {
            None => Ok(()),
            Some(parameter) if harmless.is_empty() => {
                Err(parameter.refuse(format_args!("is not supported: {reason}")))
            }
            Some(parameter) => Err(parameter.refuse(format_args!(
                "cannot be {:?}: {reason}; use {}",
                parameter.value,
                list(harmless)
            ))),
        }
    }

    pub(super) fn expect_no_more(&self) -> Result<(), Error> {
        let unknown = |parameter: &Parameter| {
            Err(Error::misconfigured(format_args!("unknown option `{}`", parameter.label)))
        };
        self.0.values().next().map_or(Ok(()), unknown)
    }
}

fn list(words: &[&str]) -> String {
    match words {
        [others @ .., last] if !others.is_empty() => format!("{} or {last}", others.join(", ")),
        _ => words.concat(),
    }
}

fn variable(name: &str) -> Option<String> {
    std::env::var_os(name)
        .map(|value| value.to_string_lossy().into())
        .filter(|it: &String| !it.is_empty())
}

/// A file in the user's home directory.
pub(super) fn in_home(path: &str) -> Option<PathBuf> {
    std::env::home_dir().map(|home| home.join(path))
}

/// The options come first, because they override the other parts of the URL.
fn in_url(url: &ServerUrl) -> Result<Vec<(String, String)>, Error> {
    let mut found = url.options();
    if let Some(position) = found.iter().position(|(name, value)| name == "ssl" && value == "true")
    {
        found.remove(position);
        found.push(("sslmode".into(), "require".into()));
    }
    let (hosts, ports): (Vec<_>, Vec<_>) = url
        .hosts_as_written()?
        .into_iter()
        .map(|(host, port)| (host, port.map(|port| port.to_string()).unwrap_or_default()))
        .unzip();
    let parts = [
        ("host", Some(hosts.join(","))),
        ("port", Some(ports.join(","))),
        ("user", url.user()),
        ("password", url.password()),
        ("dbname", Some(url.path_segments().join("/"))),
    ];
    for (name, value) in parts {
        found.extend(value.filter(|value| !value.is_empty()).map(|value| (name.into(), value)));
    }
    Ok(found)
}

/// The parameters under `[service]`, in the first service file that has such a section.
fn in_service_file(service: &str) -> Result<Vec<(String, String)>, Error> {
    let of_user = variable("PGSERVICEFILE").map(PathBuf::from).or(in_home(".pg_service.conf"));
    let system_folders = variable("PGSYSCONFDIR")
        .map_or(vec!["/etc/postgresql-common".into(), "/etc".into()], |folder| vec![folder]);
    let of_system = system_folders.into_iter().map(|it| PathBuf::from(it).join("pg_service.conf"));
    for path in of_user.into_iter().chain(of_system) {
        let Ok(bytes) = std::fs::read(&path) else { continue };
        let found = section(&String::from_utf8_lossy(&bytes), service).map_err(|line| {
            Error::misconfigured(format_args!("{}, line {line}: write NAME=VALUE", path.display()))
        })?;
        if let Some(parameters) = found {
            return Ok(parameters);
        }
    }
    Err(Error::misconfigured(format_args!("no service file defines the service {service:?}")))
}

/// The error is the number of a line that is not a parameter.
fn section(text: &str, service: &str) -> Result<Option<Vec<(String, String)>>, usize> {
    let heading = format!("[{service}]");
    let mut lines = text.trim_start_matches('\u{feff}').lines().map(str::trim).zip(1_usize..);
    if !lines.any(|(line, _)| line == heading) {
        return Ok(None);
    }
    lines
        .take_while(|(line, _)| !line.starts_with('['))
        .filter(|(line, _)| !line.is_empty() && !line.starts_with('#'))
        .map(|(line, number)| {
            let (name, value) = line.split_once('=').ok_or(number)?;
            Ok((name.trim().to_owned(), value.trim().to_owned()))
        })
        .collect::<Result<_, _>>()
        .map(Some)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_section_ends_at_the_next_heading() {
        let text = "\u{feff}[a]\r\n# note\r\nhost=one\r\n\r\noptions=-c x=1\r\n[b]\r\nnonsense\r\n";
        let expected = [("host", "one"), ("options", "-c x=1")].map(|(a, b)| (a.into(), b.into()));
        assert_eq!(section(text, "a"), Ok(Some(expected.into())));
        assert_eq!(section(text, "b"), Err(7));
        assert_eq!(section(text, "c"), Ok(None));
    }
}
