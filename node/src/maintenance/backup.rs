//! Reading every key at one version, while a pin keeps that version from being collected.
//!
//! The pin is renewed only as pages are read, so a reader that stalls stops holding back the horizon.
//! Safety does not depend on the pin: reading a version that is gone gives an error, never other data.

use std::sync::Arc;
use std::time::Duration;

use ordino_format::backup::Entries;
use ordino_format::{BackupPin, Point, Row, Version};
use ordino_repository::{Condition, Key, Write, Written};
use tokio::time::{Instant, sleep};

use crate::context::Context;
use crate::error::{Error, ErrorKind, Result};
use crate::replica::follower::Follower;
use crate::transaction::Transaction;
use crate::transaction::options::Begin;
use crate::transaction::reader::Reader;
use crate::transaction::scan::Scan;

/// How often the pin is renewed, and the pause before a page that failed is tried again.
const RENEWAL: Duration = Duration::from_secs(1);

/// A backup under way. It reads only the repository, so it keeps no old version in memory.
pub struct Backup {
    hold: PinGuard,
    txn: Transaction,
    rest: Scan,
}

impl Backup {
    pub(crate) async fn start(follower: &Arc<Follower>) -> Result<Self> {
        let start = async {
            let mut hold = PinGuard::take(&follower.context).await?;
            // Choose the version only after the pin is durable. `indexer/pins.rs` explains why.
            let replica = follower.sync().await?.replica;
            let point = replica.end();
            hold.pin.version = point.version;
            let reader = Reader::new(Arc::clone(follower), replica).rewound(point).await?;
            let txn = Transaction::new(reader, None, Begin::default().read_only());
            Ok(Backup { hold, txn, rest: Scan::all() })
        };
        follower.context.with_timeout("starting the backup", start).await
    }

    /// The version that is being backed up. It holds every commit acknowledged before the backup began.
    pub fn point(&self) -> Point {
        self.txn.snapshot()
    }

    /// The next page of keys and values in order, or `None` at the end. A page may be empty. The call
    /// retries through a short failure of the repository.
    pub async fn next_page(&mut self) -> Result<Option<Entries>> {
        if self.rest.is_finished() {
            return Ok(None);
        }
        let (context, started) = (Arc::clone(&self.hold.context), Instant::now());
        loop {
            let page = async {
                self.hold.renew().await?;
                self.txn.scan_step(&mut self.rest).await.map(Some)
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
                page => return page,
            }
        }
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
