//! The protocols that Ordino serves.

pub(crate) mod grpc;
pub(crate) mod ordino;
pub(crate) mod prometheus;
