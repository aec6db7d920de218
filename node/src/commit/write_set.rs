//! Everything that one commit writes.

use bytes::Bytes;
use ordino_format::{Deferred, Lifetime, Version};

/// A write whose key and value are known before the commit.
#[derive(Clone)]
pub(crate) struct PlainWrite {
    /// The key, with its tag.
    pub(crate) key: Bytes,
    /// `None` is a delete.
    pub(crate) value: Option<Bytes>,
    pub(crate) lifetime: Lifetime,
}

#[derive(Clone, Default)]
pub(crate) struct WriteSet {
    /// Sorted by key.
    pub(crate) plain: Vec<PlainWrite>,
    /// The counters' bases are as of the transaction's snapshot.
    pub(crate) deferred: Deferred,
}

impl WriteSet {
    /// The tagged keys. An append's key is not known yet, so a key after all the appended keys stands for it.
    pub(crate) fn keys(&self) -> impl Iterator<Item = Bytes> {
        let Deferred { counters, appends, stamped } = &self.deferred;
        let known = self.plain.iter().map(|it| &it.key).chain(counters.iter().map(|it| &it.key));
        let known = known.chain(stamped.iter().map(|(key, ..)| key)).cloned();
        known.chain(appends.iter().map(|append| append.key(Version(u64::MAX))))
    }

    /// About how many bytes the keys and values have.
    pub(crate) fn bytes(&self) -> usize {
        let plain =
            self.plain.iter().map(|it| it.key.len() + it.value.as_ref().map_or(0, Bytes::len));
        plain.chain(self.deferred.appends.iter().map(|it| it.prefix.len() + it.value.len())).sum()
    }
}

#[cfg(test)]
impl WriteSet {
    pub(crate) fn of_one(key: Bytes, value: Option<Bytes>) -> Self {
        Self {
            plain: vec![PlainWrite { key, value, lifetime: Lifetime::Unlimited }],
            ..Self::default()
        }
    }
}
