//! The Tokio runtimes of this process, and the values that belong to them.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;
use pyo3::exceptions::PyException;
use pyo3::prelude::*;
use tokio::runtime::{Builder, EnterGuard, Runtime, RuntimeFlavor};

pyo3::create_exception!(ordino_native, Forked, PyException, "The object was made before a fork.");

/// How often blocking connections are served while no caller waits. They must answer pings, and close dropped calls.
const UPKEEP_PAUSE: Duration = Duration::from_millis(200);

/// How many forks lie between the first process and this one.
static FORKS: AtomicU64 = AtomicU64::new(0);

/// Runs in the child of each fork.
#[pyfunction]
pub(crate) fn note_fork() -> PyResult<()> {
    FORKS.fetch_add(1, Relaxed);
    // The child has a copy of this thread's generator, and would make the same commit UUIDs as its parent.
    rand::rng().reseed().map_err(|why| PyException::new_err(why.to_string()))
}

/// A number that changes in the child of a fork.
pub(crate) fn forks() -> u64 {
    FORKS.load(Relaxed)
}

#[derive(Clone, Copy)]
pub(crate) enum Purpose {
    /// Connections whose callers block. Each caller does the I/O itself while it waits, which saves two changes of
    /// thread for each round trip.
    BlockingConnections,
    /// Connections whose callers wait in an event loop. They get one thread, because a second would only add
    /// wake-ups.
    Connections,
    Nodes,
}

impl Purpose {
    fn start_runtime(self) -> std::io::Result<&'static Runtime> {
        let mut builder = match self {
            Self::BlockingConnections => Builder::new_current_thread(),
            _ => Builder::new_multi_thread(),
        };
        if let Self::Connections = self {
            builder.worker_threads(1);
        }
        let runtime = &*Box::leak(Box::new(builder.thread_name("ordino").enable_all().build()?));
        if let Self::BlockingConnections = self {
            std::thread::Builder::new().name("ordino".into()).spawn(|| {
                loop {
                    std::thread::sleep(UPKEEP_PAUSE);
                    runtime.block_on(async { tokio::time::sleep(Duration::from_millis(1)).await });
                }
            })?;
        }
        Ok(runtime)
    }
}

/// A value that may be used only in the process that made it, and with that process's runtime entered.
pub(crate) struct Owned<T> {
    runtime: &'static Runtime,
    forks: u64,
    /// `None` only during the drop.
    value: Option<T>,
}

impl<T> Owned<T> {
    pub(crate) fn new(purpose: Purpose, make: impl FnOnce() -> PyResult<T>) -> PyResult<Self> {
        // Only a thread that has the GIL takes this lock, so it is free at a fork. A runtime is never dropped.
        static RUNTIMES: Mutex<[Option<(u64, &Runtime)>; 3]> = Mutex::new([None; 3]);
        let forks = forks();
        let runtime = match &mut RUNTIMES.lock()[purpose as usize] {
            Some((made_after, runtime)) if *made_after == forks => *runtime,
            place => place.insert((forks, purpose.start_runtime()?)).1,
        };
        let _entered = runtime.enter();
        Ok(Self { runtime, forks, value: Some(make()?) })
    }

    /// Makes another value that belongs to the same runtime.
    pub(crate) fn derive<U>(&self, make: impl FnOnce(&T) -> PyResult<U>) -> PyResult<Owned<U>> {
        let (_entered, value) = self.enter()?;
        Ok(Owned { runtime: self.runtime, forks: self.forks, value: Some(make(value)?) })
    }

    /// The runtime, if it has no threads of its own.
    pub(crate) fn runtime_to_drive(&self) -> Option<&'static Runtime> {
        Some(self.runtime).filter(|it| it.handle().runtime_flavor() == RuntimeFlavor::CurrentThread)
    }

    pub(crate) fn enter(&self) -> PyResult<(EnterGuard<'static>, &T)> {
        let value = self.value.as_ref().filter(|_| self.forks == forks());
        let value = value.ok_or_else(|| Forked::new_err(()))?;
        Ok((self.runtime.enter(), value))
    }
}

impl<T> Drop for Owned<T> {
    fn drop(&mut self) {
        if self.forks == forks() {
            let _entered = self.runtime.enter();
            self.value = None;
        } else {
            // Its locks may be held by threads that the child lacks, and its sockets are still the parent's.
            std::mem::forget(self.value.take());
        }
    }
}
