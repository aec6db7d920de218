//! The reads that a commit needs before it can send its request: for its requirements, and for its counters.

use bytes::Bytes;
use ordino_api::internals::quoted;
use ordino_format::internal::LockKeys;
use ordino_format::{Counter, integer};

use crate::error::{ErrorKind, Result};
use crate::keys::tagged;
use crate::transaction::buffer::Requirement;
use crate::transaction::options::Freshness;
use crate::transaction::scan::Scan;
use crate::transaction::write::count;
use crate::transaction::{Doubt, Transaction};

/// How many counters are loaded in one read of the repository.
const LOADS: usize = 1024;

impl Transaction {
    /// Checks the requirements and the leases at the snapshot. What that reads joins the conflict set.
    pub(super) async fn run_checks(&mut self) -> Result<()> {
        let checked = self.check_requirements_and_leases().await;
        if checked.is_ok() && !self.writes.is_empty() {
            return Ok(());
        }
        // No commit will validate these checks, and an old snapshot may lack a lease, or a lock's new holder. The
        // transaction must then run again.
        if self.doubt == Doubt::None && !matches!(self.begin.freshness, Freshness::Strict) {
            self.doubt_snapshot();
        }
        self.check_reads().await.and(checked)
    }

    async fn check_requirements_and_leases(&mut self) -> Result<()> {
        for requirement in self.writes.take_requirements() {
            self.check_requirement(requirement).await?;
        }
        for (lease, keys) in self.writes.take_attachments() {
            self.attach(lease, &keys).await?;
        }
        Ok(())
    }

    async fn check_requirement(&mut self, requirement: Requirement) -> Result<()> {
        let snapshot = self.snapshot().version.0;
        let too_new = |what| {
            let why = format_args!(
                "{what} after this transaction began; begin the transaction afterwards"
            );
            ErrorKind::Expired.because(why)
        };
        match requirement {
            Requirement::Steps(key, steps) => {
                let found = self.read_tagged(&tagged(&key)).await?;
                count(&key, found.as_ref().map(|it| &it.value[..]), &steps).map(drop)
            }
            Requirement::Lock(name, fence) => {
                let first = Scan::internal(LockKeys(&name).waiters()).limit(1).for_update();
                match self.all_entries(first, false).await?.first() {
                    Some(holder) if holder.version == fence => Ok(()),
                    _ if fence > snapshot => Err(too_new("the lock was taken")),
                    _ => Err(ErrorKind::Expired.because(format_args!(
                        "the lock {} is not held with the fencing version {fence}",
                        quoted(&name)
                    ))),
                }
            }
            Requirement::Claim(key, version) => match self.read_tagged(&key).await? {
                Some(claim) if claim.version == version => Ok(()),
                _ if version > snapshot => Err(too_new("the job was claimed")),
                _ => Err(ErrorKind::Expired.because(
                    "the claim on the job has run out, or the job was already acknowledged",
                )),
            },
        }
    }

    /// Gives each counter the value that its key has at the snapshot. The keys do not join the conflict set.
    pub(super) async fn read_bases(&self, counters: &mut [Counter]) -> Result<()> {
        for counters in counters.chunks_mut(LOADS) {
            if counters.len() > 1 {
                let keys: Vec<Bytes> = counters.iter().map(|it| it.key.clone()).collect();
                self.reader.load_together(&keys).await?;
            }
            for counter in counters {
                counter.base = integer(self.reader.read(&counter.key).await?.1.as_deref());
            }
        }
        Ok(())
    }
}
