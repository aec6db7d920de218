//! Why the gate turns a call down. Each protocol has its own way to say so.

/// Each holds the message for the caller.
#[derive(Debug)]
pub(crate) enum Refusal {
    /// The token is missing or unknown.
    Unauthenticated(String),
    /// The token has no grant for this.
    Denied(String),
    /// A cap has been reached.
    Capped(String),
}
