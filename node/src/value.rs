//! What a read returns.

use std::fmt;
use std::ops::Deref;

use bytes::Bytes;

/// With its length and its tag, a value of this many bytes fills 112.
const INLINE_BYTES: usize = 110;

/// The bytes of a value. It dereferences to `[u8]`, and a clone allocates nothing.
///
/// A short value is held in place, so reading it from the cache follows no pointer and changes no
/// reference count.
#[derive(Clone)]
pub struct Value(Held);

#[derive(Clone)]
enum Held {
    Inline(u8, [u8; INLINE_BYTES]),
    Shared(Bytes),
}

impl Value {
    fn inline(bytes: &[u8]) -> Option<Self> {
        let mut buffer = [0; INLINE_BYTES];
        buffer.get_mut(..bytes.len())?.copy_from_slice(bytes);
        Some(Self(Held::Inline(bytes.len() as u8, buffer)))
    }

    /// Like `from`, with no clone of `bytes` if they are copied anyway.
    pub(crate) fn of(bytes: &Bytes) -> Self {
        Self::inline(bytes).unwrap_or_else(|| Self(Held::Shared(bytes.clone())))
    }

    /// The memory that it takes besides its own.
    pub(crate) fn heap_bytes(&self) -> usize {
        match &self.0 {
            Held::Inline(..) => 0,
            Held::Shared(bytes) => bytes.len(),
        }
    }
}

impl Deref for Value {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        match &self.0 {
            Held::Inline(length, buffer) => &buffer[..usize::from(*length)],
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
        Self(Held::Shared(Bytes::new()))
    }
}

impl From<Bytes> for Value {
    fn from(bytes: Bytes) -> Self {
        Self::inline(&bytes).unwrap_or(Self(Held::Shared(bytes)))
    }
}

impl From<&[u8]> for Value {
    fn from(bytes: &[u8]) -> Self {
        Self::inline(bytes).unwrap_or_else(|| Self(Held::Shared(Bytes::copy_from_slice(bytes))))
    }
}

impl From<&str> for Value {
    fn from(text: &str) -> Self {
        text.as_bytes().into()
    }
}

impl From<Value> for Bytes {
    fn from(value: Value) -> Self {
        match value.0 {
            Held::Shared(bytes) => bytes,
            Held::Inline(..) => Self::copy_from_slice(&value),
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
