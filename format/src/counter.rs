//! Counters: keys whose values are signed 64-bit integers in decimal text, and the arithmetic on them.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::Lifetime;

/// The length of the longest integer, which is `i64::MIN`.
const INTEGER_BYTES: usize = 20;

/// The integer that a value holds, if it holds one. An absent key counts as 0.
pub fn integer(value: Option<&[u8]>) -> Option<i64> {
    match value {
        None => Some(0),
        Some(text) if text.len() <= INTEGER_BYTES => str::from_utf8(text).ok()?.parse().ok(),
        Some(_) => None,
    }
}

/// One change to a counter.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Step {
    /// Adds to the counter, and fails if the sum is outside the bounds.
    Add {
        /// May be negative.
        amount: i64,
        /// The lowest sum that is allowed.
        floor: Option<i64>,
        /// The highest sum that is allowed.
        ceiling: Option<i64>,
    },
    /// Lowers the counter to this number, if it is higher.
    Min(i64),
    /// Raises the counter to this number, if it is lower.
    Max(i64),
}

/// Why a counter cannot take its steps. The text follows the name of the key.
#[derive(Clone, Copy, Debug, PartialEq, thiserror::Error)]
pub enum CountError {
    /// The key has a value that is not a counter.
    #[error("does not hold a signed 64-bit integer in decimal")]
    NotAnInteger,
    /// The sum, which is given, does not fit.
    #[error("would overflow 64 bits: it would be {0}")]
    Overflow(i128),
    /// The sum and the floor.
    #[error("would be {0}, which is below the floor of {1}")]
    BelowFloor(i64, i64),
    /// The sum and the ceiling.
    #[error("would be {0}, which is above the ceiling of {1}")]
    AboveCeiling(i64, i64),
}

impl Step {
    /// Takes `steps` in order. `start` is `None` if the key's value is not an integer.
    pub fn take_all(start: Option<i64>, steps: &[Self]) -> Result<i64, CountError> {
        let start = start.ok_or(CountError::NotAnInteger)?;
        steps.iter().try_fold(start, |count, step| step.take(count))
    }

    fn take(self, count: i64) -> Result<i64, CountError> {
        match self {
            Self::Min(limit) => Ok(count.min(limit)),
            Self::Max(limit) => Ok(count.max(limit)),
            Self::Add { amount, floor, ceiling } => {
                let exact = i128::from(count) + i128::from(amount);
                let sum = i64::try_from(exact).map_err(|_| CountError::Overflow(exact))?;
                match (floor, ceiling) {
                    (Some(floor), _) if sum < floor => Err(CountError::BelowFloor(sum, floor)),
                    (_, Some(limit)) if sum > limit => Err(CountError::AboveCeiling(sum, limit)),
                    _ => Ok(sum),
                }
            }
        }
    }
}

/// A request's changes to one counter.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Counter {
    /// The key, with its tag.
    pub key: Bytes,
    /// What the key holds at the request's `valid_at`. `None` if that is not an integer.
    pub base: Option<i64>,
    /// The changes, in order.
    pub steps: Vec<Step>,
    /// The time to live, in milliseconds, that the key gets if it has no expiry yet.
    pub ttl_ms: Option<u64>,
}

impl Counter {
    /// The value that the steps make of the base.
    pub fn result(&self) -> Result<i64, CountError> {
        Step::take_all(self.base, &self.steps)
    }

    /// The lifetime of the write that the counter becomes.
    pub fn lifetime(&self) -> Lifetime {
        Lifetime::Kept { or_ms: self.ttl_ms }
    }
}
