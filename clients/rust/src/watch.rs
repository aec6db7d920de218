//! Following the commits to a range of keys, on whichever node is up.

use std::mem;
use std::sync::Arc;

use bytes::Bytes;
use ordino_proto::v1::kv_client::KvClient;
use ordino_proto::v1::{WatchRequest, WatchResponse};
use tokio::task::JoinSet;
use tonic::Streaming;

use crate::node::Node;
use crate::retry::Patience;
use crate::{Client, ErrorKind, Point, Result, Version};

/// Which keys to watch, and from when. The default is from now.
#[derive(Clone, Debug)]
pub struct Watch(WatchRequest);

impl Watch {
    /// Every key.
    pub fn all() -> Self {
        Self::prefix("")
    }

    /// The keys that start with `prefix`.
    pub fn prefix(prefix: impl AsRef<[u8]>) -> Self {
        Self(WatchRequest { prefix: Bytes::copy_from_slice(prefix.as_ref()), ..Default::default() })
    }

    /// Starts with the first commit after `point`: that of the last [`Change`] seen, or of a snapshot.
    pub fn after(self, point: Point) -> Self {
        Self(WatchRequest { stamp: Some(point.stamp.0), ..self.after_version(point.version).0 })
    }

    /// Like [`after`](Self::after), with no check that the repository has not been restored since.
    pub fn after_version(self, version: Version) -> Self {
        Self(WatchRequest { after_version: Some(version.0), stamp: None, ..self.0 })
    }
}

/// What one transaction wrote to the watched keys.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Change {
    /// Where to resume from, once this has been dealt with.
    pub point: Point,
    /// In order of their keys. `None` is a delete. With no writes, this is a progress mark.
    pub writes: Vec<(Bytes, Option<Bytes>)>,
}

/// Commits, in order, each once. If its node fails, it resumes on another.
pub struct Watcher {
    client: Client,
    /// What is left to watch.
    rest: Watch,
    feed: Option<Feed>,
    /// The search for another node. It is a task, so that it goes on if a wait is dropped.
    reopening: JoinSet<Result<Feed>>,
    /// The progress mark that the first node began with.
    first: Option<Change>,
}

/// The watch, on one node.
struct Feed {
    node: Arc<Node>,
    messages: Streaming<WatchResponse>,
    /// The start of a commit that spans several messages.
    gathered: Vec<(Bytes, Option<Bytes>)>,
}

impl Client {
    /// Follows the commits of the whole cluster. A start that is no longer retained is
    /// [`ErrorKind::OutOfRange`], with an [`oldest_version`](crate::Error::oldest_version).
    pub async fn watch(&self, watch: Watch) -> Result<Watcher> {
        let (feed, mark) = self.on_any_node(|node| open(node, &watch)).await?;
        let rest = watch.after(mark.point);
        Ok(Watcher {
            client: self.clone(),
            rest,
            feed: Some(feed),
            reopening: JoinSet::new(),
            first: Some(mark),
        })
    }
}

impl Watcher {
    /// Waits for the next commit to the watched keys. At the start, and after each second with none, it
    /// gives a progress mark instead.
    ///
    /// If it fails, or its future is dropped, nothing is lost, and it can be called again.
    pub async fn next(&mut self) -> Result<Change> {
        if let Some(mark) = self.first.take() {
            return Ok(mark);
        }
        let mut patience = Patience::new(&self.client);
        loop {
            match self.receive().await {
                Ok(change) => {
                    self.rest = self.rest.clone().after(change.point);
                    return Ok(change);
                }
                Err(error) => {
                    self.feed = None;
                    patience.bear(error).await?;
                }
            }
        }
    }

    async fn receive(&mut self) -> Result<Change> {
        if let Some(feed) = &mut self.feed {
            return feed.next().await;
        }
        if self.reopening.is_empty() {
            let (client, rest) = (self.client.clone(), self.rest.clone());
            // Its first mark is only the cursor again, and no sign that the watch works.
            self.reopening
                .spawn(async move { Ok(client.on_any_node(|node| open(node, &rest)).await?.0) });
        }
        let reopened = self.reopening.join_next().await.and_then(Result::ok);
        let stopped = || ErrorKind::Unavailable.because("the runtime is shutting down");
        self.feed.insert(reopened.ok_or_else(stopped)??).next().await
    }
}

impl Feed {
    async fn next(&mut self) -> Result<Change> {
        let Self { node, messages, gathered } = self;
        loop {
            let message = messages.message().await.map_err(|status| node.error(&status))?;
            let Some(WatchResponse { version, writes, more, stamp }) = message else {
                let why = format!("{} closed the stream", node.address);
                return Err(node.blame(ErrorKind::Unavailable.because(why)));
            };
            gathered.extend(writes.into_iter().map(|write| (write.key, write.value)));
            if !more {
                return Ok(Change {
                    point: Point::new(version, stamp),
                    writes: mem::take(gathered),
                });
            }
        }
    }
}

/// Also returns the mark that it starts with.
async fn open(node: Arc<Node>, watch: &Watch) -> Result<(Feed, Change)> {
    let opened = KvClient::new(node.own_channel()).watch(watch.0.clone()).await;
    let messages = opened.map_err(|status| node.error(&status))?.into_inner();
    let mut feed = Feed { node, messages, gathered: Vec::new() };
    feed.next().await.map(|mark| (feed, mark))
}

impl std::fmt::Debug for Watcher {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Watcher").field("rest", &self.rest).finish_non_exhaustive()
    }
}
