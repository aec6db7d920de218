//! The reasons why a call on a node fails. Each protocol reports them in its own way.

use crate::gate::refusal::Refusal;

pub(crate) enum Failure {
    Refused(Refusal),
    /// The node's own error, all of which the caller may see.
    Node(ordino_node::Error),
    /// A conflict over a key that the caller may not read.
    HiddenConflict,
    /// Damage to a row that the caller may not read.
    HiddenDamage,
    /// The transaction is not open on this node.
    NoSuchTransaction,
}

impl Failure {
    pub(super) fn not_yours() -> Self {
        Refusal::Denied("the transaction was not begun with this token".into()).into()
    }
}

impl From<Refusal> for Failure {
    fn from(refusal: Refusal) -> Self {
        Self::Refused(refusal)
    }
}
