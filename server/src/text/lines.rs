//! Lines of text, however an editor or a shell saved them: UTF-8 or UTF-16, with or without a byte-order
//! mark, and with any line ending. Config files, imports and scripts are all read here.

use std::io::{self, Read};

use encoding_rs::{Decoder, DecoderResult, UTF_8, UTF_16BE, UTF_16LE};

/// The bytes read at a time.
const CHUNK: usize = 64 << 10;

/// An iterator over lines, without their endings. It reads input only as needed, and ends after an error.
pub(crate) struct Lines<R> {
    input: R,
    longest: usize,
    decoder: Option<Decoder>,
    /// The decoded text. The next line starts at `start`, and has no line ending before `searched`.
    text: String,
    start: usize,
    searched: usize,
    /// Set once reading has stopped: `Ok` at the end of the input, or the error that follows `text`.
    end: Option<io::Result<()>>,
    /// The last line ended in a carriage return, so a line feed next is part of that ending.
    after_return: bool,
    number: u64,
}

impl<R: Read> Lines<R> {
    /// A line of more than `longest` bytes is an error.
    pub(crate) fn new(input: R, longest: usize) -> Self {
        let (decoder, text, start, searched, end, after_return, number) = Default::default();
        Self { input, longest, decoder, text, start, searched, end, after_return, number }
    }

    /// The line number of the last line or error that was returned. The first line is 1.
    pub(crate) fn number(&self) -> u64 {
        self.number
    }

    fn fill(&mut self) -> io::Result<()> {
        let (mut bytes, mut length) = (vec![0; CHUNK], 0);
        // It takes two bytes to tell the encoding.
        let is_last = loop {
            match self.input.read(&mut bytes[length..]) {
                Err(error) if error.kind() == io::ErrorKind::Interrupted => continue,
                Ok(0) => break true,
                read => length += read?,
            }
            if length >= 2 || self.decoder.is_some() {
                break false;
            }
        };
        // A byte-order mark overrides this guess. A file is assumed to start with an ASCII character, so a
        // zero among the first two bytes means UTF-16.
        let decoder = self.decoder.get_or_insert_with(|| match bytes[..length] {
            [0, _, ..] => UTF_16BE.new_decoder(),
            [_, 0, ..] => UTF_16LE.new_decoder(),
            _ => UTF_8.new_decoder(),
        });
        self.text.drain(..self.start);
        (self.start, self.searched) = (0, self.searched - self.start);
        self.text.reserve(3 * length + 16);
        match decoder.decode_to_string_without_replacement(
            &bytes[..length],
            &mut self.text,
            is_last,
        ) {
            (DecoderResult::InputEmpty, _) => self.end = is_last.then_some(Ok(())),
            _ => {
                return Err(io::Error::other(
                    "this is not UTF-8 or UTF-16; save the file as UTF-8",
                ));
            }
        }
        Ok(())
    }

    fn line(&mut self) -> io::Result<Option<String>> {
        let end = loop {
            if self.start < self.text.len() && std::mem::take(&mut self.after_return) {
                self.start += usize::from(self.text[self.start..].starts_with('\n'));
                self.searched = self.start;
            }
            let ending = self.text[self.searched..].find(['\r', '\n']);
            self.searched = ending.map_or(self.text.len(), |at| self.searched + at);
            if self.searched - self.start > self.longest {
                return Err(io::Error::other(format!(
                    "the line is over {} bytes long",
                    self.longest
                )));
            }
            match self.end.take_if(|end| end.is_err() && ending.is_none()) {
                Some(error) => error?,
                None if ending.is_some() => break self.searched,
                None if self.end.is_none() => {
                    self.fill().unwrap_or_else(|it| self.end = Some(Err(it)))
                }
                None if self.start == self.text.len() => return Ok(None),
                None => break self.text.len(),
            }
        };
        // Files that were joined may each have had a byte-order mark.
        let line = self.text[self.start..end].trim_start_matches('\u{feff}').to_owned();
        self.after_return = self.text[end..].starts_with('\r');
        self.start = self.text.len().min(end + 1);
        self.searched = self.start;
        Ok(Some(line))
    }
}

impl<R: Read> Iterator for Lines<R> {
    type Item = io::Result<String>;

    fn next(&mut self) -> Option<Self::Item> {
        let line = self.line().transpose()?;
        self.number += 1;
        if line.is_err() {
            (self.text, self.start, self.searched, self.end) = (String::new(), 0, 0, Some(Ok(())));
        }
        Some(line)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    /// Gives a few bytes at a time, as a pipe may.
    struct Trickle<'a>(&'a [u8], usize);

    impl Read for Trickle<'_> {
        fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
            (&mut self.0).take(self.1 as u64).read(buffer)
        }
    }

    #[test]
    fn the_lines_before_a_fault_are_given_and_the_fault_has_its_number() {
        for (text, why) in
            [(&b"a\r\n\r\nOl\xe1\nb"[..], "not UTF-8"), (b"a\n\n123456\nb", "over 5 bytes")]
        {
            let mut lines = Lines::new(text, 5);
            assert_eq!([lines.next(), lines.next()].map(|it| it.unwrap().unwrap()), ["a", ""]);
            assert!(lines.next().unwrap().unwrap_err().to_string().contains(why));
            assert!(lines.number() == 3 && lines.next().is_none());
        }
    }

    proptest! {
        #[test]
        fn every_way_of_saving_reads_alike(
            lines in prop::collection::vec("[a-z][ -~é語😀]{0,20}|", 1..8),
            ending in "\r|\n|\r\n",
            mark in "\u{feff}?",
            encoding in 0..3,
            step in 1..9usize,
        ) {
            let text = lines.iter().fold(mark, |text, line| text + line + &ending);
            let bytes: Vec<u8> = match encoding {
                0 => text.into(),
                1 => text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
                _ => text.encode_utf16().flat_map(u16::to_be_bytes).collect(),
            };
            let read: io::Result<Vec<_>> = Lines::new(Trickle(&bytes, step), 100).collect();
            prop_assert_eq!(read.unwrap(), lines);
        }
    }
}
