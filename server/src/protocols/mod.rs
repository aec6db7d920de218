//! The protocols that Ordino serves.

pub(crate) mod grpc;
pub(crate) mod http;
pub(crate) mod ordino;
pub(crate) mod prometheus;
