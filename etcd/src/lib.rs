//! etcd's v3 data model, as a layer over a node's transactions. `docs/etcd.md` describes it for users, and
//! `docs/architecture.md` explains the design. Use it through `ordino node --etcd-listen`: this crate has no public
//! API.
//!
//! The layer knows nothing of connections. The server gives it requests, each with a [`Caller`].

mod caller;
mod copy;
mod error;
mod keys;
mod kv;
mod leases;
mod locks;
mod past;
mod revisions;
mod store;
mod watch;

use std::sync::Arc;

use ordino_node::Node;

pub use self::caller::{Access, Caller, Resource, Share, Unrestricted};
pub use self::copy::copy;
pub use self::error::{Error, Result};
pub use self::revisions::skip_revisions;
pub use self::store::member_id;

/// The messages of etcd's API, with its clients and its server traits.
#[allow(missing_docs)]
pub mod proto {
    pub mod etcdserverpb {
        tonic::include_proto!("etcdserverpb");
    }
    pub mod mvccpb {
        tonic::include_proto!("mvccpb");
    }
    pub mod v3electionpb {
        tonic::include_proto!("v3electionpb");
    }
    pub mod v3lockpb {
        tonic::include_proto!("v3lockpb");
    }
    pub use self::etcdserverpb::*;
    pub use self::mvccpb::*;
    pub use self::v3electionpb::*;
    pub use self::v3lockpb::*;

    /// The encoded descriptors of all four packages.
    pub const FILE_DESCRIPTOR_SET: &[u8] = tonic::include_file_descriptor_set!("etcd");
}

/// The layer on one node. Clones share it.
#[derive(Clone)]
pub struct Etcd(Arc<Parts>);

struct Parts {
    store: store::Store,
    counts: kv::Counts,
    hub: watch::Hub,
}

impl Etcd {
    /// The calls work only while [`run`](Self::run) does.
    pub fn new(node: Node) -> Self {
        let (counts, hub) = Default::default();
        Self(Arc::new(Parts { store: store::Store::new(node), counts, hub }))
    }

    /// The node under the layer.
    pub fn node(&self) -> &Node {
        &self.0.store.node
    }

    /// Does the layer's background work. Never returns.
    pub async fn run(&self) {
        let Parts { store, hub, .. } = &*self.0;
        tokio::join!(store.skip_when_needed(), store.warm_the_cache(), hub.run(store));
    }

    /// The newest revision that this node knows of. It may lag other nodes.
    pub async fn known_revision(&self) -> Result<i64> {
        self.0.store.known_revision().await
    }

    /// The header of a response from this node.
    pub fn header(&self, revision: i64) -> Option<proto::ResponseHeader> {
        self.0.store.header(revision)
    }
}
