//! Notices when a store on the network has lost a whole space, as by eviction or a stray command.
//!
//! A missing row of *current* or *history* looks like a key that was never written. So each of these
//! spaces holds an *anchor*: an empty row under the empty key, which callers can neither name nor see.
//! A third anchor, in *meta*, is written together with them. If the *meta* anchor exists and another
//! anchor does not, the missing anchor's space has been lost.

use async_trait::async_trait;
use bytes::Bytes;

use crate::{Condition, Error, Finding, Key, Read, Repository, Space, View, Write, Written};

/// The spaces whose loss nothing else would show.
const WATCHED: [Space; 2] = [Space::Current, Space::History];

/// A store whose reads and writes check the anchors of the spaces that they touch.
pub(crate) struct Anchored<R>(pub(crate) R);

fn anchor(space: Space) -> Key {
    space.key(Bytes::new())
}

impl<R: Repository> Anchored<R> {
    /// Finds out why an anchor was missing. Returns whether the store is in use and has no anchors
    /// yet, as when a release without anchors wrote it.
    async fn lacks_anchors(&self) -> Result<bool, Error> {
        let mut read = Read::default().scan(Space::Meta.scan(1)).budget(1);
        read.gets.extend(WATCHED.map(anchor));
        let view = self.0.read(read).await?;
        let Some((first_meta_key, _)) = view.pages.first().and_then(|page| page.rows.first())
        else {
            return Ok(false);
        };
        if *first_meta_key != anchor(Space::Meta).bytes {
            return Ok(true);
        }
        match WATCHED.iter().zip(&view.values).find(|(_, value)| value.is_none()) {
            Some((space, _)) => Err(Error::corrupt(format_args!(
                "the repository's whole {} space has vanished, so data is lost; find out what evicted \
                 or deleted it, and restore a backup into an empty namespace",
                space.name()
            ))),
            None => Ok(false),
        }
    }

    /// Writes the anchors, unless another process already has.
    async fn create_anchors(&self) -> Result<(), Error> {
        let mut write = Write::default();
        write.guard(anchor(Space::Meta), Condition::Absent).put(anchor(Space::Meta), "");
        WATCHED.into_iter().fold(&mut write, |write, space| write.put(anchor(space), ""));
        self.0.write(write).await.map(drop).map_err(Error::with_no_effect)
    }
}

#[async_trait]
impl<R: Repository> Repository for Anchored<R> {
    async fn read(&self, mut read: Read) -> Result<View, Error> {
        for scan in read.scans.iter_mut().filter(|scan| scan.start.is_empty()) {
            scan.start = Bytes::from_static(&[0]);
        }
        // An anchor comes before every row of its space, so the budget never cuts off only the anchor.
        for space in WATCHED {
            let first_get = read.gets.iter().position(|key| key.space == space);
            let is_scanned = read.scans.iter().any(|scan| scan.space == space);
            if let Some(position) = first_get.or(is_scanned.then_some(read.gets.len())) {
                read.gets.insert(position, anchor(space));
            }
        }
        let positions = WATCHED.map(|space| read.gets.iter().position(|key| *key == anchor(space)));

        let mut view = self.0.read(read).await?;
        let (mut position, mut is_one_missing) = (0, false);
        view.values.retain(|value| {
            let is_anchor = positions.contains(&Some(position));
            is_one_missing |= is_anchor && value.is_none();
            position += 1;
            !is_anchor
        });
        if is_one_missing && self.lacks_anchors().await? {
            // The read is good even if the store takes no writes just now. The next read tries again.
            let _ = self.create_anchors().await;
        }
        Ok(view)
    }

    /// Never adds a row to a space that has been lost, which would hide the loss.
    async fn write(&self, mut write: Write) -> Result<Written, Error> {
        let callers_guards = write.guards.len();
        for space in WATCHED {
            let first_change = write.changes.range(anchor(space)..).next();
            if first_change.is_some_and(|(key, _)| key.space == space) {
                write.guard(anchor(space), Condition::Exists);
            }
        }
        if write.guards.len() == callers_guards {
            return self.0.write(write).await;
        }
        for _ in 0..2 {
            match self.0.write(write.clone()).await? {
                Written::Refused(failed) if failed.iter().any(|index| *index >= callers_guards) => {
                    self.lacks_anchors().await?;
                    self.create_anchors().await?;
                }
                written => return Ok(written),
            }
        }
        Err(Error::unavailable("the store was emptied during the write"))
    }

    async fn check_settings(&self) -> Result<Vec<Finding>, Error> {
        self.0.check_settings().await
    }
}
