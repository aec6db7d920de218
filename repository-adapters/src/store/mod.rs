//! `store://` and `stores://`: an embedded store, shared over gRPC by `ordino store`.

mod client;
mod service;
mod target;
mod wire;

pub(crate) use client::StoreClient;
pub use service::store_service;

use crate::Write;

/// The largest message in either direction: the largest write's values, plus the same size for its
/// keys.
pub const MESSAGE_BYTES: usize = 2 * Write::MAX_BYTES;
