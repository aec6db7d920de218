//! Appending to the log. Sequencers and nodes that use the lock share this code.

use std::time::Duration;

use bytes::Bytes;
use ordino_format::Error;
use ordino_format::{Batch, CommitId, FormatVersion, Head, Index, Piece, Record, Row};
use ordino_repository::{Condition, Repository, Write, Written};

/// A batch gets one more second of lease for each of this many bytes.
const BYTES_A_SECOND: usize = 4 << 20;

/// Well-formed records that are waiting to be appended, in order of arrival.
#[derive(Default)]
pub(crate) struct PendingRecords {
    records: Vec<Pending>,
    bytes: usize,
    /// The format that a node has asked for. The upgrade's record goes last in the batch.
    upgrade: Option<FormatVersion>,
}

struct Pending {
    bytes: Bytes,
    /// The write set whose rows must exist, if the record is a request that has such rows.
    write_set: Option<CommitId>,
    oldest_format: FormatVersion,
}

/// What became of an append.
pub(crate) enum Appended {
    /// The batch was appended, and this is the new head.
    Batch(Batch, Head),
    /// No record was left to append, and nothing was written.
    Nothing,
    /// The head had changed, so nothing was written.
    Fenced,
}

impl PendingRecords {
    pub(crate) fn push(&mut self, bytes: Bytes) {
        let Some(record) = Record::decode(&bytes) else {
            return tracing::warn!("dropped a malformed record");
        };
        let write_set = match &record {
            Record::Upgrade(to) => return self.upgrade = self.upgrade.max(Some(*to)),
            Record::Request(request) if request.pieces > 0 => Some(request.id),
            _ => None,
        };
        self.bytes += bytes.len();
        self.records.push(Pending { bytes, write_set, oldest_format: record.oldest_format() });
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.records.is_empty() && self.upgrade.is_none()
    }

    pub(crate) fn is_full(&self) -> bool {
        self.bytes >= ordino_format::limits::BATCH_BYTES
    }

    /// The extra lease time that appending these records needs.
    pub(crate) fn extra_lease(&self) -> Duration {
        Duration::from_secs((self.bytes / BYTES_A_SECOND) as u64)
    }

    /// Appends the records after `old`, except requests whose write sets are missing. The head becomes
    /// `new`, with `end` set to the end of the batch.
    ///
    /// An upgrade is dropped if the repository already has its format, or if the indexer writes between this
    /// function's read of the index row and its write. The node that asked for the upgrade then asks again.
    pub(crate) async fn append(
        mut self,
        repository: &dyn Repository,
        old: &Head,
        new: Head,
        time_ms: u64,
    ) -> Result<Appended, Error> {
        self.upgrade.take_if(|to| *to <= old.format);
        // A record is too new only if the store has gone back to before an upgrade.
        self.records.retain(|record| record.oldest_format <= old.format);
        while !self.is_empty() {
            let (batch, mut write) = self.plan(old, time_ms);
            let mut new = Head { end: batch.end, ..new.clone() };
            let request_guards = write.guards.len();
            if let Some(to) = self.upgrade {
                raise_format(&Index::read(repository).await?, to, &mut write);
                new.format = to;
            }
            let head_guard = write.guards.len();
            match replace_head(repository, old, &new, write).await? {
                Written::Applied => return Ok(Appended::Batch(batch, new)),
                Written::Refused(failed)
                    if failed.last().is_none_or(|&last| last >= head_guard) =>
                {
                    return Ok(Appended::Fenced);
                }
                Written::Refused(failed) => {
                    self.upgrade.take_if(|_| failed.contains(&request_guards));
                    self.drop_requests(&failed);
                }
            }
        }
        Ok(Appended::Nothing)
    }

    /// The batch that follows `head`, and its write, with one guard for each write set, in order.
    fn plan(&self, head: &Head, time_ms: u64) -> (Batch, Write) {
        let upgrade = self.upgrade.map(|to| Record::Upgrade(to).encode());
        let records =
            self.records.iter().map(|record| record.bytes.clone()).chain(upgrade).collect();
        let batch = Batch::new(head.end, time_ms, records);
        let mut write = Write::default();
        for id in self.records.iter().filter_map(|record| record.write_set) {
            write.guard(Piece::key(id, 0), Condition::Exists);
        }
        batch.put(Batch::key(batch.end), &mut write);
        (batch, write)
    }

    /// Drops the requests whose guards failed. They are usually duplicates of requests that are already
    /// settled.
    fn drop_requests(&mut self, failed: &[usize]) {
        let mut guards = 0..;
        self.records.retain(|Pending { write_set, .. }| {
            write_set.and_then(|_| guards.next()).is_none_or(|n| failed.binary_search(&n).is_err())
        });
    }
}

/// Adds to `write` the format row, and the index row in the format `to`.
fn raise_format(index: &Index, to: FormatVersion, write: &mut Write) {
    write.guard(Index::key(), Condition::Equals(index.to_row(&Index::key())));
    Index { format: to, ..index.clone() }.put(Index::key(), write);
    to.put(write);
    write.delete(FormatVersion::pause_key());
}

/// Applies `write` and moves the head from `old` to `new`. The head's guard comes last.
pub(crate) async fn replace_head(
    repository: &dyn Repository,
    old: &Head,
    new: &Head,
    mut write: Write,
) -> Result<Written, Error> {
    old.replace(new, &mut write);
    Ok(repository.write(write).await?)
}

/// Replaces the head `old` with `new`, and returns `new`. Returns `None` if the head is no longer `old`.
pub(crate) async fn swap_head(
    repository: &dyn Repository,
    old: &Head,
    new: Head,
) -> Result<Option<Head>, Error> {
    let written = replace_head(repository, old, &new, Write::default()).await?;
    Ok((written == Written::Applied).then_some(new))
}
