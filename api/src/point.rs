//! Positions in the log.

/// A position in the log. The versions of commits increase, but have gaps.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Version(pub u64);

impl std::fmt::Display for Version {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.0.fmt(f)
    }
}

/// Tells apart two histories that use the same versions, as after a store has been restored.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Stamp(pub u64);

/// A version, in one particular history.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Point {
    /// The position in the log.
    pub version: Version,
    /// A hash of the log up to `version`, which identifies the history.
    pub stamp: Stamp,
}

impl Point {
    #[doc(hidden)]
    pub fn new(version: u64, stamp: u64) -> Self {
        Self { version: Version(version), stamp: Stamp(stamp) }
    }
}
