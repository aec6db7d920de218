//! One call, as Python sees it: messages to send, and messages to wait for.

use std::sync::{Arc, OnceLock};
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use pyo3::exceptions::PyException;
use pyo3::prelude::*;
use pyo3::types::{PyBool, PyBytes, PyString};
use tokio::sync::mpsc;
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;
use tonic::Status;

use crate::direct::Direct;
use crate::runtime::Owned;
use crate::waking::{self, Mailbox};

pyo3::create_exception!(ordino_native, Failure, PyException, "A call has ended in an error.");

/// How often a thread that waits lets Python handle signals, such as Ctrl-C.
const SIGNAL_CHECK: Duration = Duration::from_millis(50);
/// How many answers a `Transact` stream holds. Python never has this many calls unanswered.
pub(crate) const UNANSWERED: usize = 512;

/// Where a call puts its answers. The call has ended once every clone is dropped.
#[derive(Clone)]
pub(crate) struct Answers {
    pub(crate) messages: mpsc::Sender<Result<Bytes, Status>>,
    /// The cluster that the node has named.
    pub(crate) cluster: Arc<OnceLock<String>>,
}

/// Where the messages that Python sends go.
pub(crate) enum Requests {
    /// The call has one request, which it was started with.
    None,
    Queue(mpsc::UnboundedSender<Bytes>),
    Direct(Arc<Direct>),
}

pub(crate) struct Call {
    pub(crate) requests: Requests,
    pub(crate) cancelled: CancellationToken,
    messages: Mutex<mpsc::Receiver<Result<Bytes, Status>>>,
    cluster: Arc<OnceLock<String>>,
}

impl Call {
    /// A call that holds up to `capacity` answers, and is cancelled with `connection`.
    pub(crate) fn new(connection: &CancellationToken, capacity: usize) -> (Self, Answers) {
        let ((sender, receiver), cluster) = (mpsc::channel(capacity), Arc::default());
        let answers = Answers { messages: sender, cluster: Arc::clone(&cluster) };
        let (cancelled, messages) = (connection.child_token(), Mutex::new(receiver));
        (Self { requests: Requests::None, cancelled, messages, cluster }, answers)
    }

    /// Starts a call whose answers come from `work`, which runs in a task of its own.
    pub(crate) fn spawn<F: Future<Output = Result<(), Status>> + Send + 'static>(
        connection: &CancellationToken,
        capacity: usize,
        work: impl FnOnce(Answers) -> F,
    ) -> Self {
        let (call, answers) = Self::new(connection, capacity);
        let work = work(answers.clone());
        tokio::spawn(call.cancelled.clone().run_until_cancelled_owned(async move {
            if let Err(status) = work.await {
                let _ = answers.messages.send(Err(status)).await;
            }
        }));
        call
    }

    fn poll(&self, waker: &Waker) -> Poll<Result<Option<Bytes>, Status>> {
        let message = self.messages.lock().poll_recv(&mut Context::from_waker(waker));
        match message {
            _ if self.cancelled.is_cancelled() => {
                Poll::Ready(Err(Status::cancelled("the call was cancelled")))
            }
            message => message.map(Option::transpose),
        }
    }

    fn cancel(&self) {
        self.cancelled.cancel();
        if let Requests::Direct(direct) = &self.requests {
            direct.end();
        }
    }
}

impl Drop for Call {
    fn drop(&mut self) {
        self.cancel();
    }
}

/// A call. Only one thread or task at a time may wait for its messages.
#[pyclass(frozen)]
pub(crate) struct Stream(pub(crate) Owned<Call>);

#[pymethods]
impl Stream {
    /// Sends a request. A failure shows in the wait for the answer.
    fn send(&self, message: &[u8]) -> PyResult<()> {
        match &self.0.enter()? {
            (_, Call { requests: Requests::None, .. }) => {}
            (_, Call { requests: Requests::Queue(queue), .. }) => {
                let _ = queue.send(Bytes::copy_from_slice(message));
            }
            (_entered, Call { requests: Requests::Direct(direct), cancelled, .. }) => {
                direct.send(Bytes::copy_from_slice(message), cancelled);
            }
        }
        Ok(())
    }

    /// The next message, or `None` at the end. The thread waits without the GIL, and a signal can interrupt it.
    fn wait<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyAny>> {
        let waker = waking::of_this_thread();
        loop {
            let (entered, call) = self.0.enter()?;
            let message = match (call.poll(&waker), self.0.runtime_to_drive()) {
                (Poll::Ready(message), _) => Some(message),
                (Poll::Pending, Some(runtime)) => {
                    let next = std::future::poll_fn(|context| call.poll(context.waker()));
                    py.detach(|| runtime.block_on(timeout(SIGNAL_CHECK, next)).ok())
                }
                (Poll::Pending, None) => {
                    py.detach(|| std::thread::park_timeout(SIGNAL_CHECK));
                    None
                }
            };
            // A signal's handler may use the client itself.
            drop(entered);
            match message {
                Some(message) => return to_python(py, message),
                None => py.check_signals()?,
            }
        }
    }

    /// Writes what has been sent, for a caller that will not wait for the answer.
    fn flush(&self) {
        if let Some(runtime) = self.0.runtime_to_drive().filter(|_| self.0.enter().is_ok()) {
            runtime.block_on(tokio::task::yield_now());
        }
    }

    /// Like `wait`, but returns `False` if there is no message yet. `number` is then posted to `mailbox` later.
    fn poll<'py>(
        &self,
        py: Python<'py>,
        mailbox: &Mailbox,
        number: u64,
    ) -> PyResult<Bound<'py, PyAny>> {
        match self.0.enter()?.1.poll(&mailbox.waker(number)) {
            Poll::Ready(message) => to_python(py, message),
            Poll::Pending => Ok(not_yet(py)),
        }
    }

    /// Makes a get in the open transaction of an embedded node. Returns `False` if the get needs a real call.
    fn cached<'py>(&self, key: &Bound<'py, PyAny>) -> PyResult<Bound<'py, PyAny>> {
        let bytes = match key.cast::<PyString>() {
            Ok(text) => text.to_str().ok().map(str::as_bytes),
            Err(_) => key.cast::<PyBytes>().ok().map(|bytes| bytes.as_bytes()),
        };
        let found = match (bytes, self.0.enter()) {
            (Some(key), Ok((_entered, Call { requests: Requests::Direct(direct), .. }))) => {
                direct.cached(key)
            }
            _ => None,
        };
        found.map_or(Ok(not_yet(key.py())), |value| to_python(key.py(), Ok(value)))
    }

    /// The cluster that the node has named. Call it once a message has come.
    fn cluster(&self) -> PyResult<Option<String>> {
        Ok(self.0.enter()?.1.cluster.get().cloned())
    }

    /// Ends the call, and any wait for it.
    fn cancel(&self) {
        if let Ok((_entered, call)) = self.0.enter() {
            call.cancel();
        }
        self.flush();
    }
}

fn not_yet(py: Python<'_>) -> Bound<'_, PyAny> {
    PyBool::new(py, false).to_owned().into_any()
}

fn to_python(
    py: Python<'_>,
    message: Result<Option<impl AsRef<[u8]>>, Status>,
) -> PyResult<Bound<'_, PyAny>> {
    match message {
        Ok(Some(bytes)) => Ok(PyBytes::new(py, bytes.as_ref()).into_any()),
        Ok(None) => Ok(py.None().into_bound(py)),
        Err(status) => Err(failure(&status)),
    }
}

pub(crate) fn failure(status: &Status) -> PyErr {
    // The last cause says why a connection failed.
    let causes = std::iter::successors(std::error::Error::source(status), |cause| cause.source());
    let message = match causes.last().map(ToString::to_string) {
        Some(cause) if !status.message().contains(&cause) => {
            format!("{}: {cause}", status.message())
        }
        _ => status.message().into(),
    };
    Failure::new_err((i32::from(status.code()), message, status.details().to_vec()))
}
