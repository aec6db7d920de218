//! The records of a CSV file.
//!
//! `csv_core` accepts any quoting, so an unclosed quote would swallow the rows that follow it. Each record is therefore
//! also checked against the text that it was read from.

use std::io::BufRead;

use anyhow::{Context, Result, anyhow, bail, ensure};
use csv_core::{ReadRecordResult, Reader, ReaderBuilder};

use super::jsonl::LINE_BYTES;

pub(crate) struct Records<R> {
    input: R,
    parser: Reader,
    separator: u8,
    /// The line on which the record that is being read starts.
    pub(crate) line: u64,
    /// The text of the last record, after any line endings that came before it.
    source: Vec<u8>,
}

impl<R: BufRead> Records<R> {
    pub(crate) fn new(input: R, separator: u8, line: u64) -> Self {
        let parser = ReaderBuilder::new().delimiter(separator).build();
        Self { input, parser, separator, line, source: Vec::new() }
    }

    /// The next record's line and cells.
    pub(crate) fn next(&mut self) -> Result<Option<(u64, Vec<String>)>> {
        let ended_in_return = self.source.ends_with(b"\r");
        self.line += line_endings(without_leading_endings(&self.source));
        self.source.clear();
        let (mut bytes, mut ends) = (Vec::new(), Vec::new());
        let result = loop {
            let (mut more_bytes, mut more_ends) = ([0; 512], [0; 32]);
            let input = self.input.fill_buf()?;
            let (result, read, written, ended) =
                self.parser.read_record(input, &mut more_bytes, &mut more_ends);
            self.source.extend_from_slice(&input[..read]);
            self.input.consume(read);
            bytes.extend_from_slice(&more_bytes[..written]);
            ends.extend_from_slice(&more_ends[..ended]);
            if matches!(result, ReadRecordResult::Record | ReadRecordResult::End)
                || self.source.len() > LINE_BYTES
            {
                break result;
            }
        };
        let text = without_leading_endings(&self.source);
        let before = &self.source[..self.source.len() - text.len()];
        self.line += line_endings(before) - u64::from(ended_in_return && before.starts_with(b"\n"));
        match result {
            ReadRecordResult::End => return Ok(None),
            ReadRecordResult::Record => {}
            _ => bail!("the row is over {LINE_BYTES} bytes long; is a quote left open?"),
        }
        let starts = [0].into_iter().chain(ends.iter().copied());
        let cells =
            starts.zip(&ends).map(|(start, &end)| String::from_utf8(bytes[start..end].into()));
        let cells: Vec<_> = cells.collect::<Result<_, _>>().map_err(|_| {
            anyhow!("this is not UTF-8; name its encoding, as in --encoding windows-1252")
        })?;
        check_quotes(text, &cells, self.separator)?;
        Ok(Some((self.line, cells)))
    }
}

/// Checks that each cell of `text` that starts with a quote also ends with one, and has its own quotes doubled.
fn check_quotes(mut text: &[u8], cells: &[String], separator: u8) -> Result<()> {
    text = text
        .strip_prefix("\u{feff}".as_bytes())
        .filter(|_| !cells.first().is_some_and(|it| it.starts_with('\u{feff}')))
        .unwrap_or(text);
    for cell in cells {
        let rest = match text.starts_with(b"\"") {
            true => text.strip_prefix(format!("\"{}\"", cell.replace('"', "\"\"")).as_bytes()),
            false => text.get(cell.len()..),
        };
        let rest = rest.context(
            "a quoted cell does not end with a quote; inside such a cell, write each quote twice",
        )?;
        let is_quoted_after_space =
            !text.starts_with(b"\"") && cell.starts_with(' ') && cell.trim_start().starts_with('"');
        ensure!(
            !is_quoted_after_space,
            "a quoted cell has a space before its quote; remove the space"
        );
        text = rest.strip_prefix(&[separator]).unwrap_or(rest);
    }
    Ok(())
}

/// Counts each of CR LF, CR and LF once.
pub(crate) fn line_endings(text: &[u8]) -> u64 {
    let single = text.iter().filter(|byte| b"\r\n".contains(byte)).count();
    (single - text.windows(2).filter(|pair| pair == b"\r\n").count()) as u64
}

fn without_leading_endings(text: &[u8]) -> &[u8] {
    &text[text.iter().take_while(|byte| b"\r\n".contains(byte)).count()..]
}
