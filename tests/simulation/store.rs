//! A repository that is slow, fails before and after a write takes effect, and goes back in time.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use futures::FutureExt;
use ordino_repository::{Error, ErrorKind, Read, Repository, View, Write, Written, async_trait};
use ordino_sequencer::format::{Head, Index};
use parking_lot::Mutex;
use tokio::task::coop::unconstrained;

use crate::process::Process;
use crate::world::World;

/// Runs a call of the `memory:` store to completion. That store never waits, so the call takes no
/// simulated time.
fn at_once<T>(call: impl Future<Output = T>) -> T {
    unconstrained(call).now_or_never().unwrap()
}

pub struct Disk {
    world: Arc<World>,
    rows: Mutex<Arc<dyn Repository>>,
    /// Every write that has been applied. A rollback rebuilds the store from the start of this list.
    journal: Mutex<Vec<Write>>,
    pub down: AtomicBool,
}

impl Disk {
    pub fn new(world: &Arc<World>) -> Self {
        let rows = Mutex::new(at_once(ordino_tests::open("memory:")));
        Self {
            world: Arc::clone(world),
            rows,
            journal: Mutex::default(),
            down: AtomicBool::new(false),
        }
    }

    pub fn read(&self, read: Read) -> View {
        at_once(self.rows.lock().read(read)).unwrap()
    }

    fn write(&self, who: &str, write: Write) -> Written {
        let written = at_once(self.rows.lock().write(write.clone())).unwrap();
        self.world.event(
            who,
            ("writes", written == Written::Applied, write.changes.keys().collect::<Vec<_>>()),
        );
        if written == Written::Applied {
            self.world.model.lock().now = self.world.elapsed();
            self.world
                .model
                .lock()
                .observe(&write, |key| self.read(Read::default().get(key)).values.remove(0));
            self.journal.lock().push(write);
        } else if let Written::Refused(failed) = &written
            && write.changes.keys().any(Head::is_key)
            && failed.iter().map(|guard| &write.guards[*guard].key).eq([&Index::key()])
        {
            self.world.count("upgrade lost to the indexer");
        }
        written
    }

    /// Discards the most recent writes: a few, many, or all of them.
    pub fn roll_back(&self) {
        let mut journal = self.journal.lock();
        let lost = self.world.roll(1..self.world.pick(&[4, 30, 300, 3000]));
        let kept = journal.len().saturating_sub(lost as usize);
        self.world.event("the store", ("loses writes", journal.len() - kept));
        journal.truncate(kept);
        let rows = at_once(ordino_tests::open("memory:"));
        journal.iter().for_each(|write| {
            assert_eq!(at_once(rows.write(write.clone())).unwrap(), Written::Applied)
        });
        *self.rows.lock() = rows;
        let head = Head::find(&self.read(Head::search(Read::default()))).unwrap();
        self.world
            .model
            .lock()
            .rolled_back(head, |key| self.read(Read::default().get(key)).values.remove(0));
    }
}

/// One process's connection to the disk.
pub struct Connection {
    pub disk: Arc<Disk>,
    pub process: Process,
}

impl Connection {
    async fn reach(&self) -> Result<f64, Error> {
        let (world, odds) = (&self.disk.world, self.disk.world.fault_rates().store);
        self.process.maybe_panic();
        world.network_delay(odds).await;
        match self.disk.down.load(SeqCst) || world.chance(odds) {
            true => Err(Error::new(ErrorKind::Unavailable, "the store is down")),
            false => Ok(odds),
        }
    }
}

#[async_trait]
impl Repository for Connection {
    async fn read(&self, read: Read) -> Result<View, Error> {
        let odds = self.reach().await?;
        self.disk.world.event(&self.process.name, ("reads", &read.gets, read.scans.len()));
        let view = self.disk.read(read);
        self.disk.world.network_delay(odds).await;
        Ok(view)
    }

    async fn write(&self, write: Write) -> Result<Written, Error> {
        let (world, odds) = (&self.disk.world, self.reach().await?);
        let uncertain = Err(Error::new(ErrorKind::Uncertain, "no answer"));
        if world.chance(odds) {
            return uncertain;
        }
        // The write runs in a task outside the process, so a write that has been sent is applied
        // even if the process is killed.
        let (disk, name, late) =
            (Arc::clone(&self.disk), self.process.name.clone(), world.chance(odds));
        let landing = tokio::spawn(async move {
            disk.world.network_delay(if late { 1.0 } else { odds }).await;
            let written = disk.write(&name, write);
            if late && written == Written::Applied {
                disk.world.count("late write");
            }
            written
        });
        if late {
            return uncertain;
        }
        let written = landing.await.unwrap();
        world.network_delay(odds).await;
        if world.chance(odds) { uncertain } else { Ok(written) }
    }
}
