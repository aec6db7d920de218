//! Ordino as a library: strictly serializable transactions over a store you already run, with
//! reads served from this process's memory.
//!
//! ```
//! use ordino_node::Node;
//!
//! # #[tokio::main]
//! # async fn main() -> Result<(), ordino_node::Error> {
//! let node = Node::open("memory:").await?;
//! node.transact(async |txn| {
//!     let greeting = txn.get("greeting").await?;
//!     txn.put("greeting", greeting.unwrap_or("hello".into()))
//! })
//! .await?;
//! # Ok(())
//! # }
//! ```
//!
//! On a shared store such as Redis, any number of nodes form a cluster around one sequencer. Run
//! `ordino sequencer`, or host the sequencer in a node with [`Options::sequencer`]. A small cluster needs no
//! sequencer if it uses [`Ordering::Lock`].

mod api;
mod commit;
mod contended_keys;
mod context;
mod error;
mod keys;
mod maintenance;
mod meters;
mod options;
mod replica;
mod store;
mod transaction;
mod value;

pub use api::execute::{Execute, Executed};
pub use api::history::{History, Revision};
pub use api::node::Node;
pub use api::resolve::Outcome;
pub use api::watch::{Change, Watch, Watcher};
pub use bytes::Bytes;
pub use error::{Error, ErrorKind, Result};
pub use maintenance::upgrade::Upgraded;
pub use options::{Options, Ordering};
pub use ordino_api::{
    self as common, AddOptions, Appended, Entry, Fence, Job, Lasting, Lease, LeaseId, Lock,
    LockOptions, Page, Queue, tuple,
};
pub use ordino_format::{CommitId, InvalidCommitId, Point, Stamp, Version};
pub use ordino_repository as repository;
pub use transaction::Transaction;
pub use transaction::options::{Begin, Isolation};
pub use transaction::scan::Scan;
pub use value::Value;

/// The limits on one transaction. Going past one is an error of kind [`ErrorKind::Invalid`].
pub mod limits {
    pub use ordino_format::limits::{
        EXECUTE_READ_BYTES, EXECUTE_READS, IDEMPOTENCY_KEY_BYTES, KEY_BYTES, NAME_BYTES, READS,
        VALUE_BYTES, WRITE_BYTES, WRITES,
    };
}

/// For Ordino's own server and tests. The tests shrink the internal limits and simulate the node's
/// environment. Not a public API.
#[doc(hidden)]
pub mod internals {
    pub use crate::api::execute::ExecuteOptions;
    pub use crate::api::node::Parts;
    pub use crate::maintenance::backup::Backup;
    pub use crate::maintenance::restore::Restore;
    pub use crate::maintenance::retention::describe_period;
    pub use crate::maintenance::status::{NodeView, OldestTransactions, Status};
    pub use crate::options::Tuning;
    pub use crate::replica::Lineage;
    pub use crate::transaction::early_id::EarlyId;
    pub use crate::transaction::get::ReadMode;
    pub use ordino_api::internals::quoted;

    /// Checks one write against the limits. `None` is a delete.
    pub fn check_write(key: &[u8], value: Option<&[u8]>) -> crate::Result<()> {
        crate::keys::check_write(key, value)
    }
}
