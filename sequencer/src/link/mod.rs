//! How nodes and a sequencer talk. Messages may be lost, late or repeated: the log is the truth.

mod client;
mod dial;
mod local;
mod lock;
mod message;
mod private_socket;
mod proxy;
mod queue;
mod seal;
mod zmq;
mod zmtp;

use std::io;
use std::pin::Pin;

use bytes::Bytes;
use futures::Sink;
use futures::future::BoxFuture;
use futures::stream::BoxStream;

pub use self::client::{Link, Listener};
pub use self::dial::ZeroMq;
pub use self::local::local;
pub use self::message::{Envelope, Published, Pushed};
pub use self::queue::Queue;
pub use self::seal::{Key, Keyring, Port, Sealed};
pub use self::zmq::listen;
pub use self::zmtp::passes_the_proxy;

/// One end of the link. A sequencer's end hears every node, and speaks to all of them at once.
pub struct Channel {
    /// Ends when the channel is known to be broken. An empty message means that a long message is still
    /// arriving.
    pub incoming: BoxStream<'static, Bytes>,
    /// Success does not mean delivery.
    pub outgoing: Pin<Box<dyn Sink<Bytes, Error = io::Error> + Send>>,
}

/// A sequencer's end, and the address at which nodes reach it.
pub struct Endpoint {
    /// The address that nodes connect to.
    pub address: String,
    /// The sequencer's end of the link.
    pub channel: Channel,
    /// Takes the key that nodes must hold.
    pub keyring: Keyring,
}

/// Connects a node to sequencers.
pub trait Network: Send + Sync + 'static {
    /// Opens a channel to the sequencer at `address`, which must hold `key` too.
    fn connect<'a>(&'a self, address: &'a str, key: Key) -> BoxFuture<'a, io::Result<Channel>>;

    /// Like [`connect`](Self::connect), for a standby. The channel need not carry what the sequencer publishes.
    fn connect_without_subscribing<'a>(
        &'a self,
        address: &'a str,
        key: Key,
    ) -> BoxFuture<'a, io::Result<Channel>> {
        self.connect(address, key)
    }
}
