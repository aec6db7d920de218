//! A token's grants and caps, as the etcd layer sees them.

use ordino_etcd::{Access, Resource, Result, Share};

use super::errors::capped;
use crate::gate::caller::Caller;
use crate::gate::quota::{Cap, QuotaShare};

impl ordino_etcd::Caller for Caller {
    fn name(&self) -> Option<&str> {
        self.token_name()
    }

    fn is_admin(&self) -> bool {
        self.rights().allow(|grants| grants.admin)
    }

    fn may(&self, access: Access, start: &[u8], end: &[u8]) -> bool {
        self.rights().allow(|grants| match access {
            Access::Read => grants.read.cover_range(b"", start, end),
            Access::Write => grants.write.cover_range(b"", start, end),
        })
    }

    fn may_write_some_key(&self) -> bool {
        self.may_write_any().is_ok()
    }

    fn share(&self, resource: Resource) -> Box<dyn Share> {
        Box::new(self.share(match resource {
            Resource::Transactions => Cap::Transactions,
            Resource::Watchers => Cap::Watchers,
            Resource::Bytes => Cap::Bytes,
        }))
    }
}

impl Share for QuotaShare {
    fn resize(&mut self, amount: usize) -> Result<()> {
        self.grow_to(amount).map(|()| self.set(amount)).map_err(capped)
    }
}
