//! The messages of the link.

use bytes::Bytes;
use ordino_format::{Batch, Cluster, Point};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

/// From a node to the sequencer.
#[derive(Debug, Serialize, Deserialize)]
pub enum Pushed {
    /// Encoded records, to be appended.
    Records(Vec<Bytes>),
    /// Asks for a pong. ZeroMQ does not say when a socket has stopped delivering.
    Ping(u64),
}

/// From the sequencer to every node.
#[derive(Debug, Serialize, Deserialize)]
pub enum Published {
    /// This has been appended.
    Batch(Batch),
    /// The log's last point. A node can tell from it that it missed the latest batch.
    Heartbeat(Point),
    /// The answer to a ping.
    Pong(u64),
}

/// Tags messages with the cluster's id. A connection may outlive its cluster, if the store is emptied.
#[derive(Clone)]
pub struct Envelope([u8; 16]);

impl Envelope {
    /// The envelope of `cluster`.
    pub fn new(cluster: &Cluster) -> Self {
        Self(cluster.id)
    }

    /// The bytes to send.
    pub fn encode(&self, message: &impl Serialize) -> Bytes {
        ordino_format::encode(message, self.0.to_vec()).into()
    }

    /// The message, unless it is malformed or another cluster's.
    pub fn decode<M: DeserializeOwned>(&self, bytes: &[u8]) -> Option<M> {
        ordino_format::decode(bytes.strip_prefix(&self.0)?)
    }
}
