//! Questions about the past: what one key has held, and which version was the newest at some time.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use ordino_proto::v1::kv_client::KvClient;
use ordino_proto::v1::{self, HistoryRequest, VersionAtRequest};
use tonic::Streaming;

use crate::node::Node;
use crate::{Client, Error, Point, Result, Revision, Version};

/// The retained values of one key, newest first.
pub struct History {
    node: Arc<Node>,
    /// The stream of revisions, or the error that ended it. The error is kept so that later calls do not
    /// report a normal end.
    revisions: Result<Streaming<v1::Revision>>,
}

impl Client {
    /// The values of `key`, from its current value back to its value at the horizon.
    pub async fn history(&self, key: impl AsRef<[u8]>) -> Result<History> {
        let request = &HistoryRequest { key: Bytes::copy_from_slice(key.as_ref()), limit: 0 };
        self.on_any_node(|node| async move {
            let opened = KvClient::new(node.own_channel()).history(request.clone()).await;
            let revisions = Ok(opened.map_err(|status| node.error(&status))?.into_inner());
            Ok(History { node, revisions })
        })
        .await
    }

    /// The point that was the newest at `time`, to pass to [`Begin::at`](crate::Begin::at). Times are by
    /// the sequencer's clock, to the millisecond. A future time gives the current newest point.
    pub async fn version_at(&self, time: SystemTime) -> Result<Point> {
        let since_1970 = time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
        self.point_at(since_1970.as_millis().try_into().unwrap_or(u64::MAX)).await
    }

    pub(crate) async fn point_at(&self, time_ms: u64) -> Result<Point> {
        self.on_any_node(|node| async move {
            let found = node.kv().version_at(VersionAtRequest { time_ms }).await;
            let found = found.map_err(|status| node.error(&status))?.into_inner();
            Ok(Point::new(found.version, found.stamp))
        })
        .await
    }
}

impl History {
    /// The next older value, or `None` after the last.
    pub async fn next(&mut self) -> Result<Option<Revision>> {
        let message = self.revisions.as_mut().map_err(|error| Error::clone(error))?.message().await;
        let message = message.map_err(|status| self.node.error(&status));
        let message = message.inspect_err(|error| self.revisions = Err(error.clone()))?;
        Ok(message.map(|v1::Revision { version, value, time_ms }| {
            let time = time_ms
                .and_then(|ms| SystemTime::UNIX_EPOCH.checked_add(Duration::from_millis(ms)));
            Revision::new(Version(version), time, value)
        }))
    }
}

impl std::fmt::Debug for History {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("History").field("node", &self.node.address).finish_non_exhaustive()
    }
}
