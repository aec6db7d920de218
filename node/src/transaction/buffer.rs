//! The writes that a transaction has buffered, and the limits on them. It does no I/O.

use std::collections::BTreeMap;

use bytes::Bytes;
use ordino_format::{Append, Counter, Deferred, Lifetime, Step};

use crate::commit::write_set::{PlainWrite, WriteSet};
use crate::error::Result;
use crate::keys::{check_writes, tagged};

/// The memory that a write takes besides its key and its value.
const WRITE_OVERHEAD: usize = 128;
/// The bytes that each step of a counter counts as, towards the limit.
const STEP_BYTES: usize = 40;

/// What a transaction has done to one key.
#[derive(Clone)]
pub(super) enum Buffered {
    /// `None` is a delete.
    Value(Option<Bytes>, Lifetime),
    /// Steps on whatever the key holds at the commit, and the time to live for a key that has no expiry.
    Steps(Vec<Step>, Option<u64>),
}

impl Buffered {
    fn bytes(&self) -> usize {
        match self {
            Self::Value(value, _) => value.as_ref().map_or(0, Bytes::len),
            Self::Steps(steps, _) => steps.len() * STEP_BYTES,
        }
    }

    fn lease(&self) -> Option<u64> {
        if let Self::Value(_, Lifetime::Lease(lease)) = self { Some(*lease) } else { None }
    }
}

/// Something that must hold at the transaction's snapshot, and still hold at its commit.
pub(super) enum Requirement {
    /// The counter under this untagged key can take these steps, though a later write replaced their result.
    Steps(Bytes, Vec<Step>),
    /// The lock that has this name is held with this fencing version.
    Lock(Bytes, u64),
    /// The claim that has this tagged key was made at this version.
    Claim(Bytes, u64),
}

#[derive(Default)]
pub(super) struct Buffer {
    /// The writes to users' keys, by untagged key.
    pub(super) keys: BTreeMap<Bytes, Buffered>,
    /// Boxed, because most transactions have none of these.
    rest: Option<Box<Rest>>,
    /// What counts towards the limits on a transaction: writes and requirements, and their bytes.
    count: usize,
    bytes: usize,
}

#[derive(Default)]
struct Rest {
    /// The writes to Ordino's own keys, by tagged key.
    internal: BTreeMap<Bytes, Buffered>,
    appends: Vec<Append>,
    stamped: Option<(Bytes, Bytes, Lifetime)>,
    requirements: Vec<Requirement>,
    has_leases: bool,
}

impl Buffer {
    pub(super) fn is_empty(&self) -> bool {
        let is_bare = |rest: &Rest| {
            rest.internal.is_empty() && rest.appends.is_empty() && rest.stamped.is_none()
        };
        self.keys.is_empty() && self.rest.as_deref().is_none_or(is_bare)
    }

    pub(super) fn memory(&self) -> usize {
        self.bytes + self.count * WRITE_OVERHEAD
    }

    fn rest(&mut self) -> &mut Rest {
        self.rest.get_or_insert_default()
    }

    /// Counts more writes and bytes, less the bytes that they replace. Fails if that passes a limit.
    fn grow(&mut self, count: usize, bytes: usize, replaced: usize) -> Result<()> {
        let (count, bytes) = (self.count + count, self.bytes + bytes - replaced);
        check_writes(count, bytes)?;
        (self.count, self.bytes) = (count, bytes);
        Ok(())
    }

    /// Fails if deleting these untagged keys could pass a limit.
    pub(super) fn check_room_to_delete(&self, keys: &[Bytes]) -> Result<()> {
        let is_new = |key: &&Bytes| !matches!(self.keys.get(*key), Some(Buffered::Value(..)));
        let new = keys.iter().filter(is_new);
        check_writes(
            self.count + new.clone().count(),
            self.bytes + new.map(Bytes::len).sum::<usize>(),
        )
    }

    /// Replaces any earlier write to a user's key. Steps that it replaces must still stay within their bounds.
    pub(super) fn set(
        &mut self,
        key: &[u8],
        value: Option<Bytes>,
        lifetime: Lifetime,
    ) -> Result<()> {
        let new = Buffered::Value(value, lifetime);
        match self.keys.get(key) {
            Some(old @ Buffered::Value(..)) => self.grow(0, new.bytes(), old.bytes())?,
            _ => self.grow(1, key.len() + new.bytes(), 0)?,
        }
        if new.lease().is_some() {
            self.rest().has_leases = true;
        }
        // Copied, so that a cached key never keeps a caller's larger buffer alive.
        let key = Bytes::copy_from_slice(key);
        if let Some(Buffered::Steps(steps, _)) = self.keys.insert(key.clone(), new) {
            self.rest().requirements.push(Requirement::Steps(key, steps));
        }
        Ok(())
    }

    /// Adds a step to a user's key, which must not have a buffered value.
    pub(super) fn add_step(&mut self, key: Bytes, step: Step, ttl_ms: Option<u64>) -> Result<()> {
        let is_new = !self.keys.contains_key(&key);
        self.grow(is_new.into(), STEP_BYTES + if is_new { key.len() } else { 0 }, 0)?;
        if let Buffered::Steps(steps, ttl) =
            self.keys.entry(key).or_insert(Buffered::Steps(Vec::new(), None))
        {
            steps.push(step);
            *ttl = ttl.or(ttl_ms);
        }
        Ok(())
    }

    /// Writes Ordino's own keys: all of them, or none if that passes a limit.
    pub(super) fn set_internal<const COUNT: usize>(
        &mut self,
        writes: [(Bytes, Buffered); COUNT],
    ) -> Result<()> {
        self.grow(COUNT, writes.iter().map(|(key, new)| key.len() - 1 + new.bytes()).sum(), 0)?;
        self.rest().has_leases |= writes.iter().any(|(_, new)| new.lease().is_some());
        self.rest().internal.extend(writes);
        Ok(())
    }

    /// Writes the marks of an idempotency key. They count as writes, but their bytes do not count.
    pub(super) fn add_marks(&mut self, marks: [Bytes; 2]) -> Result<()> {
        self.grow(marks.len(), 0, 0)?;
        self.rest()
            .internal
            .extend(marks.map(|key| (key, Buffered::Value(None, Lifetime::Unlimited))));
        Ok(())
    }

    /// Writes the parts of a stored answer, and stamps the first part. They count towards no limit.
    pub(super) fn add_answer(&mut self, parts: Vec<(Bytes, Bytes)>, lifetime: Lifetime) {
        let (rest, mut parts) = (self.rest(), parts.into_iter());
        rest.stamped = parts.next().map(|(key, value)| (key, value, lifetime));
        rest.internal
            .extend(parts.map(|(key, value)| (key, Buffered::Value(Some(value), lifetime))));
    }

    pub(super) fn append(&mut self, append: Append) -> Result<()> {
        self.grow(1, append.prefix.len() - 1 + Append::SUFFIX_BYTES + append.value.len(), 0)?;
        self.rest().has_leases |= matches!(append.lifetime, Lifetime::Lease(_));
        self.rest().appends.push(append);
        Ok(())
    }

    /// A number that is higher than the number of any append so far.
    pub(super) fn next_append_number(&self) -> u32 {
        self.rest.as_ref().map_or(0, |rest| rest.appends.len() as u32)
    }

    pub(super) fn require(&mut self, requirement: Requirement) -> Result<()> {
        // A claim's key is counted by the write that deletes it.
        if let Requirement::Lock(name, _) = &requirement {
            self.grow(1, name.len(), 0)?;
        }
        self.rest().requirements.push(requirement);
        Ok(())
    }

    /// Whether the commit must first read anything, for a requirement or for a lease.
    pub(super) fn has_checks(&self) -> bool {
        self.rest.as_ref().is_some_and(|rest| rest.has_leases || !rest.requirements.is_empty())
    }

    pub(super) fn take_requirements(&mut self) -> Vec<Requirement> {
        std::mem::take(&mut self.rest().requirements)
    }

    /// The tagged keys that the transaction attaches to each lease. A second call gives none.
    pub(super) fn take_attachments(&mut self) -> BTreeMap<u64, Vec<Bytes>> {
        let mut leases = BTreeMap::<_, Vec<_>>::new();
        let Some(rest) = self.rest.as_mut().filter(|rest| rest.has_leases) else { return leases };
        rest.has_leases = false;
        let users = self.keys.iter().filter_map(|(key, it)| Some((it.lease()?, tagged(key))));
        let internal =
            rest.internal.iter().filter_map(|(key, it)| Some((it.lease()?, key.clone())));
        let appended = rest.appends.iter().filter_map(|append| match append.lifetime {
            Lifetime::Lease(lease) => Some((lease, append.key(Default::default()))),
            _ => None,
        });
        for (lease, key) in users.chain(internal).chain(appended) {
            leases.entry(lease).or_default().push(key);
        }
        leases
    }

    /// The write set. Its counters have no bases yet.
    pub(super) fn into_write_set(self) -> WriteSet {
        let Rest { internal, appends, stamped, .. } = self.rest.map(|it| *it).unwrap_or_default();
        let (mut plain, mut counters) = (Vec::with_capacity(self.count), Vec::new());
        // The tags of Ordino's own keys sort before the tag of users' keys.
        let users = self.keys.into_iter().map(|(key, write)| (tagged(&key), write));
        for (key, write) in internal.into_iter().chain(users) {
            match write {
                Buffered::Value(value, lifetime) => plain.push(PlainWrite { key, value, lifetime }),
                Buffered::Steps(steps, ttl_ms) => {
                    counters.push(Counter { key, base: None, steps, ttl_ms })
                }
            }
        }
        WriteSet { plain, deferred: Deferred { counters, appends, stamped } }
    }
}
