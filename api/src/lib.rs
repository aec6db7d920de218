//! Code that runs on an embedded node and on a client alike.
//!
//! `ordino_node::Node` and `ordino_client::Client` both implement [`Database`]. Both crates re-export this
//! crate as `common`. The client uses the other types here directly. A node has its own types of the same
//! names, and converts them to implement the traits.
//!
//! ```
//! use ordino_api::{Database, Result, Transaction};
//!
//! async fn visit(db: &impl Database) -> Result<u64> {
//!     db.transact(async |txn| {
//!         let visits = txn.get_json("visits").await?.unwrap_or(0) + 1;
//!         txn.put_json("visits", &visits)?;
//!         Ok(visits)
//!     })
//!     .await
//! }
//! ```

mod batching;
mod begin;
mod database;
mod entry;
mod error;
mod execute;
mod lease;
mod lock;
mod operation;
mod past;
mod point;
mod queue;
mod scan;
mod transaction;
pub mod tuple;
mod typed;

pub use begin::{Begin, Isolation};
pub use bytes::Bytes;
pub use database::{Database, History, Watcher};
pub use entry::{Entry, Page};
pub use error::{Error, ErrorKind, Result};
pub use execute::{Execute, Executed};
pub use lease::{Lease, LeaseId};
pub use lock::{Fence, Lock, LockOptions};
pub use operation::{AddOptions, Appended, Lasting};
pub use past::{Change, Outcome, Revision, Watch};
pub use point::{Point, Stamp, Version};
pub use queue::{Job, Queue};
pub use scan::Scan;
pub use transaction::Transaction;

/// For the node and the client. This module is not a public API, and neither are the crate's hidden fields.
#[doc(hidden)]
pub mod internals {
    pub use crate::batching::after_ready_tasks;
    pub use crate::begin::Freshness;
    pub use crate::execute::{Action, Test};
    pub use crate::operation::{Appends, Operation, owned};
    pub use crate::queue::DEFAULT_HOLD;
    pub use crate::transaction::Sealed;
    pub use crate::typed::{from_json, from_utf8, quoted, to_json};
}
