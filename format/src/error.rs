//! Why stored state could not be read or written.

use crate::FormatVersion;

/// A failure of the repository, or of what it holds.
#[derive(Clone, Debug, thiserror::Error)]
pub enum Error {
    /// The call failed.
    #[error(transparent)]
    Repository(#[from] ordino_repository::Error),
    /// A row is damaged or missing. The text names it.
    #[error("{0}")]
    Corrupt(String),
    /// The repository was written by a later release.
    #[error(
        "the repository has storage format {0}, and this release reads up to format {known}; upgrade Ordino",
        known = FormatVersion::NEWEST
    )]
    NewerFormat(FormatVersion),
    /// The repository holds part of a backup.
    #[error(
        "a restore into this repository has not finished; wait for it, or run `ordino restore` again"
    )]
    Restoring,
}
