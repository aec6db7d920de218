//! A whole transaction as one value: conditions, reads and writes.

use bytes::Bytes;

use crate::point::Point;

/// What to test, read and write.
///
/// ```
/// # use ordino_api::Execute;
/// let claim = Execute::default().if_absent("seat/12").put("seat/12", "ana").idempotency_key("order 7");
/// ```
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Execute {
    #[doc(hidden)]
    pub conditions: Vec<(Bytes, Test)>,
    #[doc(hidden)]
    pub reads: Vec<Bytes>,
    /// In the order given. `None` is a delete.
    #[doc(hidden)]
    pub writes: Vec<(Bytes, Option<Bytes>)>,
    #[doc(hidden)]
    pub idempotency_key: Bytes,
}

/// What must be true of a key.
#[derive(Clone, Debug)]
pub enum Test {
    /// It has no value.
    Absent,
    /// It has a value.
    Exists,
    /// It has this value.
    Equals(Bytes),
}

/// The answer to an [`Execute`].
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Executed {
    /// Whether every condition held, so that the writes were made.
    pub applied: bool,
    /// The point of the commit, or of the snapshot if there was nothing to write.
    pub point: Point,
    /// The values of the reads, in order, as they were before the writes.
    pub values: Vec<Option<Bytes>>,
    /// The indexes of the conditions that did not hold, counted from 0.
    pub failed_conditions: Vec<usize>,
    /// Whether this is the answer to an earlier request with the same idempotency key. This call may have
    /// sent that request itself, if the first answer was lost.
    pub repeated: bool,
}

impl Executed {
    /// An answer to a call that read nothing and had no conditions.
    #[doc(hidden)]
    pub fn at(point: Point) -> Self {
        Self {
            applied: true,
            point,
            values: Vec::new(),
            failed_conditions: Vec::new(),
            repeated: false,
        }
    }
}

fn owned(bytes: impl AsRef<[u8]>) -> Bytes {
    Bytes::copy_from_slice(bytes.as_ref())
}

impl Execute {
    /// Writes only if `key` has this value.
    pub fn if_equals(self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Self {
        self.test(owned(key), Test::Equals(owned(value)))
    }

    /// Writes only if `key` has a value.
    pub fn if_exists(self, key: impl AsRef<[u8]>) -> Self {
        self.test(owned(key), Test::Exists)
    }

    /// Writes only if `key` has no value.
    pub fn if_absent(self, key: impl AsRef<[u8]>) -> Self {
        self.test(owned(key), Test::Absent)
    }

    fn test(mut self, key: Bytes, test: Test) -> Self {
        self.conditions.push((key, test));
        self
    }

    /// Reads `key`, whether or not the conditions hold.
    pub fn get(mut self, key: impl AsRef<[u8]>) -> Self {
        self.reads.push(owned(key));
        self
    }

    /// Sets `key` to `value`.
    pub fn put(mut self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Self {
        self.writes.push((owned(key), Some(owned(value))));
        self
    }

    /// Deletes `key`, if it exists.
    pub fn delete(mut self, key: impl AsRef<[u8]>) -> Self {
        self.writes.push((owned(key), None));
        self
    }

    /// Makes the call safe to repeat for as long as history is retained. The same call with the same key, on
    /// any node, writes nothing and gets the first call's answer. A different call with the same key fails
    /// with [`Invalid`](crate::ErrorKind::Invalid). If you set no key, a client chooses a random key.
    pub fn idempotency_key(self, key: impl AsRef<[u8]>) -> Self {
        Self { idempotency_key: owned(key), ..self }
    }
}
