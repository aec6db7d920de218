//! The settings and resources that a node gets when it opens. All parts of the node share them, and no part
//! changes them.

use std::sync::Arc;

use ordino_repository::Repository;
use ordino_sequencer::LeaseLength;
use ordino_sequencer::host::Host;
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;

use crate::error::{ErrorKind, Result};
use crate::meters::Meters;
use crate::options::{Options, Tuning};

pub(crate) struct Context {
    pub(crate) repository: Arc<dyn Repository>,
    pub(crate) host: Arc<dyn Host>,
    pub(crate) options: Options,
    pub(crate) tuning: Tuning,
    /// No other process can reach the repository, so this node hears of every commit first.
    pub(crate) alone: bool,
    pub(crate) lease: LeaseLength,
    pub(crate) meters: Meters,
    /// Cancelled when the node closes.
    pub(crate) closed: CancellationToken,
}

impl Context {
    /// Runs `work` within the node's timeout. `what` completes "timed out ...".
    pub(crate) async fn with_timeout<T>(
        &self,
        what: &str,
        work: impl Future<Output = Result<T>>,
    ) -> Result<T> {
        let limit = self.options.timeout;
        tokio::select! {
            biased;
            () = self.closed.cancelled() => Err(ErrorKind::Unavailable.because("the node is closed")),
            done = timeout(limit, work) => done.unwrap_or_else(|_| {
                Err(ErrorKind::Unavailable.because(format_args!("timed out {what} after {limit:?}")))
            }),
        }
    }
}
