//! Taking in the keys and leases of another etcd, with their revisions.
//!
//! From the first step to the last, the numbering holds the copy's id. Every step checks that id, and clients' calls
//! are refused. So half a copy is never served, and a second copy stops the first.

use ordino_format::etcd::{CopyState, KeyHeader, Modified, Summary};
use ordino_format::internal::LeaseKeys;
use ordino_node::{Begin, Node, Scan, Transaction};
use ordino_proto::v1::copy_etcd_request::Step;
use ordino_proto::v1::{CopyEtcdRequest, EtcdCopyEnd, EtcdKey, EtcdPage};

use crate::error::{Error, Result};
use crate::keys;
use crate::leases::{lease_keys, new_record, next_leases};
use crate::revisions::Revisions;

/// The highest revision that is accepted. It leaves room for further skips.
const LAST_REVISION: i64 = 1 << 62;

/// Makes one step of a copy, and returns the current revision. Each step is safe to repeat.
pub async fn copy(node: &Node, CopyEtcdRequest { id, step }: CopyEtcdRequest) -> Result<i64> {
    let copy = Copy { node, id };
    match step.ok_or(Error::Invalid("the request names no step"))? {
        Step::Start(_) => copy.start().await?,
        Step::Page(page) => copy.load(&page).await?,
        Step::Finish(end) => copy.finish(end).await?,
    }
    let read = async |txn: &mut Transaction| Revisions::read(txn).await;
    Ok(node.transact_with(Begin::default().read_only(), read).await?.current)
}

struct Copy<'a> {
    node: &'a Node,
    id: u64,
}

impl Copy<'_> {
    fn state(&self, has_finished: bool) -> Option<CopyState> {
        Some(CopyState { id: self.id, has_finished })
    }

    async fn own_revisions(&self, txn: &mut Transaction) -> Result<Revisions> {
        Some(Revisions::read(txn).await?)
            .filter(|it| it.running_copy() == Some(self.id))
            .ok_or(Error::Invalid("another copy has taken over, or the store has lost writes"))
    }

    async fn start(&self) -> Result<()> {
        let claim = async |txn: &mut Transaction| {
            let revisions = Revisions::read(txn).await?;
            match revisions.running_copy() {
                Some(id) if id == self.id => Ok(()),
                None if txn.count(Scan::internal(keys::all()).limit(1)).await? > 0 => {
                    Err(Error::Invalid(
                        "the cluster already holds keys of etcd's API, and was left as it was",
                    ))
                }
                _ => revisions.skip((self.node, txn), 0, self.state(false)).map(drop),
            }
        };
        self.node.transact_with(Begin::default(), claim).await?;

        let mut rest = Some(Scan::internal(keys::all()));
        while let Some(scan) = rest {
            let clear = async |txn: &mut Transaction| self.clear_page(txn, scan.clone()).await;
            rest = self.node.transact_with(Begin::default(), clear).await?;
        }
        Ok(())
    }

    /// Deletes a page of the keys that an earlier copy left. Returns the rest of the scan.
    async fn clear_page(&self, txn: &mut Transaction, mut scan: Scan) -> Result<Option<Scan>> {
        let revisions = self.own_revisions(txn).await?;
        let Some(mut page) = txn.next_entries(&mut scan, false).await? else { return Ok(None) };
        // A repeat of the first step must not delete what later steps have loaded.
        page.retain(|entry| Some(entry.version) < revisions.numbered_at);
        revisions.note_change(txn, &Summary::default())?;
        page.into_iter().try_for_each(|entry| txn.write_layer(entry.key, None, None))?;
        Ok(Some(scan))
    }

    async fn load(&self, page: &EtcdPage) -> Result<()> {
        let mut leases =
            Vec::from_iter(page.leases.iter().map(|(id, ttl)| (lease_keys(*id), *ttl)));
        leases.sort_by_key(|(lease, _)| lease.0);
        // Nobody can renew a lease during the copy, so each lasts until the copy has finished.
        let start_leases = async |txn: &mut Transaction| {
            self.own_revisions(txn).await?;
            for &(lease, ttl) in &leases {
                match txn.find_lease(lease).await? {
                    None => txn.start_lease(lease, &new_record(ttl, None)?)?,
                    Some(record) if record.etcd_owner().is_some() => {}
                    Some(_) => return Err(Error::LeaseExists),
                }
                txn.extend_lease(lease, None)?;
            }
            Ok(())
        };
        self.node.transact_with(Begin::default(), start_leases).await?;

        let put_keys = async |txn: &mut Transaction| {
            self.own_revisions(txn).await?.note_change(txn, &Summary::default())?;
            for EtcdKey { key, create_revision, mod_revision, version, value, lease } in &page.keys
            {
                let (modified, created) = (Modified::Copied(*mod_revision), Some(*create_revision));
                let stored =
                    KeyHeader { modified, created, puts: *version, lease: *lease }.join(value);
                txn.write_layer(keys::tagged(key), Some(stored), keys::lease_of(*lease))?;
            }
            Ok(())
        };
        self.node.transact_with(Begin::default(), put_keys).await
    }

    async fn finish(&self, EtcdCopyEnd { revision, keys }: EtcdCopyEnd) -> Result<()> {
        if revision > LAST_REVISION {
            return Err(Error::Invalid("the revision is too high"));
        }
        let is_done = async |txn: &mut Transaction| {
            if Revisions::read(txn).await?.numbering.copy == self.state(true) {
                return Ok(true);
            }
            self.own_revisions(txn).await?;
            let is_whole = txn.count(Scan::internal(keys::all())).await? == keys;
            is_whole
                .then_some(false)
                .ok_or(Error::Invalid("some keys are missing, so the store has lost writes"))
        };
        if self.node.transact_with(Begin::default().read_only(), is_done).await? {
            return Ok(());
        }
        let mut rest = Some(Scan::internal(LeaseKeys::all()).peek());
        while let Some(scan) = rest {
            let renew = async |txn: &mut Transaction| self.renew_page(txn, scan.clone()).await;
            rest = self.node.transact_with(Begin::default(), renew).await?;
        }
        let open = async |txn: &mut Transaction| {
            self.own_revisions(txn)
                .await?
                .skip((self.node, txn), revision, self.state(true))
                .map(drop)
        };
        self.node.transact_with(Begin::default(), open).await
    }

    /// Gives each of a page of etcd's leases its whole time to live. Returns the rest of the scan.
    async fn renew_page(&self, txn: &mut Transaction, mut scan: Scan) -> Result<Option<Scan>> {
        self.own_revisions(txn).await?;
        let Some(page) = next_leases(txn, &mut scan).await? else { return Ok(None) };
        for (lease, record) in page {
            // Reading the record makes the lease's end a conflict.
            if record.etcd_owner().is_some() && txn.find_lease(lease).await?.is_some() {
                txn.extend_lease(lease, Some(record.ttl_ms))?;
            }
        }
        Ok(Some(scan))
    }
}
