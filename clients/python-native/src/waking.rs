//! How a task tells Python that a message has come, without calling into Python.

use std::io::{Read, Write};
use std::os::fd::{AsRawFd, RawFd};
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::task::{Wake, Waker};
use std::thread::{self, Thread};

use parking_lot::Mutex;
use pyo3::prelude::*;

use crate::runtime::{Forked, forks};

struct Unpark(Thread);

impl Wake for Unpark {
    fn wake(self: Arc<Self>) {
        self.0.unpark();
    }
}

/// A waker that unparks the current thread.
pub(crate) fn of_this_thread() -> Waker {
    Arc::new(Unpark(thread::current())).into()
}

/// Collects the numbers of the waits that can go on. Its file is readable while it holds any, so an event loop can
/// watch any number of waits through one file.
#[pyclass(frozen)]
pub(crate) struct Mailbox {
    reader: UnixStream,
    shared: Arc<Shared>,
    forks: u64,
}

struct Shared {
    writer: UnixStream,
    numbers: Mutex<Vec<u64>>,
}

#[pymethods]
impl Mailbox {
    #[new]
    fn new() -> PyResult<Self> {
        let (reader, writer) = UnixStream::pair()?;
        reader.set_nonblocking(true).and(writer.set_nonblocking(true))?;
        Ok(Self {
            reader,
            shared: Arc::new(Shared { writer, numbers: Mutex::default() }),
            forks: forks(),
        })
    }

    fn fileno(&self) -> RawFd {
        self.reader.as_raw_fd()
    }

    /// Empties the mailbox.
    fn take(&self) -> PyResult<Vec<u64>> {
        // The child of a fork shares the file, and would take its parent's wake-up.
        if self.forks != forks() {
            return Err(Forked::new_err(()));
        }
        // Read first. A number that arrives after the read then leaves the file readable.
        let _ = (&self.reader).read(&mut [0; 64]);
        Ok(std::mem::take(&mut self.shared.numbers.lock()))
    }
}

impl Mailbox {
    /// A waker that posts `number`.
    pub(crate) fn waker(&self, number: u64) -> Waker {
        Arc::new(Post(Arc::clone(&self.shared), number)).into()
    }
}

struct Post(Arc<Shared>, u64);

impl Wake for Post {
    fn wake(self: Arc<Self>) {
        let mut numbers = self.0.numbers.lock();
        numbers.push(self.1);
        if numbers.len() == 1 {
            // This fails only if the file is readable already, or the mailbox is gone.
            let _ = (&self.0.writer).write(&[0]);
        }
    }
}
