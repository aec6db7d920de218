//! The one thread that writes to an engine, and that opens the engine again after a failure.
//!
//! A single writer makes guards atomic. It also lets the writes that arrive during a sync share the
//! next sync.

use std::fs::File;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::RwLock;
use tokio::sync::mpsc::error::TryRecvError;
use tokio::sync::{mpsc, oneshot};

use super::state::{self, Changes};
use super::{Engine, Purpose};
use crate::{Error, Space, Write, Written};

/// A group takes no further write once it has this many bytes.
const GROUP_BYTES: usize = 4 << 20;
/// New commits are refused when the disk has less than this free, or less than a quarter of its size
/// if that is smaller. The rest is for commits under way, for garbage collection and for compaction.
const RESERVE_BYTES: u64 = 256 << 20;
const REOPEN_INTERVAL: Duration = Duration::from_secs(1);

pub(super) type Job = (Write, oneshot::Sender<Result<Written, Error>>);
/// The engine, or why it is closed.
pub(super) type Slot<E> = Arc<RwLock<Result<E, Error>>>;

pub(super) struct Writer<E> {
    pub(super) engine: Slot<E>,
    pub(super) jobs: mpsc::Receiver<Job>,
    pub(super) path: PathBuf,
    pub(super) purpose: Purpose,
}

impl<E: Engine> Writer<E> {
    /// Ends when the channel of jobs closes, and closes the engine. A read that its caller gave up
    /// on may still hold the slot.
    pub(super) fn run(mut self) {
        while let Some(first) = self.jobs.blocking_recv() {
            let written = catch_unwind(AssertUnwindSafe(|| self.write_group(first)));
            let written = written.unwrap_or_else(|_| Err(Error::uncertain("the engine panicked")));
            if let Err(failure) = written {
                self.recover(failure);
            }
        }
        *self.engine.write() = Err(Error::unavailable("the store is closed"));
    }

    fn write_group(&mut self, first: Job) -> Result<(), Error> {
        let (room, slot) = (self.room(), self.engine.read());
        let engine = slot.as_ref().map_err(Error::clone)?;
        let (mut changes, mut replies, mut bytes) = (Changes::new(), Vec::new(), 0);
        let (snapshot, mut next) = (engine.snapshot(), Some(first));
        while let Some((write, reply)) = next {
            bytes += write.bytes();
            let staged = match &room {
                Some(room) if starts_commit(&write) && room.free < room.reserve + bytes as u64 => {
                    Err(room.refusal())
                }
                _ => state::stage(&snapshot, &mut changes, write),
            };
            replies.push((reply, staged));
            next = if bytes < GROUP_BYTES { self.jobs.try_recv().ok() } else { None };
        }
        // Refusals also wait for the sync, because a refusal may depend on a change in this group.
        let synced = if changes.is_empty() { Ok(()) } else { engine.apply(changes) };
        for (reply, staged) in replies {
            let _ = reply.send(synced.clone().and(staged));
        }
        synced
    }

    /// After a failure, an engine takes no more writes until it is reopened. Until the disk has room
    /// and accepts writes, reads go on and writes are refused.
    fn recover(&mut self, mut failure: Error) {
        tracing::error!("the store cannot write, and will be opened again: {failure}");
        let mut last_attempt = Instant::now();
        loop {
            match self.jobs.try_recv() {
                Ok((_, reply)) => {
                    let _ = reply.send(Err(failure
                        .clone()
                        .with_no_effect()
                        .context("the store cannot write")));
                }
                Err(TryRecvError::Empty) => std::thread::sleep(Duration::from_millis(10)),
                Err(TryRecvError::Disconnected) => return,
            }
            if last_attempt.elapsed() < REOPEN_INTERVAL {
                continue;
            }
            if self.room().is_none_or(|room| room.free >= room.reserve / 2) && self.takes_writes() {
                match self.reopen() {
                    Ok(()) => return tracing::info!("the store is open again"),
                    Err(error) => failure = error,
                }
            }
            last_attempt = Instant::now();
        }
    }

    /// Tries a small synced write, since a disk with room may still be read-only or failing.
    fn takes_writes(&self) -> bool {
        let probe = self.path.join("write-probe");
        let written =
            std::fs::write(&probe, [1; 4096]).and_then(|()| File::open(&probe)?.sync_all());
        let _ = std::fs::remove_file(probe);
        written.is_ok()
    }

    fn reopen(&self) -> Result<(), Error> {
        metrics::counter!("ordino_repository_reopens_total").increment(1);
        let closed = Err(Error::unavailable("the store is being opened again after a failure"));
        let old = std::mem::replace(&mut *self.engine.write(), closed);
        let opened = catch_unwind(AssertUnwindSafe(|| {
            drop(old);
            E::open(&self.path, self.purpose)
        }));
        let opened = opened.unwrap_or_else(|_| Err(Error::unavailable("the engine panicked")));
        let mut slot = self.engine.write();
        *slot = opened.map_err(Error::of_reopening);
        slot.as_ref().map(drop).map_err(Error::clone)
    }

    /// `None` if the file system does not say.
    fn room(&self) -> Option<DiskSpace> {
        let disk = rustix::fs::statvfs(&self.path).ok().filter(|disk| disk.f_blocks > 0)?;
        let bytes = |blocks: u64| blocks.saturating_mul(disk.f_frsize);
        Some(DiskSpace {
            free: bytes(disk.f_bavail),
            reserve: RESERVE_BYTES.min(bytes(disk.f_blocks) / 4),
        })
    }
}

/// Disk space, in bytes.
struct DiskSpace {
    free: u64,
    reserve: u64,
}

impl DiskSpace {
    fn refusal(&self) -> Error {
        Error::unavailable(format_args!(
            "the disk is nearly full: {} MiB are free, and the store keeps {} MiB for its own work; \
             free some space",
            self.free >> 20,
            self.reserve >> 20
        ))
    }
}

/// Every commit begins by storing its write set. Only one other write changes that space alone: the
/// write with which a node tests whether it could commit.
fn starts_commit(write: &Write) -> bool {
    !write.changes.is_empty() && write.changes.keys().all(|key| key.space == Space::WriteSets)
}
