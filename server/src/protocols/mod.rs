//! What Ordino's ports speak.

pub(crate) mod grpc;
pub(crate) mod ordino;
pub(crate) mod prometheus;
