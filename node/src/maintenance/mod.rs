//! The work that a node does besides transactions: in the background, or for an operator.

pub(crate) mod backup;
pub(crate) mod health;
pub(crate) mod indexer;
pub(crate) mod restore;
pub(crate) mod retention;
pub(crate) mod status;
pub(crate) mod tidy;
pub(crate) mod upgrade;
