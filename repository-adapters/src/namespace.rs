//! Namespaces, which let clusters share a store with each other and with other data.

use std::fmt;
use std::str::FromStr;
use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;

use crate::{Error, Finding, Key, Read, Repository, View, Write, Written};

/// The name of one cluster's part of a store. The default is `ordino`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Namespace(String);

impl Namespace {
    /// Short enough to make a Postgres identifier, and to fit in an index entry beside any key.
    const MAX_BYTES: usize = 48;
}

impl Default for Namespace {
    fn default() -> Self {
        Self("ordino".into())
    }
}

impl FromStr for Namespace {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self, Error> {
        let allowed = |c: char| matches!(c, 'a'..='z' | '0'..='9' | '_' | '-');
        if (1..=Self::MAX_BYTES).contains(&name.len()) && name.chars().all(allowed) {
            return Ok(Self(name.into()));
        }
        Err(Error::misconfigured(format_args!(
            "a namespace must be 1 to {} lower-case letters, digits, '_' or '-'",
            Self::MAX_BYTES
        )))
    }
}

impl fmt::Display for Namespace {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

/// Gives namespaces to a store that has none of its own, by starting each key with `name\0`.
pub(crate) struct Prefixed {
    store: Arc<dyn Repository>,
    name: String,
}

impl Prefixed {
    pub(crate) fn new(store: Arc<dyn Repository>, namespace: &Namespace) -> Self {
        Self { store, name: namespace.0.clone() }
    }

    fn join(&self, separator: u8, key: &[u8]) -> Bytes {
        [self.name.as_bytes(), &[separator], key].concat().into()
    }

    fn key(&self, key: &Key) -> Key {
        key.space.key(self.join(0, &key.bytes))
    }
}

#[async_trait]
impl Repository for Prefixed {
    async fn read(&self, mut read: Read) -> Result<View, Error> {
        read.gets.iter_mut().for_each(|key| *key = self.key(key));
        for scan in &mut read.scans {
            scan.start = self.join(0, &scan.start);
            scan.end =
                Some(scan.end.as_ref().map_or_else(|| self.join(1, b""), |e| self.join(0, e)));
        }
        let mut view = self.store.read(read).await?;
        for (key, _) in view.pages.iter_mut().flat_map(|page| &mut page.rows) {
            *key = key.slice(key.len().min(self.name.len() + 1)..);
        }
        Ok(view)
    }

    async fn write(&self, mut write: Write) -> Result<Written, Error> {
        write.guards.iter_mut().for_each(|guard| guard.key = self.key(&guard.key));
        write.changes = write.changes.into_iter().map(|(key, to)| (self.key(&key), to)).collect();
        self.store.write(write).await
    }

    async fn check_settings(&self) -> Result<Vec<Finding>, Error> {
        self.store.check_settings().await
    }
}
