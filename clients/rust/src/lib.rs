//! Transactions on an Ordino cluster, over gRPC. The calls are those of the embedded `ordino-node`.
//! To write one function for both, use the traits in [`common`].
//!
//! ```no_run
//! # async fn run() -> Result<(), ordino_client::Error> {
//! let client = ordino_client::Client::connect(["127.0.0.1:7400", "127.0.0.1:7401"]).await?;
//! client
//!     .transact(async |txn| {
//!         let greeting = txn.get("greeting").await?;
//!         txn.put("greeting", greeting.unwrap_or("hello".into()))
//!     })
//!     .await
//! # }
//! ```
//!
//! The begin travels with the first read, and the writes with the commit, so that takes two round trips.

mod admin;
mod client;
mod cluster_name;
mod coordination;
mod credentials;
mod error;
mod execute;
mod history;
mod nesting;
mod node;
mod ranges;
mod requests;
mod retry;
mod stream;
mod traits;
mod transaction;
mod typed;
mod watch;

pub use client::{Client, Options};
pub use credentials::{Identity, endpoint};
pub use history::History;
pub use node::monitored_endpoint;
pub use ordino_api::{
    self as common, AddOptions, Appended, Begin, Bytes, Change, Entry, Error, ErrorKind, Execute,
    Executed, Fence, Isolation, Job, Lasting, Lease, LeaseId, Lock, LockOptions, Outcome, Page,
    Point, Queue, Result, Revision, Scan, Stamp, Version, Watch, tuple,
};
pub use transaction::Transaction;
pub use watch::Watcher;
