//! Checking the reads of a transaction whose begin did not read the log's head.
//!
//! Such a snapshot may lack commits that were acknowledged before the begin. A commit with writes is strict
//! anyway, because its reads are validated at its own position in the log. Every other way of ending must first
//! read the head, and find that no commit up to the head changed what the transaction read. The transaction is
//! then serialized at that head.

use ordino_format::Point;

use crate::error::{ErrorKind, Result};
use crate::transaction::{Doubt, Transaction};

impl Transaction {
    /// Says that the snapshot was taken without reading the log's head.
    pub(crate) fn doubt_snapshot(&mut self) {
        self.doubt = Doubt::ReadsAreListed;
    }

    pub(crate) fn may_be_stale(&self) -> bool {
        self.doubt != Doubt::None
    }

    /// Notes a read that the commit will not validate.
    #[inline]
    pub(super) fn note_unlisted_read(&mut self) {
        if self.may_be_stale() {
            self.doubt = Doubt::ReadsAreUnlisted;
        }
    }

    /// Fails with [`ErrorKind::Aborted`] if the transaction is optimistic, and a strict snapshot could have given
    /// it other values. Call it after the last read. Returns a point that is fresh, and at which the reads hold.
    #[doc(hidden)]
    pub async fn check_reads(&mut self) -> Result<Point> {
        if !self.may_be_stale() {
            return Ok(self.reader.point);
        }
        let (follower, snapshot) = (&self.reader.follower, self.reader.point.version);
        let synced =
            Box::pin(follower.context.with_timeout("reading the log", follower.sync())).await?;
        self.reader.replica.check()?;

        let listed = self
            .reads
            .as_mut()
            .filter(|it| self.doubt == Doubt::ReadsAreListed && !it.has_overflowed());
        let listed = listed.map(|reads| reads.indexed());
        // Below the horizon a read may have failed, and a failed read is not in the conflict set.
        let records = self
            .reader
            .replica
            .records_after(snapshot)
            .filter(|_| synced.index.horizon <= snapshot);
        let is_stale = records.as_ref().is_none_or(|records| {
            let mut commits = records.iter().filter(|record| record.committed);
            commits.any(|commit| listed.is_none_or(|reads| commit.first_write_to(reads).is_some()))
        });
        if is_stale {
            follower.context.meters.stale_runs.increment(1);
            return Err(ErrorKind::Aborted.because(
                "the optimistic transaction may have read old values; run it again with a strict begin",
            ));
        }
        Ok(records.iter().flatten().last().map_or(self.reader.point, |last| last.point))
    }
}
