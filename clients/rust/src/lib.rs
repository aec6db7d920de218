//! Transactions on an Ordino cluster, over gRPC. The calls are those of the embedded `ordino-node`.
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
mod credentials;
mod error;
mod execute;
mod history;
mod identity;
mod nesting;
mod node;
mod options;
mod retry;
mod stream;
mod transaction;
mod typed;
mod watch;

pub use bytes::Bytes;
pub use client::{Client, Options, Outcome};
pub use credentials::{Identity, endpoint};
pub use error::{Error, ErrorKind, Result};
pub use execute::{Execute, Executed};
pub use history::{History, Revision};
pub use options::{Begin, Isolation, Point, Scan, Stamp, Version};
pub use transaction::Transaction;
pub use watch::{Change, Watch, Watcher};
