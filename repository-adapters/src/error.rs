//! How a repository fails.

use std::fmt::Display;

/// What an [`Error`] means for the caller.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ErrorKind {
    /// The call did not happen. It may work later.
    Unavailable,
    /// The write may have happened, or may still happen.
    Uncertain,
    /// The call did not happen, and will not work until a person changes a setting.
    Misconfigured,
    /// The call did not happen, because the store has lost or damaged some of its data.
    Corrupt,
}

/// A failed call. Its text includes its causes, and never a password.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{message}")]
pub struct Error {
    kind: ErrorKind,
    message: String,
}

impl Error {
    /// Makes an error.
    pub fn new(kind: ErrorKind, message: impl Display) -> Self {
        Self { kind, message: message.to_string() }
    }

    /// What it means for the caller.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }

    pub(crate) fn unavailable(message: impl Display) -> Self {
        Self::new(ErrorKind::Unavailable, message)
    }

    pub(crate) fn uncertain(message: impl Display) -> Self {
        Self::new(ErrorKind::Uncertain, message)
    }

    pub(crate) fn misconfigured(message: impl Display) -> Self {
        Self::new(ErrorKind::Misconfigured, message)
    }

    pub(crate) fn corrupt(message: impl Display) -> Self {
        Self::new(ErrorKind::Corrupt, message)
    }

    /// The failure to reach any of several servers.
    pub(crate) fn combine(failures: Vec<Self>) -> Self {
        let is_mistake = failures.iter().any(|failure| failure.kind == ErrorKind::Misconfigured);
        let kind = if is_mistake { ErrorKind::Misconfigured } else { ErrorKind::Unavailable };
        let mut messages: Vec<_> = failures.into_iter().map(|failure| failure.message).collect();
        messages.dedup();
        Self::new(kind, messages.join("; "))
    }

    /// Converts the error for a call that could not have changed anything: `Uncertain` becomes
    /// `Unavailable`.
    pub(crate) fn with_no_effect(self) -> Self {
        let kind =
            if self.kind == ErrorKind::Uncertain { ErrorKind::Unavailable } else { self.kind };
        Self { kind, ..self }
    }

    /// Converts the error for a store that was open before. The settings are known to be right, so
    /// every kind except `Corrupt` becomes `Unavailable`.
    pub(crate) fn of_reopening(self) -> Self {
        if self.kind == ErrorKind::Corrupt { self } else { Self::unavailable(self) }
    }

    pub(crate) fn opening(self, location: &crate::Location) -> Self {
        self.context(format_args!("cannot open {location}"))
    }

    pub(crate) fn context(self, context: impl Display) -> Self {
        Self::new(self.kind, format_args!("{context}: {}", self.message))
    }
}

/// The text of `error`, followed by the text of each cause. For errors whose own text omits the causes.
pub(crate) fn with_causes(error: &dyn std::error::Error) -> String {
    let mut texts: Vec<_> = std::iter::successors(Some(error), |error| error.source())
        .map(ToString::to_string)
        .collect();
    texts.dedup();
    texts.join(": ")
}
