//! What a read returns.

use std::fmt;
use std::ops::Deref;
use std::sync::Arc;

use bytes::Bytes;

/// A value of up to this many bytes is stored inline. Its versioned box then fills three CPU cache lines.
const INLINE_BYTES: usize = 104;
/// The size of the allocation that the clones of a longer value share, not counting the value's bytes.
const SHARED_BYTES: usize = 48;

/// The bytes of a value. It dereferences to `[u8]`, and a clone allocates nothing.
///
/// A short value is stored inline, so reading it from the cache follows no pointer and changes no reference
/// count.
//
// The buffer is outside the enum so that every copy moves it in the same whole words. Inside the enum, it
// would be copied field by field, and the processor would stall when a copy reads what the previous copy
// stored.
#[derive(Clone)]
pub struct Value {
    held: Held,
    buffer: [u8; INLINE_BYTES],
}

#[derive(Clone)]
enum Held {
    /// This many bytes of the buffer.
    Inline(usize),
    Shared(Arc<Bytes>),
}

impl Value {
    fn inline(bytes: &[u8]) -> Option<Self> {
        let mut buffer = [0; INLINE_BYTES];
        buffer.get_mut(..bytes.len())?.copy_from_slice(bytes);
        Some(Self { held: Held::Inline(bytes.len()), buffer })
    }

    fn shared(bytes: Bytes) -> Self {
        Self { held: Held::Shared(Arc::new(bytes)), buffer: [0; INLINE_BYTES] }
    }

    /// Like `from`, but does not clone `bytes` if they are copied inline.
    pub(crate) fn of(bytes: &Bytes) -> Self {
        Self::inline(bytes).unwrap_or_else(|| Self::shared(bytes.clone()))
    }

    /// The heap memory that the value takes, not counting the struct itself.
    pub(crate) fn heap_bytes(&self) -> usize {
        match &self.held {
            Held::Inline(_) => 0,
            Held::Shared(bytes) => SHARED_BYTES + bytes.len(),
        }
    }
}

impl Deref for Value {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        match &self.held {
            Held::Inline(length) => &self.buffer[..*length],
            Held::Shared(bytes) => bytes,
        }
    }
}

impl AsRef<[u8]> for Value {
    #[inline]
    fn as_ref(&self) -> &[u8] {
        self
    }
}

impl Default for Value {
    fn default() -> Self {
        Self { held: Held::Inline(0), buffer: [0; INLINE_BYTES] }
    }
}

impl From<Bytes> for Value {
    fn from(bytes: Bytes) -> Self {
        Self::inline(&bytes).unwrap_or_else(|| Self::shared(bytes))
    }
}

impl From<&[u8]> for Value {
    fn from(bytes: &[u8]) -> Self {
        Self::inline(bytes).unwrap_or_else(|| Self::shared(Bytes::copy_from_slice(bytes)))
    }
}

impl From<&str> for Value {
    fn from(text: &str) -> Self {
        text.as_bytes().into()
    }
}

impl From<Value> for Bytes {
    fn from(value: Value) -> Self {
        match value.held {
            Held::Shared(bytes) => Arc::unwrap_or_clone(bytes),
            Held::Inline(_) => Self::copy_from_slice(&value),
        }
    }
}

impl<T: AsRef<[u8]> + ?Sized> PartialEq<T> for Value {
    fn eq(&self, other: &T) -> bool {
        **self == *other.as_ref()
    }
}

impl Eq for Value {}

impl fmt::Debug for Value {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "b\"{}\"", self.escape_ascii())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_length_comes_back_whole() {
        for bytes in (0..=255).map(|length| Bytes::from_iter(0..length)) {
            let value = Value::from(bytes.clone());
            assert_eq!([&value, &Value::from(&bytes[..])], [&bytes; 2]);
            assert_eq!(value.heap_bytes() == 0, bytes.len() <= INLINE_BYTES);
            assert_eq!(Bytes::from(value), bytes);
        }
    }
}
