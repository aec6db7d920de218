//! Repository URLs.

use std::fmt;
use std::path::PathBuf;
use std::str::FromStr;

use url::Url;

use crate::Error;

const FORMS: &str = "redis://HOST:PORT, file:PATH or memory:";

/// A repository URL that has been checked. It prints without its secrets.
#[derive(Clone, PartialEq, Eq)]
pub struct Location {
    pub(crate) kind: Kind,
}

#[derive(Clone, PartialEq, Eq)]
pub(crate) enum Kind {
    Memory,
    File(PathBuf),
    Redis(Url),
}

impl Location {
    /// Whether the store lives inside the process that opens it, so that no other can reach it.
    pub fn is_embedded(&self) -> bool {
        matches!(self.kind, Kind::Memory | Kind::File(_))
    }
}

impl FromStr for Location {
    type Err = Error;

    /// No error repeats more of `text` than its scheme: the rest may hold a password.
    fn from_str(text: &str) -> Result<Self, Error> {
        let invalid = |why| Error::misconfigured(format_args!("invalid repository URL: {why}"));
        let text = text.trim();
        let (scheme, rest) = text
            .split_once(':')
            .filter(|(scheme, _)| scheme.chars().all(|c| c.is_ascii_alphanumeric() || c == '+'))
            .ok_or_else(|| invalid(format!("it has no scheme; use {FORMS}")))?;
        let kind = match scheme.to_ascii_lowercase().as_str() {
            "memory" if rest.trim_start_matches('/').is_empty() => Ok(Kind::Memory),
            "memory" => Err("nothing may follow \"memory:\"".into()),
            "file" => path(rest).map(Kind::File),
            "redis" => server(text).map(Kind::Redis),
            _ => Err(format!("unknown scheme {scheme:?}; use {FORMS}")),
        };
        kind.map(|kind| Self { kind }).map_err(invalid)
    }
}

/// `file:data`, `file:/var/data` and `file:///var/data` all read as one would hope.
fn path(rest: &str) -> Result<PathBuf, String> {
    match rest.strip_prefix("//").unwrap_or(rest) {
        "" => Err("it has no path; try file:./ordino-data".into()),
        path => Ok(path.into()),
    }
}

fn server(text: &str) -> Result<Url, String> {
    const HINT: &str = "percent-encode any / ? # or @ in a password";
    let url = Url::parse(text).map_err(|error| format!("{error} ({HINT})"))?;
    if url.host_str().is_none_or(str::is_empty) {
        return Err(format!("it has no host; write {}://HOST:PORT", url.scheme()));
    }
    // The end of a password that was cut short by one of those characters.
    if url.path().contains('@')
        || url.fragment().is_some()
        || url.query().is_some_and(|q| q.contains('@'))
    {
        return Err(HINT.into());
    }
    Ok(url)
}

fn without_secrets(url: &Url) -> Url {
    const HIDDEN: &str = "***";
    let mut shown = url.clone();
    if url.password().is_some() {
        // It fails only on a URL with no host, which `server` refuses.
        let _ = shown.set_password(Some(HIDDEN));
    }
    if url.query().is_some() {
        let hide = |(name, value): (std::borrow::Cow<str>, std::borrow::Cow<str>)| {
            let secret = name.to_ascii_lowercase().contains("pass");
            format!("{name}={}", if secret { HIDDEN } else { &value })
        };
        shown.set_query(Some(&url.query_pairs().map(hide).collect::<Vec<_>>().join("&")));
    }
    shown
}

impl fmt::Display for Location {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.kind {
            Kind::Memory => write!(f, "memory:"),
            Kind::File(path) => write!(f, "file:{}", path.display()),
            Kind::Redis(url) => write!(f, "{}", without_secrets(url)),
        }
    }
}

impl fmt::Debug for Location {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn shown(text: &str) -> String {
        text.parse::<Location>().map_or_else(|error| error.to_string(), |url| url.to_string())
    }

    #[test]
    fn paths_read_with_or_without_slashes() {
        assert_eq!(shown("file:./data"), "file:./data");
        assert_eq!(shown("file:///var/data"), "file:/var/data");
        assert_eq!(shown(" FILE:/var/data\n"), "file:/var/data");
    }

    #[test]
    fn a_mistyped_url_is_explained() {
        assert!(shown("reddis://localhost").contains("unknown scheme \"reddis\""));
        assert!(shown("./data").contains("no scheme"));
        assert!(shown("file:").contains("no path"));
        assert!(shown("redis:localhost").contains("no host"));
        assert!(shown("redis://localhost:port").contains("invalid port"));
    }

    #[test]
    fn a_password_is_never_shown() {
        assert_eq!(shown("redis://me:hunter2@host:1/2"), "redis://me:***@host:1/2");
        for url in [
            "redis://host?password=hunter2",
            "redis://me:hunter2@host:port",
            "reddis://me:hunter2@host",
            "redis://me:1/hunter2@host",
            "redis://me:1?hunter2@host",
            "redis://me:1#hunter2@host",
            "redis://me:a@hunter2@host",
            "redis//me:hunter2@host",
            "hunter2@host:6379",
        ] {
            assert!(!shown(url).contains("hunter2"), "{}", shown(url));
        }
    }
}
