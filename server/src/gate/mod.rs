//! The checks between a port and its services: TLS, tokens, and caps on the resources that callers hold.
//!
//! The gate speaks HTTP/1.1 and HTTP/2, and knows nothing of the protocols on top of those.
//!
//! # Invariants
//!
//! 1. No service sees a call that has not been admitted, and each call carries its [`Caller`](caller::Caller).
//! 2. Whatever a caller makes the server keep is counted against the server's caps and its token's caps.
//!    Bytes count only once they have arrived. A length that is merely declared costs nothing.
//! 3. A connection that has made no admitted call is *new*. New connections have a separate, fixed
//!    limit. At that limit, accepting a connection closes the oldest new connection.
//! 4. A token that is removed or changed loses its connections and its transactions.

pub(crate) mod active_tokens;
mod answer;
pub(crate) mod caller;
pub(crate) mod connection;
pub(crate) mod grants;
pub(crate) mod listener;
pub(crate) mod policy;
pub(crate) mod quota;
pub(crate) mod refusal;
mod reload;
mod tls;
pub(crate) mod tokens;
