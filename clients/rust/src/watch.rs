//! Following the commits to a range of keys, on whichever node is up.

use std::mem;
use std::sync::Arc;

use bytes::Bytes;
use ordino_proto::v1::WatchResponse;
use ordino_proto::v1::kv_client::KvClient;
use tokio::task::JoinSet;
use tonic::Streaming;

use crate::node::Node;
use crate::retry::Backoff;
use crate::{Change, Client, ErrorKind, Point, Result, Watch, requests};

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
    /// The previous values of that commit so far. `None` if they were not asked for.
    previous: Option<Vec<Option<Bytes>>>,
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
        let mut backoff = Backoff::new(&self.client);
        loop {
            match self.receive().await {
                Ok(change) => {
                    self.rest = self.rest.clone().after(change.point);
                    return Ok(change);
                }
                Err(error) => {
                    self.feed = None;
                    backoff.wait(error).await?;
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
            // Discard the first progress mark. It only repeats the cursor, and does not show that the watch
            // works.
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
        let Self { node, messages, gathered, previous } = self;
        loop {
            let message = messages.message().await.map_err(|status| node.error(&status))?;
            let Some(WatchResponse { version, writes, more, stamp, previous: replaced }) = message
            else {
                let why = format!("{} closed the stream", node.address);
                return Err(node.note_failure(ErrorKind::Unavailable.because(why)));
            };
            gathered.extend(writes.into_iter().map(|write| (write.key, write.value)));
            if let Some(previous) = previous {
                previous.extend(replaced.into_iter().map(|it| it.value));
                if !more && previous.len() != gathered.len() {
                    let why = format_args!(
                        "{} runs a release that does not send previous values",
                        node.address
                    );
                    return Err(ErrorKind::Misconfigured.because(why));
                }
            }
            if !more {
                let previous = previous.as_mut().map(mem::take).unwrap_or_default();
                return Ok(Change::new(Point::new(version, stamp), mem::take(gathered), previous));
            }
        }
    }
}

/// Opens the watch on `node`. Returns the feed and its first progress mark.
async fn open(node: Arc<Node>, watch: &Watch) -> Result<(Feed, Change)> {
    let opened = KvClient::new(node.own_channel()).watch(requests::watch(watch)).await;
    let messages = opened.map_err(|status| node.error(&status))?.into_inner();
    let mut feed = Feed {
        node,
        messages,
        gathered: Vec::new(),
        previous: watch.wants_previous.then(Vec::new),
    };
    feed.next().await.map(|mark| (feed, mark))
}

impl std::fmt::Debug for Watcher {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Watcher").field("rest", &self.rest).finish_non_exhaustive()
    }
}
