//! What the layer needs to know of whoever makes a call: their grants, and their caps.

use ordino_format::KeyRange;

use crate::error::{Error, Result};
use crate::keys::untagged_bounds;

/// Memory is counted in steps of this size, so that a small request never touches a shared counter.
const MEMORY_STEP: usize = 32 << 10;

/// A kind of use of keys.
#[derive(Clone, Copy, PartialEq)]
pub enum Access {
    /// Reading or watching.
    Read,
    /// Putting or deleting.
    Write,
}

/// Something of which a caller may hold only so much.
#[derive(Clone, Copy)]
pub enum Resource {
    /// Calls under way.
    Transactions,
    /// Watchers, of which a stream may have many.
    Watchers,
    /// Memory.
    Bytes,
}

/// An amount of a resource. Dropping the share gives the amount back.
pub trait Share: Send + Sync {
    /// Changes the amount. Fails if that would pass a cap.
    fn resize(&mut self, amount: usize) -> Result<()>;
}

/// Whoever makes a call.
pub trait Caller: Send + Sync + 'static {
    /// The name of the caller's token, if the server has tokens.
    fn name(&self) -> Option<&str>;
    /// Whether the caller may use other tokens' leases.
    fn is_admin(&self) -> bool;
    /// Whether the caller may use every key from `start` up to `end`. An empty `end` is no bound.
    fn may(&self, access: Access, start: &[u8], end: &[u8]) -> bool;
    /// Whether there is any key that the caller may write.
    fn may_write_some_key(&self) -> bool;
    /// An empty share of the caller's cap on `resource`.
    fn share(&self, resource: Resource) -> Box<dyn Share>;
}

impl dyn Caller {
    pub(crate) fn require(&self, access: Access, keys: &KeyRange) -> Result<()> {
        let (start, end) = untagged_bounds(keys);
        self.may(access, start, end).then_some(()).ok_or(Error::PermissionDenied)
    }

    pub(crate) fn take_one(&self, resource: Resource) -> Result<Box<dyn Share>> {
        let mut share = self.share(resource);
        share.resize(1).map(|()| share)
    }
}

/// The memory that one call or one watcher holds.
pub(crate) struct Memory {
    share: Box<dyn Share>,
    bytes: usize,
}

impl Memory {
    pub(crate) fn of(caller: &dyn Caller) -> Self {
        Self { share: caller.share(Resource::Bytes), bytes: 0 }
    }

    /// Memory that belongs to no caller, with a cap of its own.
    pub(crate) fn up_to(bytes: usize) -> Self {
        Self { share: Box::new(UpTo(bytes)), bytes: 0 }
    }

    pub(crate) fn bytes(&self) -> usize {
        self.bytes
    }

    pub(crate) fn add(&mut self, bytes: usize) -> Result<()> {
        self.resize(self.bytes + bytes)
    }

    pub(crate) fn remove(&mut self, bytes: usize) {
        // Shrinking never fails.
        let _ = self.resize(self.bytes.saturating_sub(bytes));
    }

    pub(crate) fn resize(&mut self, bytes: usize) -> Result<()> {
        if bytes / MEMORY_STEP != self.bytes / MEMORY_STEP {
            self.share.resize(bytes - bytes % MEMORY_STEP)?;
        }
        self.bytes = bytes;
        Ok(())
    }
}

struct UpTo(usize);

impl Share for UpTo {
    fn resize(&mut self, amount: usize) -> Result<()> {
        (amount <= self.0).then_some(()).ok_or(Error::TooManyRequests)
    }
}

/// A caller who may do anything.
pub struct Unrestricted;

impl Caller for Unrestricted {
    fn name(&self) -> Option<&str> {
        None
    }

    fn is_admin(&self) -> bool {
        true
    }

    fn may(&self, _: Access, _: &[u8], _: &[u8]) -> bool {
        true
    }

    fn may_write_some_key(&self) -> bool {
        true
    }

    fn share(&self, _: Resource) -> Box<dyn Share> {
        Box::new(UpTo(usize::MAX))
    }
}
