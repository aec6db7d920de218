//! Repository URLs.

use std::fmt;
use std::path::PathBuf;
use std::str::FromStr;

use crate::Error;
use crate::server_url::ServerUrl;

const FORMS: &str = "redis://, rediss://, redis+sentinel://, redis+cluster://, postgres://, mongodb://, rocksdb:PATH, file:PATH, store://, stores:// or memory:";

/// A repository URL that has been checked. It prints without its secrets.
#[derive(Clone, PartialEq, Eq)]
pub struct Location {
    pub(crate) kind: Kind,
}

#[derive(Clone, PartialEq, Eq)]
pub(crate) enum Kind {
    Memory,
    File(PathBuf),
    RocksDb(PathBuf),
    Redis(ServerUrl),
    Postgres(ServerUrl),
    MongoDb(ServerUrl),
    Store(ServerUrl),
}

impl Location {
    /// Whether the store lives inside the process that opens it, so that no other can reach it.
    pub fn is_embedded(&self) -> bool {
        matches!(self.kind, Kind::Memory | Kind::File(_) | Kind::RocksDb(_))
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
        let scheme = scheme.to_ascii_lowercase();
        let server = || ServerUrl::parse(&scheme, rest);
        let kind = match scheme.as_str() {
            "memory" if rest.trim_start_matches('/').is_empty() => Ok(Kind::Memory),
            "memory" => Err("nothing may follow \"memory:\"".into()),
            "file" => path(rest).map(Kind::File),
            "rocksdb" => path(rest).map(Kind::RocksDb),
            "redis" | "rediss" | "redis+sentinel" | "rediss+sentinel" | "redis+cluster"
            | "rediss+cluster" => server().map(Kind::Redis),
            "mongodb" | "mongodb+srv" => server().map(Kind::MongoDb),
            "postgres" | "postgresql" => server().map(Kind::Postgres),
            "store" | "stores" => server().map(Kind::Store),
            _ => Err(format!("unknown scheme {scheme:?}; use {FORMS}")),
        };
        kind.map(|kind| Self { kind }).map_err(invalid)
    }
}

/// Accepts `file:data`, `file:/var/data` and `file:///var/data`. The last two name the same path.
fn path(rest: &str) -> Result<PathBuf, String> {
    match rest.strip_prefix("//").unwrap_or(rest) {
        "" => Err("it has no path; try file:./ordino-data".into()),
        // No shell expands `~` after `file:`, and a directory named `~` is dangerous to delete.
        path if path.starts_with('~') => Err("~ is not expanded; write the full path".into()),
        path => Ok(path.into()),
    }
}

impl fmt::Display for Location {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.kind {
            Kind::Memory => write!(f, "memory:"),
            Kind::File(path) => write!(f, "file:{}", path.display()),
            Kind::RocksDb(path) => write!(f, "rocksdb:{}", path.display()),
            Kind::Redis(url) | Kind::Postgres(url) | Kind::MongoDb(url) | Kind::Store(url) => {
                url.fmt(f)
            }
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
        assert!(shown("file:~/data").contains("full path"));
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
            "redis://hunter2@host",
            "redis://me:hunter2",
            "store://hunter2@host",
            "stores://:hunter2@host",
            "stores://host?token=hunter2",
            "redis+sentinel://a,b/main?sentinel_password=hunter2",
            "postgres://me:hunter2@a:1,b:2/db",
            "postgres:///db?host=/run&password=hunter2",
            "mongodb://me:hunter2@a:1,b:2/db?replicaSet=main",
            "mongodb://a/?authMechanismProperties=AWS_SESSION_TOKEN:hunter2",
            "host=db password=hunter2",
        ] {
            assert!(!shown(url).contains("hunter2"), "{}", shown(url));
        }
    }
}
