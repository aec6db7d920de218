//! A background task that panics is reported and started again. It never just goes missing.

use std::panic::AssertUnwindSafe;
use std::time::Duration;

use futures::FutureExt;

/// The pause before a task restarts, so that a task that panics at once does not spin.
const RESTART_PAUSE: Duration = Duration::from_millis(500);

/// Runs `task`. If the task panics, this logs the panic, pauses, and returns `true`. The caller should then
/// restart the task.
pub async fn panics(name: &'static str, task: impl Future<Output = ()>) -> bool {
    panics_with_cleanup(name, task, || {}).await
}

/// Like [`panics`]. `clean_up` runs before the pause, to discard what the task may have left half done.
pub async fn panics_with_cleanup(
    name: &'static str,
    task: impl Future<Output = ()>,
    clean_up: impl FnOnce(),
) -> bool {
    metrics::describe_counter!(
        "ordino_task_panics_total",
        "Background tasks that had to start again"
    );
    let panics = metrics::counter!("ordino_task_panics_total", "task" => name);
    let Err(panic) = AssertUnwindSafe(task).catch_unwind().await else { return false };
    let message = panic.downcast_ref::<String>().map(String::as_str);
    let message = message.or(panic.downcast_ref::<&str>().copied()).unwrap_or("no message");
    tracing::error!(
        "the {name} task panicked, and will start again; please report this bug: {message}"
    );
    panics.increment(1);
    clean_up();
    tokio::time::sleep(RESTART_PAUSE).await;
    true
}
