//! Checking keys against the grants of a caller's token.

use bytes::Bytes;
use ordino_node::common::Scan;
use ordino_node::internals::quoted;
use ordino_node::{Error, ErrorKind};

use super::failure::Failure;
use crate::gate::caller::Caller;
use crate::gate::grants::{Grants, Prefixes};
use crate::gate::refusal::Refusal;

impl Caller {
    pub(crate) fn may_read(&self, key: &[u8]) -> Result<(), Refusal> {
        let (rights, is_granted) = (self.rights(), self.rights().allow(|it| it.read.cover(key)));
        is_granted
            .then_some(())
            .ok_or_else(|| rights.missing_grant(format_args!("to read {}", quoted(key))))
    }

    pub(crate) fn may_write(&self, key: &[u8]) -> Result<(), Refusal> {
        let (rights, is_granted) = (self.rights(), self.rights().allow(|it| it.write.cover(key)));
        is_granted
            .then_some(())
            .ok_or_else(|| rights.missing_grant(format_args!("to write {}", quoted(key))))
    }

    pub(crate) fn may_read_all(&self, range: &Scan) -> Result<(), Refusal> {
        self.may_use_all("read", |grants| &grants.read, range)
    }

    pub(crate) fn may_write_all(&self, range: &Scan) -> Result<(), Refusal> {
        self.may_use_all("write", |grants| &grants.write, range)
    }

    fn may_use_all(
        &self,
        verb: &str,
        granted: fn(&Grants) -> &Prefixes,
        range: &Scan,
    ) -> Result<(), Refusal> {
        let Scan { prefix, start, end, .. } = range;
        if self.rights().allow(|it| granted(it).cover_range(prefix, start, end)) {
            return Ok(());
        }
        let first = quoted(prefix.max(start));
        Err(self
            .rights()
            .missing_grant(format_args!("to {verb} the whole of the range from {first}")))
    }

    /// A lease needs a grant to write some key.
    pub(crate) fn may_write_any(&self) -> Result<(), Refusal> {
        let is_granted = self.rights().allow(|it| !it.write.is_empty());
        is_granted
            .then_some(())
            .ok_or_else(|| self.rights().missing_grant(format_args!("to write any key")))
    }

    /// Returns the prefixes within `prefix` that the caller may read, in order. Fails if there are none,
    /// because the caller would take an empty answer to mean that no keys exist.
    pub(crate) fn readable(&self, prefix: &Bytes) -> Result<Vec<Bytes>, Refusal> {
        let parts = match self.token() {
            Some(token) => token.grants.read.within(prefix),
            None => self.may_read(prefix).map(|()| vec![prefix.clone()])?,
        };
        let missing_grant =
            || self.rights().missing_grant(format_args!("to read any key in {}", quoted(prefix)));
        Some(parts).filter(|parts| !parts.is_empty()).ok_or_else(missing_grant)
    }

    /// A node's error, without any key that the caller may not read.
    pub(crate) fn redact(&self, error: Error) -> Failure {
        let (rights, key) = (self.rights(), error.key().unwrap_or_default());
        match error.kind() {
            // Merged ranges can span keys that were never scanned, so the key may be outside the grants.
            ErrorKind::Conflict if !rights.allow(|it| it.read.cover(key)) => {
                Failure::HiddenConflict
            }
            // The error's message names a row, which the caller may have no grant to read.
            ErrorKind::Corrupt if !rights.allow(|it| it.admin || it.read.cover(b"")) => {
                tracing::error!("{error}");
                Failure::HiddenDamage
            }
            _ => Failure::Node(error),
        }
    }
}
