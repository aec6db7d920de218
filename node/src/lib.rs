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
//! On a shared store such as Redis, any number of nodes form a cluster around one sequencer: run
//! `ordino sequencer`, or host it in a node with [`Options::sequencer`]. A small cluster can do
//! without, with [`Ordering::Lock`].

mod backup;
mod begin;
mod cache;
mod commit;
mod contention;
mod error;
mod execute;
mod history;
mod indexer;
mod log;
mod meters;
mod nesting;
mod node;
mod options;
mod replica;
mod resolve;
mod restore;
mod retention;
mod retry;
mod shared;
mod status;
mod stored;
mod supervise;
mod transaction;
mod value;
mod watch;

pub use begin::{Begin, Isolation};
pub use bytes::Bytes;
pub use error::{Error, ErrorKind, Result};
pub use execute::{Execute, Executed};
pub use history::{History, Revision};
pub use node::Node;
pub use options::{Options, Ordering};
pub use ordino_repository as repository;
pub use ordino_sequencer::format::{CommitId, InvalidCommitId, Point, Stamp, Version};
pub use resolve::Outcome;
pub use transaction::{Scan, Transaction};
pub use value::Value;
pub use watch::{Change, Watch, Watcher};

/// The limits on one transaction. Going past one is an error of kind [`ErrorKind::Invalid`].
pub mod limits {
    pub use ordino_sequencer::format::limits::{
        EXECUTE_READ_BYTES, EXECUTE_READS, IDEMPOTENCY_KEY_BYTES, KEY_BYTES, READS, VALUE_BYTES,
        WRITE_BYTES, WRITES,
    };
}

/// For Ordino's own server, and for its tests, which shrink the bounds and simulate the world. Not a
/// public API.
#[doc(hidden)]
pub mod internals {
    pub use crate::backup::Backup;
    pub use crate::error::quoted;
    pub use crate::node::Parts;
    pub use crate::options::Tuning;
    pub use crate::restore::Restore;
    pub use crate::retention::describe_period;
    pub use crate::status::{Report, Status};
    pub use crate::transaction::ReadMode;

    /// Checks one write against the limits. `None` is a delete.
    pub fn check_write(key: &[u8], value: Option<&[u8]>) -> crate::Result<()> {
        crate::transaction::check_write(key, value)
    }
}
