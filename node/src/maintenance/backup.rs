//! Reading every key at one version, while a pin keeps that version from being collected.
//!
//! The pin is renewed only as pages are read, so a reader that stalls stops holding back the horizon.
//! Safety does not depend on the pin: reading a version that is gone gives an error, never other data.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use ordino_format::backup::{Entries, Entry};
use ordino_format::internal::DATA_TAGS;
use ordino_format::{BackupPin, Clock, Expiry, FormatVersion, Point, Row, Version, Versioned};
use ordino_repository::{Condition, Key, Read, Space, Write, Written};
use tokio::time::{Instant, sleep};

use crate::context::Context;
use crate::error::{Error, ErrorKind, Result};
use crate::keys::just_after;
use crate::replica::Replica;
use crate::replica::follower::Follower;
use crate::store::{StoreReader, check_retained};

/// How often the pin is renewed, and the pause before a page that failed is tried again.
const RENEWAL: Duration = Duration::from_secs(1);
/// A page is full once it has this many bytes. Even with the largest entry, it stays under 4 MiB.
const PAGE_BYTES: usize = 1 << 20;

/// A backup under way. It reads only the repository, so it keeps no old version in memory.
pub struct Backup {
    hold: PinGuard,
    follower: Arc<Follower>,
    replica: Arc<Replica>,
    point: Point,
    format: FormatVersion,
    /// The cluster's clock when the backup began. It may lag, which only leaves keys more time.
    now_ms: u64,
    /// The tagged key at which the next page starts. `None` at the end.
    next_key: Option<Bytes>,
}

impl Backup {
    pub(crate) async fn start(follower: &Arc<Follower>) -> Result<Self> {
        let start = async {
            let mut hold = PinGuard::take(&follower.context).await?;
            // Choose the version only after the pin is durable. `indexer/pins.rs` explains why.
            let replica = follower.sync().await?.replica;
            let (point, stored) = (replica.end(), StoreReader::new(follower, &replica));
            hold.pin.version = point.version;
            // A key gets its deadline when it is folded.
            stored.indexed(point.version).await?;
            let (_, view) = stored.read(Read::default().get(Clock::key())).await?;
            let clock = Clock::optional(&Clock::key(), view.values.first())?.unwrap_or_default();
            Ok(Backup {
                hold,
                follower: Arc::clone(follower),
                format: replica.format(),
                replica,
                point,
                now_ms: clock.now.as_millis() as u64,
                next_key: Some(vec![*DATA_TAGS.start()].into()),
            })
        };
        follower.context.with_timeout("starting the backup", start).await
    }

    /// The version that is being backed up. It holds every commit acknowledged before the backup began.
    pub fn point(&self) -> Point {
        self.point
    }

    /// The cluster's storage format.
    pub fn format(&self) -> FormatVersion {
        self.format
    }

    /// The next page of keys and values in order, or `None` at the end. A page may be empty. The call
    /// retries through a short failure of the repository.
    pub async fn next_page(&mut self) -> Result<Option<Entries>> {
        let Some(start) = self.next_key.clone() else { return Ok(None) };
        let (context, started) = (Arc::clone(&self.hold.context), Instant::now());
        loop {
            let page = async {
                self.hold.renew().await?;
                context.with_timeout("scanning the repository", self.read_page(start.clone())).await
            };
            match page.await {
                Err(error) if error.kind() == ErrorKind::OutOfRange => {
                    return Err(version_is_gone());
                }
                Err(error)
                    if error.kind() == ErrorKind::Unavailable
                        && started.elapsed() < context.tuning.pin_lease / 2
                        && !context.closed.is_cancelled() =>
                {
                    sleep(RENEWAL).await;
                }
                page => return page.map(Some),
            }
        }
    }

    async fn read_page(&mut self, start: Bytes) -> Result<Entries> {
        let (stored, version) =
            (StoreReader::new(&self.follower, &self.replica), self.point.version);
        let scan = Space::Current.scan(self.follower.context.tuning.page_rows).from(start);
        let read =
            Read::default().scan(scan.before(vec![DATA_TAGS.end() + 1])).budget(PAGE_BYTES as u32);
        let (index, mut view) = stored.read(read).await?;
        check_retained(&index, version)?;
        let page = view.pages.pop().unwrap_or_default();
        let current = page
            .rows
            .iter()
            .map(|(key, row)| Versioned::from_row(&Versioned::current_key(key), row));
        let wanted = Vec::from_iter(page.rows.iter().map(|(key, _)| (key, version)));
        let rows = stored.rewind(&wanted, current.collect::<Result<_, _>>()?).await?;

        let (mut entries, mut bytes, mut done) = (Vec::new(), 0, 0);
        for ((key, _), Versioned { version, value, expiry, .. }) in page.rows.iter().zip(rows) {
            let expiry = expiry.map(|expiry| match expiry {
                Expiry::Deadline(ms) => Expiry::Deadline(ms.saturating_sub(self.now_ms)),
                lease => lease,
            });
            (bytes, done) = (bytes + key.len() + value.as_ref().map_or(0, Bytes::len), done + 1);
            entries.extend(value.map(|value| Entry { key: key.clone(), value, version, expiry }));
            if bytes >= PAGE_BYTES {
                break;
            }
        }
        let last = page.rows[..done].last().filter(|_| page.more || done < page.rows.len());
        self.next_key = last.map(|(key, _)| just_after(key));
        Ok(entries)
    }
}

fn version_is_gone() -> Error {
    ErrorKind::OutOfRange.because(
        "the backup's version is no longer retained: the backup made no progress for a minute, or a \
         node of an older release deleted the version",
    )
}

/// A pin in the repository. Dropping the `PinGuard` deletes the pin. If that fails, the pin expires.
struct PinGuard {
    context: Arc<Context>,
    key: Key,
    pin: BackupPin,
    renewed: Instant,
}

impl PinGuard {
    async fn take(context: &Arc<Context>) -> Result<Self> {
        let mut hold = Self {
            context: Arc::clone(context),
            key: BackupPin::key(context.host.random()),
            // Until the backup's version is chosen, version 0 stops the horizon from moving at all.
            pin: BackupPin { version: Version(0), beat: 0 },
            renewed: Instant::now(),
        };
        hold.write(Condition::Absent).await.map(|()| hold)
    }

    async fn renew(&mut self) -> Result<()> {
        if self.renewed.elapsed() < RENEWAL { Ok(()) } else { self.write(Condition::Exists).await }
    }

    async fn write(&mut self, condition: Condition) -> Result<()> {
        let (mut write, sent) = (Write::default(), Instant::now());
        self.pin.beat += 1;
        self.pin.put(self.key.clone(), write.guard(self.key.clone(), condition));
        if self.context.repository.write(write).await? != Written::Applied {
            return Err(version_is_gone());
        }
        self.renewed = sent;
        Ok(())
    }
}

impl Drop for PinGuard {
    fn drop(&mut self) {
        let (repository, mut write) = (Arc::clone(&self.context.repository), Write::default());
        write.delete(self.key.clone());
        self.context.host.spawn(Box::pin(async move {
            let _ = repository.write(write).await;
        }));
    }
}
