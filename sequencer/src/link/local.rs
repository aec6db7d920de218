//! A link with no sockets, for a node whose sequencer is in the same process and serves no other.

use std::io;
use std::sync::Arc;

use bytes::Bytes;
use futures::future::BoxFuture;
use futures::{StreamExt, sink, stream};
use parking_lot::Mutex;
use tokio::sync::mpsc;

use super::{Channel, Endpoint, Key, Keyring, Network};

/// Messages that may wait in each direction.
const QUEUED: usize = 1024;

struct Local {
    requests: mpsc::Sender<Bytes>,
    subscriber: Arc<Mutex<Option<mpsc::Sender<Bytes>>>>,
}

/// Creates both ends of an in-process link.
pub fn local() -> (Endpoint, Arc<dyn Network>) {
    let (requests, mut pushed) = mpsc::channel(QUEUED);
    let network = Local { requests, subscriber: Arc::default() };
    let publish = sink::unfold(Arc::clone(&network.subscriber), |subscriber, message| async {
        // Like PUB, it drops what the node has no room for.
        let _ = subscriber.lock().as_ref().map(|node| node.try_send(message));
        Ok(subscriber)
    });
    let incoming = stream::poll_fn(move |context| pushed.poll_recv(context)).boxed();
    let channel = Channel { incoming, outgoing: Box::pin(publish) };
    (
        Endpoint { address: "in-process".into(), channel, keyring: Keyring::default() },
        Arc::new(network),
    )
}

impl Network for Local {
    fn connect<'a>(&'a self, _: &'a str, _: Key) -> BoxFuture<'a, io::Result<Channel>> {
        let (subscriber, mut published) = mpsc::channel(QUEUED);
        *self.subscriber.lock() = Some(subscriber);
        let push = sink::unfold(self.requests.clone(), |requests, message| async {
            requests.send(message).await.map_err(io::Error::other)?;
            Ok(requests)
        });
        let incoming = stream::poll_fn(move |context| published.poll_recv(context)).boxed();
        Box::pin(async { Ok(Channel { incoming, outgoing: Box::pin(push) }) })
    }
}
