//! What an adapter finds when it checks its store's settings. Not a public API.

use std::fmt::Display;

/// The result of one check.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Finding {
    /// What was checked, in a word or two.
    pub topic: &'static str,
    /// How much the result matters.
    pub severity: Severity,
    /// What was found and, unless all is well, what to change.
    pub text: String,
}

/// How much a [`Finding`] matters.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Severity {
    /// All is well.
    Good,
    /// The check could not be made, or its result suits only some deployments.
    Note,
    /// Commits can be lost or held up.
    Warning,
}

impl Finding {
    /// The topic of whether a commit survives a crash of the store.
    pub const DURABILITY: &str = "durability";
    /// The topic of whether the store can delete rows by itself.
    pub const EVICTION: &str = "eviction";
    /// The topic of what the store's user may do.
    pub const RIGHTS: &str = "rights";
    /// The topic of whether a commit survives the loss of the store's machine.
    pub const STANDBY: &str = "standby";

    /// A finding that all is well.
    pub fn good(topic: &'static str, text: impl Display) -> Self {
        Self { topic, severity: Severity::Good, text: text.to_string() }
    }

    /// A finding of the severity [`Severity::Note`].
    pub fn note(topic: &'static str, text: impl Display) -> Self {
        Self { topic, severity: Severity::Note, text: text.to_string() }
    }

    /// A finding of the severity [`Severity::Warning`].
    pub fn warning(topic: &'static str, text: impl Display) -> Self {
        Self { topic, severity: Severity::Warning, text: text.to_string() }
    }
}
