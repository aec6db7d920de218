//! Mends the `:authority` header of etcd's older Go clients, before HTTP/2 is parsed.
//!
//! `etcdctl` 3.4 sends a whole URL there, and the client of 3.5.0 sends `#initially=[…]`. etcd ignores the header,
//! but the `h2` crate refuses such a request. A connection whose first request is valid is not looked at again.
//!
//! The new value is never longer than the old one. So the server's table of compressed headers keeps every entry
//! that the client's table keeps.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::{Buf, BytesMut};
use hyper::http::uri::Authority;
use loona_hpack::huffman::HuffmanDecoder;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

/// Stands for an authority that could not be made out.
pub(super) const UNKNOWN_HOST: &str = "_";

const PREFACE: &[u8] = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n";
const FRAME_HEADER_BYTES: usize = 9;
const HEADERS_FRAME: u8 = 1;
const PADDED: u8 = 0x08;
const PRIORITY: u8 = 0x20;
/// A larger frame is passed on as it is.
const FRAME_BYTES: usize = 8 << 10;
/// The index of `:authority` in the static table of HPACK, which is HTTP/2's compression of headers.
const AUTHORITY: usize = 1;

/// Rewrites the bytes that a client sends. It does no I/O.
#[derive(Default)]
pub(super) struct Mender {
    unparsed: BytesMut,
    output: BytesMut,
    state: State,
    has_mended: bool,
}

#[derive(Clone, Copy, Default)]
enum State {
    #[default]
    Preface,
    /// This many bytes are to be passed on before the next frame starts.
    Frames(usize),
    Off,
}

impl Mender {
    fn push(&mut self, input: &[u8]) {
        self.unparsed.extend_from_slice(input);
        while !self.unparsed.is_empty()
            && let Some(next) = self.step()
        {
            self.state = next;
        }
    }

    fn pass_on(&mut self, count: usize) -> usize {
        let count = count.min(self.unparsed.len());
        self.output.extend_from_slice(&self.unparsed[..count]);
        self.unparsed.advance(count);
        count
    }

    /// Returns `None` if more input is needed.
    fn step(&mut self) -> Option<State> {
        match self.state {
            State::Preface if self.unparsed.starts_with(PREFACE) => {
                Some(State::Frames(PREFACE.len()))
            }
            State::Preface => (!PREFACE.starts_with(&self.unparsed)).then_some(State::Off),
            State::Frames(0) => self.start_frame(),
            State::Frames(left) => Some(State::Frames(left - self.pass_on(left))),
            State::Off => {
                self.pass_on(usize::MAX);
                None
            }
        }
    }

    fn start_frame(&mut self) -> Option<State> {
        let &[high, middle, low, kind, flags, ..] =
            self.unparsed.first_chunk::<FRAME_HEADER_BYTES>()?;
        let length = FRAME_HEADER_BYTES + u32::from_be_bytes([0, high, middle, low]) as usize;
        if kind != HEADERS_FRAME || length > FRAME_BYTES {
            return Some(State::Frames(length));
        }
        let frame = self.unparsed.get(..length)?;
        let fields = FRAME_HEADER_BYTES
            + usize::from(flags & PADDED != 0)
            + 5 * usize::from(flags & PRIORITY != 0);
        let found = frame.get(fields..).and_then(find_authority);
        let Some((from, value, after)) = found
            .filter(|(_, value, _)| !value.is_empty() && Authority::try_from(&value[..]).is_err())
        else {
            return Some(if self.has_mended { State::Frames(length) } else { State::Off });
        };
        let value = mended(&value);
        let mut new = [&frame[..length - from.len()], &[value.len() as u8], value, after].concat();
        let payload = (new.len() - FRAME_HEADER_BYTES) as u32;
        new[..3].copy_from_slice(&payload.to_be_bytes()[1..]);
        self.output.extend_from_slice(&new);
        self.unparsed.advance(length);
        self.has_mended = true;
        Some(State::Frames(0))
    }
}

/// The host and port of a URL. They are short enough for their length to take one byte.
fn mended(invalid: &[u8]) -> &[u8] {
    let rest = invalid.strip_prefix(b"http://").or(invalid.strip_prefix(b"https://"));
    rest.filter(|it| it.len() < 127 && Authority::try_from(*it).is_ok())
        .unwrap_or(UNKNOWN_HOST.as_bytes())
}

/// Finds an authority that is spelled out. Returns the fields from its value on, the value, and what follows it.
fn find_authority(mut fields: &[u8]) -> Option<(&[u8], Vec<u8>, &[u8])> {
    loop {
        // The first bits say whether a field is an index, a literal, or a new size of the table.
        let (bits, is_literal) = match fields.first()?.leading_zeros() {
            0 => (7, false),
            1 => (6, true),
            2 => (5, false),
            _ => (4, true),
        };
        let name = integer(&mut fields, bits)?;
        if is_literal && name == 0 {
            string(&mut fields)?;
        }
        if is_literal {
            let (from, (is_compressed, value)) = (fields, string(&mut fields)?);
            if name == AUTHORITY {
                let value = if is_compressed {
                    HuffmanDecoder::new().decode(value).ok()?
                } else {
                    value.into()
                };
                return Some((from, value, fields));
            }
        }
    }
}

/// Takes an integer that starts in the low `bits` of the first byte.
fn integer(input: &mut &[u8], bits: u32) -> Option<usize> {
    let full = (1 << bits) - 1;
    let mut number = usize::from(input.try_get_u8().ok()?) & full;
    if number < full {
        return Some(number);
    }
    for shift in [0, 7, 14] {
        let byte = input.try_get_u8().ok()?;
        number += usize::from(byte & 0x7f) << shift;
        if byte < 0x80 {
            return Some(number);
        }
    }
    None
}

/// Takes a string, and says whether it has a Huffman code.
fn string<'a>(input: &mut &'a [u8]) -> Option<(bool, &'a [u8])> {
    let (is_compressed, length) = (*input.first()? >= 0x80, integer(input, 7)?);
    Some((is_compressed, input.split_off(..length)?))
}

/// A connection whose input goes through a [`Mender`].
pub(super) struct Mended<S>(pub(super) S, pub(super) Mender);

impl<S: AsyncRead + Unpin> AsyncRead for Mended<S> {
    fn poll_read(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let (Self(stream, mender), start) = (self.get_mut(), buffer.filled().len());
        while mender.output.is_empty() {
            ready!(Pin::new(&mut *stream).poll_read(context, buffer))?;
            if matches!(mender.state, State::Off) || buffer.filled().len() == start {
                return Poll::Ready(Ok(()));
            }
            mender.push(&buffer.filled()[start..]);
            buffer.set_filled(start);
        }
        let count = mender.output.len().min(buffer.remaining());
        buffer.put_slice(&mender.output[..count]);
        mender.output.advance(count);
        Poll::Ready(Ok(()))
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for Mended<S> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.0).poll_write(context, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        parts: &[io::IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.0).poll_write_vectored(context, parts)
    }

    fn is_write_vectored(&self) -> bool {
        self.0.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_shutdown(context)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn frame(kind: u8, payload: &[u8]) -> Vec<u8> {
        [&(payload.len() as u32).to_be_bytes()[1..], &[kind, 4, 0, 0, 0, 1], payload].concat()
    }

    fn request(authority: &str) -> Vec<u8> {
        let fields = [
            (":method", "POST"),
            (":path", "/etcdserverpb.KV/Range"),
            (":authority", authority),
            ("te", "trailers"),
        ];
        let block = loona_hpack::Encoder::new()
            .encode(fields.map(|(name, value)| (name.as_bytes(), value.as_bytes())));
        [frame(HEADERS_FRAME, &block), frame(0, b"a message")].concat()
    }

    fn mend(input: &[u8], step: usize) -> Vec<u8> {
        let mut mender = Mender::default();
        input.chunks(step).for_each(|chunk| mender.push(chunk));
        [mender.output, mender.unparsed].concat()
    }

    #[test]
    fn only_an_invalid_authority_is_changed() {
        for (sent, expected) in [
            ("http://node:2379", "node:2379"),
            ("#initially=[a:1;b:2]", "_"),
            ("node:2379", "node:2379"),
        ] {
            let connection = |authority| {
                [PREFACE, &frame(4, &[]), &request(authority), &request(authority)].concat()
            };
            for step in [1, 7, 1000] {
                assert_eq!(mend(&connection(sent), step), connection(expected));
            }
        }
        assert_eq!(mend(b"POST /v3/kv/put HTTP/1.1\r\n", 1), b"POST /v3/kv/put HTTP/1.1\r\n");
    }

    proptest! {
        #[test]
        fn any_headers_come_out_alike_however_they_arrive(value in any::<Vec<u8>>(), rest in any::<Vec<u8>>(), flags: u8) {
            let fields = [&[0x41, 0x80 | value.len() as u8][..], &value, &rest].concat();
            let mut headers = frame(HEADERS_FRAME, &fields);
            headers[4] = flags;
            let input = [PREFACE, &headers, &frame(HEADERS_FRAME, &rest), &rest].concat();
            prop_assert_eq!(mend(&input, 3), mend(&input, usize::MAX));
        }
    }
}
