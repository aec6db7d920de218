//! gRPC behind the gate, for any set of services: admission, counting of messages, and health.

pub(crate) mod admission;
pub(crate) mod framing;
pub(crate) mod intake;
pub(crate) mod meters;
pub(crate) mod port;
pub(crate) mod status;
