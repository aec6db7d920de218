//! A transaction's calls on ranges of keys.

use ordino_api::internals::Action;
use ordino_proto::v1::transact_request::Call;
use ordino_proto::v1::transact_response::Answer;

use crate::{Bytes, Entry, Page, Result, Scan, Transaction, common, error, requests};

impl Transaction {
    /// The keys and values of a range. If this transaction is serializable and writes, then another
    /// transaction's commit to any key in the range, even a new key, is a conflict.
    pub async fn scan(&mut self, scan: Scan) -> Result<Vec<(Bytes, Bytes)>> {
        common::Transaction::scan(self, scan).await
    }

    /// The next page of a range, of about 1 MiB at most, or `None` at its end. `scan` is left
    /// holding the rest.
    pub async fn scan_page(&mut self, scan: &mut Scan) -> Result<Option<Vec<(Bytes, Bytes)>>> {
        common::Transaction::scan_page(self, scan).await
    }

    /// Like [`scan`](Self::scan), with the version of each key, and a cursor for the next page.
    pub async fn page(&mut self, scan: Scan) -> Result<Page> {
        common::Transaction::page(self, scan).await
    }

    /// Like [`scan`](Self::scan), but returns only the keys.
    pub async fn scan_keys(&mut self, scan: Scan) -> Result<Vec<Bytes>> {
        common::Transaction::scan_keys(self, scan).await
    }

    /// The number of keys in a range, up to the scan's limit. It conflicts as a scan of the range does.
    pub async fn count(&mut self, scan: Scan) -> Result<u64> {
        let Some(request) = requests::scan(&scan) else { return Ok(0) };
        self.send_writes();
        match self.call(Call::Count(request)).await? {
            Answer::Count(counted) => Ok(counted.count),
            _ => Err(error::unexpected_answer()),
        }
    }

    /// Deletes every key that the scan finds, and returns how many that is. Another transaction's write to the
    /// range is a conflict. The deletes count towards the limit on writes.
    pub async fn delete_range(&mut self, scan: Scan) -> Result<u64> {
        self.add_action(Action::DeleteRange(scan))?;
        self.send_writes();
        match self.last_answer().await? {
            Some(Answer::Apply(applied)) => Ok(applied.deleted),
            _ => Err(error::unexpected_answer()),
        }
    }

    pub(crate) async fn next_entries(
        &mut self,
        scan: &mut Scan,
        wants_values: bool,
    ) -> Result<Option<Vec<Entry>>> {
        let Some(mut request) = requests::scan(scan) else { return Ok(None) };
        request.keys_only = !wants_values;
        self.send_writes();
        let Answer::Scan(page) = self.call(Call::Scan(request)).await? else {
            return Err(error::unexpected_answer());
        };
        let entries = Vec::from_iter(
            page.entries.into_iter().map(|it| Entry::new(it.key, it.value, it.version)),
        );
        scan.advance(&entries, page.more);
        Ok(Some(entries).filter(|entries| !entries.is_empty()))
    }
}
