//! Rows in JSON: an array of objects, or one object after another. Only one row is in memory at a time.

use std::io::{self, BufRead, Read};

use anyhow::{Context, Result, anyhow, bail, ensure};
use serde::Deserialize;
use serde_json::value::RawValue;

use super::rows::Shape;
use super::source::Sink;
use crate::text::jsonl::LINE_BYTES;

pub(super) fn read(text: &mut dyn BufRead, shape: &Shape, sink: Sink) -> Result<()> {
    let mut text = Cursor { text, line: 1, follows_return: false };
    let is_array = text.take_if(b'[')?;
    let mut has_ended = is_array && text.take_if(b']')?;
    while !has_ended && (is_array || text.peek()?.is_some()) {
        let (first, line) = (text.peek()?, text.line);
        let entry = text.object(first).and_then(|row| shape.entry_of_json(row.get(), line));
        sink(entry.with_context(|| format!("line {line}"))?)?;
        if is_array && !text.take_if(b',')? {
            has_ended = text.take_if(b']')?;
            ensure!(has_ended, "line {}: a row must be followed by , or ]", text.line);
        }
    }
    ensure!(text.peek()?.is_none(), "line {}: there is more after the array", text.line);
    Ok(())
}

/// Reads text, and counts its lines.
struct Cursor<'a> {
    text: &'a mut dyn BufRead,
    line: u64,
    follows_return: bool,
}

impl Cursor<'_> {
    /// Skips white space, and returns the next byte without taking it.
    fn peek(&mut self) -> io::Result<Option<u8>> {
        loop {
            match self.text.fill_buf()?.first() {
                Some(byte) if byte.is_ascii_whitespace() => self.read_exact(&mut [0])?,
                next => return Ok(next.copied()),
            }
        }
    }

    fn take_if(&mut self, wanted: u8) -> io::Result<bool> {
        let is_next = self.peek()? == Some(wanted);
        self.text.consume(is_next.into());
        Ok(is_next)
    }

    /// `serde_json` reads no further than an object's closing brace.
    fn object(&mut self, first: Option<u8>) -> Result<Box<RawValue>> {
        match first {
            Some(b'{') => {}
            Some(b']') => {
                bail!("a row must be a JSON object, and the last one has no comma after it")
            }
            Some(_) => bail!("a row must be a JSON object"),
            None => bail!("the file ends inside its array"),
        }
        let mut limited = self.take(LINE_BYTES as u64);
        let row =
            Deserialize::deserialize(&mut serde_json::Deserializer::from_reader(&mut limited));
        row.map_err(|error: serde_json::Error| match error.to_string() {
            _ if limited.limit() == 0 => anyhow!("the row is over {LINE_BYTES} bytes long"),
            why if why.starts_with("invalid unicode") => {
                anyhow!("this is not UTF-8; name its encoding, as in --encoding windows-1252")
            }
            // The position in the message counts from the start of the row.
            why => anyhow!("{why} of this row"),
        })
    }
}

impl Read for Cursor<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let length = self.text.read(buffer)?;
        for &byte in &buffer[..length] {
            self.line += u64::from(byte == b'\r' || (byte == b'\n' && !self.follows_return));
            self.follows_return = byte == b'\r';
        }
        Ok(length)
    }
}
