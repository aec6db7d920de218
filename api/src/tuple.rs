//! Keys made of several parts, which sort as their parts do.
//!
//! The encoding is that of FoundationDB's tuple layer, and is the same in the Python client. Parts of one type
//! sort by value, and parts of different types sort in the order of [`Part`]'s variants.
//!
//! ```
//! use ordino_api::tuple;
//!
//! assert!(tuple::pack(("order", 9)) < tuple::pack(("order", 10)));
//! let parts = tuple::unpack(tuple::pack(("order", 9))).unwrap();
//! assert_eq!(parts, ["order".into(), 9.into()]);
//! ```

use crate::error::{ErrorKind, Result};
use crate::typed::quoted;

const NULL: u8 = 0x00;
const BYTES: u8 = 0x01;
const TEXT: u8 = 0x02;
const NESTED: u8 = 0x05;
/// The code of 0. An integer of up to 8 bytes has this code plus or minus its length.
const ZERO: u8 = 0x14;
/// The codes of longer integers, which are followed by their length.
const LONG_NEGATIVE: u8 = 0x0b;
const LONG_POSITIVE: u8 = 0x1d;
const FLOAT: u8 = 0x20;
const DOUBLE: u8 = 0x21;
const FALSE: u8 = 0x26;
const TRUE: u8 = 0x27;
const UUID: u8 = 0x30;
/// Follows a zero byte that does not end its part. No part starts with this byte.
const ESCAPE: u8 = 0xff;
/// The deepest nesting that is unpacked. A key is never long enough to need the whole stack, but other bytes can be.
const DEPTH: usize = 64;

/// One part of a key.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum Part {
    /// No value: Python's `None`.
    Null,
    /// Any bytes.
    Bytes(Vec<u8>),
    /// Text, which sorts by its UTF-8 bytes.
    Text(String),
    /// A tuple inside the tuple.
    Tuple(Vec<Part>),
    /// An integer.
    Integer(i128),
    /// A 32-bit floating-point number.
    Float(f32),
    /// A 64-bit floating-point number: Python's `float`.
    Double(f64),
    /// False sorts before true.
    Bool(bool),
    /// The 16 bytes of a UUID.
    Uuid([u8; 16]),
}

macro_rules! part_from {
    ($($variant:ident: $($source:ty),+;)+) => {$($(
        impl From<$source> for Part {
            fn from(value: $source) -> Self {
                Self::$variant(value.into())
            }
        }
    )+)+};
}

part_from! {
    Bytes: &[u8], Vec<u8>, bytes::Bytes;
    Text: &str, String, &String;
    Tuple: Vec<Part>;
    Integer: i8, i16, i32, i64, i128, u8, u16, u32, u64;
    Float: f32;
    Double: f64;
    Bool: bool;
}

impl<T: Into<Part>> From<Option<T>> for Part {
    fn from(value: Option<T>) -> Self {
        value.map_or(Self::Null, Into::into)
    }
}

/// A Rust tuple of up to eight values that convert to [`Part`], or a `Vec` of parts.
pub trait Parts {
    /// The parts, in order.
    fn into_parts(self) -> Vec<Part>;
}

impl Parts for Vec<Part> {
    fn into_parts(self) -> Vec<Part> {
        self
    }
}

macro_rules! parts_for_tuples {
    () => {};
    ($first:ident $(, $rest:ident)*) => {
        #[allow(non_snake_case)]
        impl<$first: Into<Part>, $($rest: Into<Part>),*> Parts for ($first, $($rest),*) {
            fn into_parts(self) -> Vec<Part> {
                let ($first, $($rest),*) = self;
                vec![$first.into(), $($rest.into()),*]
            }
        }
        parts_for_tuples!($($rest),*);
    };
}

parts_for_tuples!(A, B, C, D, E, F, G, H);

/// The key that has these parts.
pub fn pack(parts: impl Parts) -> Vec<u8> {
    let mut key = Vec::new();
    parts.into_parts().iter().for_each(|part| write(part, &mut key));
    key
}

/// The bounds of the keys that start with these parts and have more parts after them. Pass the bounds to a scan's
/// `from` and `before`. As a prefix, the packed parts would also match a last part that goes on with a zero byte.
pub fn range(parts: impl Parts) -> (Vec<u8>, Vec<u8>) {
    let key = pack(parts);
    ([&key[..], &[NULL]].concat(), [&key[..], &[ESCAPE]].concat())
}

/// The parts of a key. A key that is not a packed tuple gives [`ErrorKind::Invalid`].
pub fn unpack(key: impl AsRef<[u8]>) -> Result<Vec<Part>> {
    let (key, mut parts) = (key.as_ref(), Vec::new());
    let mut rest = key;
    while !rest.is_empty() {
        let offset = key.len() - rest.len();
        parts.push(read(&mut rest, 0).ok_or_else(|| {
            let key = quoted(key);
            ErrorKind::Invalid.because(format_args!("{key} is not a tuple from byte {offset} on"))
        })?);
    }
    Ok(parts)
}

fn write(part: &Part, key: &mut Vec<u8>) {
    match part {
        Part::Null => key.push(NULL),
        Part::Bytes(bytes) => write_escaped(BYTES, bytes, key),
        Part::Text(text) => write_escaped(TEXT, text.as_bytes(), key),
        Part::Tuple(parts) => {
            key.push(NESTED);
            for part in parts {
                write(part, key);
                key.extend((*part == Part::Null).then_some(ESCAPE));
            }
            key.push(NULL);
        }
        Part::Integer(number) => write_integer(*number, key),
        Part::Float(number) => write_float(FLOAT, &number.to_be_bytes(), key),
        Part::Double(number) => write_float(DOUBLE, &number.to_be_bytes(), key),
        Part::Bool(value) => key.push(if *value { TRUE } else { FALSE }),
        Part::Uuid(bytes) => key.extend([UUID].iter().chain(bytes)),
    }
}

fn write_escaped(code: u8, bytes: &[u8], key: &mut Vec<u8>) {
    key.push(code);
    for &byte in bytes {
        key.push(byte);
        key.extend((byte == NULL).then_some(ESCAPE));
    }
    key.push(NULL);
}

/// A negative number has its bytes inverted, so that a larger magnitude sorts first.
fn write_integer(number: i128, key: &mut Vec<u8>) {
    let magnitude = number.unsigned_abs();
    let bytes = &magnitude.to_be_bytes()[magnitude.leading_zeros() as usize / 8..];
    let length = bytes.len() as u8;
    match (number < 0, length) {
        (false, ..=8) => key.push(ZERO + length),
        (true, ..=8) => key.push(ZERO - length),
        (false, _) => key.extend([LONG_POSITIVE, length]),
        (true, _) => key.extend([LONG_NEGATIVE, !length]),
    }
    key.extend(bytes.iter().map(|&byte| if number < 0 { !byte } else { byte }));
}

/// A negative number has all its bits inverted, and any other number only its sign.
fn write_float(code: u8, bytes: &[u8], key: &mut Vec<u8>) {
    key.push(code);
    key.extend(flipped(bytes, bytes[0] >= 0x80));
}

fn flipped(bytes: &[u8], is_negative: bool) -> impl Iterator<Item = u8> {
    bytes.iter().enumerate().map(move |(place, byte)| match (is_negative, place) {
        (true, _) => !byte,
        (false, 0) => byte ^ 0x80,
        (false, _) => *byte,
    })
}

fn read(rest: &mut &[u8], depth: usize) -> Option<Part> {
    Some(match *rest.split_off_first()? {
        NULL => Part::Null,
        BYTES => Part::Bytes(read_escaped(rest)?),
        TEXT => Part::Text(String::from_utf8(read_escaped(rest)?).ok()?),
        NESTED if depth < DEPTH => {
            let mut parts = Vec::new();
            while !take_end(rest) {
                parts.push(read(rest, depth + 1)?);
                if parts.last() == Some(&Part::Null) {
                    rest.split_off_first();
                }
            }
            Part::Tuple(parts)
        }
        LONG_NEGATIVE => {
            let length = !*rest.split_off_first()?;
            read_integer(rest, length, true)?
        }
        LONG_POSITIVE => {
            let length = *rest.split_off_first()?;
            read_integer(rest, length, false)?
        }
        code if code.abs_diff(ZERO) <= 8 => read_integer(rest, code.abs_diff(ZERO), code < ZERO)?,
        FLOAT => Part::Float(f32::from_be_bytes(read_float(rest)?)),
        DOUBLE => Part::Double(f64::from_be_bytes(read_float(rest)?)),
        FALSE => Part::Bool(false),
        TRUE => Part::Bool(true),
        UUID => Part::Uuid(rest.split_off(..16)?.try_into().ok()?),
        _ => return None,
    })
}

/// Takes the zero byte that ends a part, if that is next.
fn take_end(rest: &mut &[u8]) -> bool {
    rest.starts_with(&[NULL])
        && !rest.starts_with(&[NULL, ESCAPE])
        && rest.split_off_first().is_some()
}

fn read_escaped(rest: &mut &[u8]) -> Option<Vec<u8>> {
    let mut bytes = Vec::new();
    while !take_end(rest) {
        bytes.push(*rest.split_off_first()?);
        if bytes.last() == Some(&NULL) {
            rest.split_off_first();
        }
    }
    Some(bytes)
}

fn read_integer(rest: &mut &[u8], length: u8, is_negative: bool) -> Option<Part> {
    let magnitude = rest.split_off(..length.into())?.iter().try_fold(0u128, |sum, &byte| {
        Some(sum.checked_mul(256)? + u128::from(if is_negative { !byte } else { byte }))
    })?;
    let number = match is_negative {
        true => 0i128.checked_sub_unsigned(magnitude),
        false => magnitude.try_into().ok(),
    };
    number.map(Part::Integer)
}

fn read_float<const BYTES: usize>(rest: &mut &[u8]) -> Option<[u8; BYTES]> {
    let bytes = rest.split_off(..BYTES)?;
    Vec::from_iter(flipped(bytes, bytes[0] < 0x80)).try_into().ok()
}
