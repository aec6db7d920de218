//! The reasons why the gate refuses a call. Each protocol reports them in its own way.

/// Each variant holds the message for the caller.
#[derive(Debug)]
pub(crate) enum Refusal {
    /// The token is missing or unknown.
    Unauthenticated(String),
    /// The token has no grant for this.
    Denied(String),
    /// A cap has been reached.
    Capped(String),
}
