//! gRPC's framing: a flags byte, a length of 4 bytes, and a message.
//!
//! `tonic` allocates a message's whole length as soon as it is declared. `prost` can decode a 2-byte field
//! into about 64 bytes. So this module buffers each request, and estimates its decoded size, before either
//! library sees it.

use bytes::{Bytes, BytesMut};
use prost::encoding::{self, DecodeContext, WireType};

pub(crate) const HEADER_BYTES: usize = 5;
/// The memory that a list's element takes once it is decoded, in a vector that grows by doubling.
const FIELD_BYTES: usize = 128;
/// The fields of a shorter message are not counted.
const SHORT_BYTES: usize = 1024;

pub(crate) struct Framing {
    limit: usize,
    /// How many levels of a message can hold lists.
    depth: usize,
    /// The bytes of a message that has not fully arrived.
    partial: BytesMut,
}

/// Whole messages, with their headers.
#[derive(Debug, Default)]
pub(crate) struct Messages {
    pub(crate) bytes: Bytes,
    /// The most memory that the decoded fields of any one of these messages may take.
    pub(crate) decoded_bytes: usize,
}

/// A message declared this length, which is over the limit.
#[derive(Debug, PartialEq)]
pub(crate) struct TooLarge(pub(crate) usize);

impl Framing {
    pub(crate) fn new(limit: usize, depth: usize) -> Self {
        Self { limit, depth, partial: BytesMut::new() }
    }

    /// The bytes that are waiting for the rest of their message.
    pub(crate) fn gathered(&self) -> usize {
        self.partial.len()
    }

    /// Takes the next bytes of the stream, and returns the messages that they complete.
    pub(crate) fn push(&mut self, chunk: Bytes) -> Result<Messages, TooLarge> {
        let is_fresh = self.partial.is_empty();
        if !is_fresh {
            self.partial.extend_from_slice(&chunk);
        }
        let (end, fields) = self.measure(if is_fresh { &chunk } else { &self.partial })?;
        if !is_fresh && end == 0 {
            return Ok(Messages::default());
        }
        let mut bytes = if is_fresh { chunk } else { std::mem::take(&mut self.partial).freeze() };
        // Copy the remainder, so that it does not keep a larger buffer alive.
        self.partial.extend_from_slice(&bytes[end..]);
        bytes.truncate(end);
        Ok(Messages { bytes, decoded_bytes: fields * FIELD_BYTES })
    }

    /// Returns where the last whole message ends, and the highest count of fields in any message.
    fn measure(&self, bytes: &[u8]) -> Result<(usize, usize), TooLarge> {
        let (mut rest, mut most) = (bytes, 0);
        while let Some(([_, length @ ..], body)) = rest.split_first_chunk::<HEADER_BYTES>() {
            let length = u32::from_be_bytes(*length) as usize;
            if length > self.limit {
                return Err(TooLarge(length));
            }
            let Some((message, next)) = body.split_at_checked(length) else { break };
            if length > SHORT_BYTES {
                most = most.max(fields(message, self.depth));
            }
            rest = next;
        }
        Ok((bytes.len() - rest.len(), most))
    }
}

/// Counts a message's fields. Stops at the first malformed field, where decoding will stop too.
fn fields(mut message: &[u8], depth: usize) -> usize {
    let mut count = 0;
    while !message.is_empty()
        && let Ok((tag, kind)) = encoding::decode_key(&mut message)
    {
        let mut field = message;
        if encoding::skip_field(kind, tag, &mut message, DecodeContext::default()).is_err() {
            break;
        }
        field = &field[..field.len() - message.len()];
        count += 1;
        if depth > 1
            && kind == WireType::LengthDelimited
            && encoding::decode_varint(&mut field).is_ok()
        {
            count += fields(field, depth - 1);
        }
    }
    count
}

#[cfg(test)]
mod tests {
    use ordino_proto::v1::transact_request::Call;
    use ordino_proto::v1::{GetManyRequest, TransactRequest};
    use prost::Message;

    use super::*;

    #[test]
    fn a_length_is_judged_at_once_and_costs_nothing() {
        let mut framing = Framing::new(1 << 30, 1);
        assert!(framing.push(Bytes::from_static(&[0, 0x40, 0, 0, 0, 7])).unwrap().bytes.is_empty());
        assert!(framing.partial.capacity() < 100);
        let over = Framing::new(1 << 30, 1).push(Bytes::from_static(&[0, 0x40, 0, 0, 1]));
        assert_eq!(over.unwrap_err(), TooLarge((1 << 30) + 1));
    }

    #[test]
    fn empty_fields_weigh_what_they_will_take() {
        let many = GetManyRequest { keys: vec![Bytes::new(); 5000], ..Default::default() };
        let message = TransactRequest { call: Some(Call::GetMany(many)) }.encode_to_vec();
        let framed = [&[0][..], &(message.len() as u32).to_be_bytes(), &message].concat();
        let weighed = Framing::new(1 << 20, 2).push(framed.into()).unwrap();
        assert_eq!(weighed.decoded_bytes, 5001 * FIELD_BYTES);
    }
}
