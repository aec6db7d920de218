//! Runs a stream's reads of the store in tasks of their own.
//!
//! A stream stands still whenever its client does not read. A read must not stand still with the stream, because
//! other calls may be queued behind the read.

use futures::FutureExt;
use futures::future::BoxFuture;
use ordino_node::Node;
use tokio::sync::oneshot;

use crate::error::{Error, Result};

/// Dropping the returned future stops the task.
pub(super) fn in_a_task<T: Send + 'static>(
    node: &Node,
    work: impl Future<Output = Result<T>> + Send + 'static,
) -> BoxFuture<'static, Result<T>> {
    let (mut report, done) = oneshot::channel();
    node.host().spawn(Box::pin(async move {
        tokio::select! {
            biased;
            () = report.closed() => {}
            result = work => drop(report.send(result)),
        }
    }));
    done.map(|result| result.unwrap_or(Err(Error::Stopped))).boxed()
}
