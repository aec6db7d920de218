//! Letting the tasks that are ready run first, so that one system call sends all their messages.

use std::pin::pin;
use std::task::Poll;

/// Runs `connection`, but goes to the back of the runtime's queue each time it is woken.
///
/// One batch of the log wakes many calls. Each of them wakes the task of its HTTP/2 connection, and Tokio runs a
/// task that has just been woken next. So every answer would get its own write to the socket.
pub async fn after_ready_tasks<F: Future>(connection: F) -> F::Output {
    let (mut connection, mut has_waited) = (pin!(connection), false);
    std::future::poll_fn(|context| {
        has_waited = !has_waited;
        if has_waited {
            context.waker().wake_by_ref();
            return Poll::Pending;
        }
        connection.as_mut().poll(context)
    })
    .await
}
