//! Ordino's gRPC API, generated from the `.proto` files beside this crate.
//!
//! Messages gain fields between releases: build them with `..Default::default()`. Services gain calls,
//! so the server traits are for Ordino itself to implement.

/// The public API, `ordino.v1`.
#[allow(missing_docs, clippy::doc_overindented_list_items)]
pub mod v1 {
    tonic::include_proto!("ordino.v1");

    /// The encoded descriptors of this package, for gRPC reflection.
    pub const FILE_DESCRIPTOR_SET: &[u8] = tonic::include_file_descriptor_set!("v1");
}

/// What `ordino store` serves. Not a public API.
#[doc(hidden)]
pub mod store {
    tonic::include_proto!("ordino.store.v1");

    pub const FILE_DESCRIPTOR_SET: &[u8] = tonic::include_file_descriptor_set!("store");
}

/// The header that names a cluster. `docs/api.md` says how clients use it.
pub const CLUSTER_HEADER: &str = "ordino-cluster";
