//! The task that frees memory and sets gauges, so that no transaction has to.

use std::sync::Arc;
use std::time::Duration;

use crate::context::Context;
use crate::maintenance::health::Health;

const TIDY_INTERVAL: Duration = Duration::from_millis(100);

pub(crate) async fn keep_tidy(health: Arc<Health>) {
    let follower = &health.committer.follower;
    let Context { tuning, meters, .. } = &*follower.context;
    loop {
        tokio::time::sleep(TIDY_INTERVAL).await;
        let replica = follower.replica.load_full();
        replica.tidy(tuning.validation_bytes);
        meters.version.set(replica.end().version.0 as f64);
        meters.checkpoint.set(replica.checkpoint().0 as f64);
        meters.backlog.set(replica.backlog() as f64);
        meters.cache_bytes.set(replica.cache.bytes() as f64);
        meters.format.set(replica.format().0);
        meters.ready.set(u8::from(health.is_ready()));
    }
}
