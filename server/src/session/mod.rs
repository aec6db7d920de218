//! What a caller may do on a node, and the transactions that callers have open. Every protocol shares this.

pub(crate) mod failure;
mod grants;
pub(crate) mod ids;
pub(crate) mod open;
