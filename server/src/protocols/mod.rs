//! The protocols that Ordino serves.

#[cfg(feature = "etcd")]
pub(crate) mod etcd;
pub(crate) mod grpc;
pub(crate) mod http;
pub(crate) mod monitoring;
pub(crate) mod ordino;
