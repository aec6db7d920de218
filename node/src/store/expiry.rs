//! Which keys expire, and how. The index in the store is as of the checkpoint, and the log has the rest.

use std::collections::BTreeSet;
use std::sync::Arc;

use bytes::Bytes;
use ordino_format::{Clock, Expiry, KeyWrite, Lifetime, Row, Version, Versioned};
use ordino_repository::Read;

use crate::error::{ErrorKind, Result};
use crate::keys::just_after;
use crate::replica::Replica;
use crate::replica::window::Logged;
use crate::store::StoreReader;

impl StoreReader<'_> {
    /// The milliseconds until the deadline of a tagged key, by the clock as last stored. `None` if the key has no
    /// deadline, or if the commit that has `written` the key is not folded yet.
    pub(crate) async fn time_left(self, key: &Bytes, written: Version) -> Result<Option<u64>> {
        let row = Versioned::current_key(key);
        let (_, view) = self.read(Read::default().get(row.clone()).get(Clock::key())).await?;
        let clock = Clock::optional(&Clock::key(), view.values.get(1))?.unwrap_or_default();
        let row =
            Versioned::optional(&row, view.values.first())?.filter(|it| it.version >= written);
        Ok(match row.and_then(|row| row.expiry) {
            Some(Expiry::Deadline(ms)) => Some(ms.saturating_sub(clock.now.as_millis() as u64)),
            _ => None,
        })
    }

    /// The tagged keys of a lease, as of the last record that the replica has when the call ends.
    pub(crate) async fn keys_of_lease(self, lease: u64) -> Result<BTreeSet<Bytes>> {
        // The pages may come from several checkpoints. The log since the oldest of them corrects them all.
        // Take that part of the log now, because the replica drops it once it is folded.
        let (end, mut keys) = (self.replica.end().version, BTreeSet::new());
        let unfolded = self.replica.unfolded_until(end);
        let mut scan = Expiry::scan_lease(lease, self.follower.context.tuning.page_rows);
        loop {
            let (_, mut view) = self.read(Read::default().scan(scan.clone())).await?;
            let page = view.pages.pop().unwrap_or_default();
            for row in &page.rows {
                keys.insert(Expiry::from_scanned(row)?.1);
            }
            match page.rows.last() {
                Some((last, _)) if page.more => scan = scan.from(just_after(last)),
                _ => break,
            }
        }
        let later = records_after(self.replica, end)?;
        for write in new_lifetimes(&unfolded.0).chain(new_lifetimes(&later)) {
            if write.lifetime == Lifetime::Lease(lease) {
                keys.insert(write.key.clone());
            } else {
                keys.remove(&write.key);
            }
        }
        Ok(keys)
    }
}

/// Removes the tagged keys whose expiry a commit after `version` has replaced.
pub(crate) fn drop_rewritten(
    replica: &Replica,
    version: Version,
    keys: &mut BTreeSet<Bytes>,
) -> Result<()> {
    new_lifetimes(&records_after(replica, version)?).for_each(|write| _ = keys.remove(&write.key));
    Ok(())
}

fn records_after(replica: &Replica, version: Version) -> Result<Vec<Arc<Logged>>> {
    let overtaken = || ErrorKind::Aborted.because("the indexer moved on too far during the call");
    replica.records_after(version).ok_or_else(overtaken)
}

/// The writes that replace their keys' expiries, in the order of the log.
fn new_lifetimes(records: &[Arc<Logged>]) -> impl Iterator<Item = &KeyWrite> {
    let writes = records.iter().filter_map(|record| record.commit()).flat_map(|it| &it.writes);
    writes.filter(|write| !write.lifetime.is_kept())
}
