//! Rows in CSV, as people and spreadsheets save it.
//!
//! The header is the first line that has the columns of the key. That line also shows the separator, and whatever is
//! above it is a title.

use std::io::{BufRead, Read};

use anyhow::{Context, Result, bail, ensure};

use super::rows::{Cell, Shape, check_names, no_such_column};
use super::source::Sink;
use crate::text::csv::{Records, line_endings};
use crate::text::escape::excerpt;

const SEPARATORS: [u8; 4] = *b",;\t|";
/// How a spreadsheet's last row starts if it adds up the other rows.
const TOTALS: [&str; 4] = ["total", "totals", "grand total", "sum"];
/// The header must be within this many bytes of the start of the file.
const HEADER_BYTES: u64 = 256 << 10;

pub(super) fn separator(text: &str) -> Result<u8, &'static str> {
    match text.as_bytes() {
        b"tab" | br"\t" => Ok(b'\t'),
        [byte] if !b"\"\r\n".contains(byte) => Ok(*byte),
        _ => Err("write one ASCII character, or tab"),
    }
}

/// Returns a note if it has skipped a title, or has read what looks like a total.
pub(super) fn read(
    text: &mut dyn BufRead,
    (separator, trims): (Option<u8>, bool),
    shape: &Shape,
    sink: Sink,
) -> Result<Option<String>> {
    let mut start = Vec::new();
    text.take(HEADER_BYTES).read_to_end(&mut start)?;
    let (offset, separator) = find_header(&start, separator, shape)?;
    let (title, rest) = start.split_at(offset);
    let header_line = 1 + line_endings(title);
    let mut records = Records::new(rest.chain(text), separator, header_line);
    let header = records.next().and_then(|it| Header::new(it.unwrap_or_default().1, trims, shape));
    let header = header.with_context(|| format!("line {header_line}"))?;
    let mut total_line = None;
    while let Some((line, cells)) =
        records.next().with_context(|| format!("line {}", records.line))?
    {
        if let Some(first) = cells.iter().map(|cell| cell.trim()).find(|cell| !cell.is_empty()) {
            let is_total =
                TOTALS.iter().any(|word| first.trim_end_matches(':').eq_ignore_ascii_case(word));
            total_line = is_total.then_some(line);
            let entry = header.row(&cells, shape).and_then(|row| shape.entry(&row, line));
            sink(entry.with_context(|| format!("line {line}"))?)?;
        }
    }
    let has_title = title.iter().any(|byte| *byte != separator && !byte.is_ascii_whitespace());
    let notes = [
        has_title.then(|| {
            format!("the header is on line {header_line}; the lines above it are left out")
        }),
        total_line.map(|line| {
            format!(
                "line {line} looks like a total, and counts as a row; remove it if it is not one"
            )
        }),
    ];
    Ok(notes.into_iter().flatten().reduce(|first, second| format!("{first}. Also, {second}")))
}

/// Returns the header's offset in `start`, and the separator.
fn find_header(start: &[u8], given: Option<u8>, shape: &Shape) -> Result<(usize, u8)> {
    let candidates = given.as_ref().map_or(&SEPARATORS[..], std::slice::from_ref);
    let (mut offset, mut widest) = (0, Vec::new());
    for line in start.split_inclusive(|byte| b"\r\n".contains(byte)).take(200) {
        // A header can go on past its first line, inside quotes.
        let text = String::from_utf8_lossy(&start[offset..]);
        let split = |&separator: &u8| {
            let (_, cells) = Records::new(text.as_bytes(), separator, 1).next().ok()??;
            Some((separator, cells))
        };
        let is_blank = line.trim_ascii().is_empty();
        let splits =
            Vec::from_iter(candidates.iter().rev().filter(|_| !is_blank).filter_map(split));
        let has_key = |cells: &[String]| {
            shape.key_columns().all(|name| cells.iter().any(|it| it.trim() == name))
        };
        let matches = splits.iter().filter(|(_, cells)| has_key(cells));
        if let Some((separator, _)) = matches.max_by_key(|(_, cells)| cells.len()) {
            return Ok((offset, *separator));
        }
        for (_, cells) in splits {
            if cells.len() > widest.len() {
                widest = cells;
            }
        }
        offset += line.len();
    }
    ensure!(!start.trim_ascii().is_empty(), "it is empty");
    let missing = shape.key_columns().find(|name| !widest.iter().any(|it| it.trim() == *name));
    let error = no_such_column(missing.unwrap_or_default(), widest.iter().map(|it| it.trim()));
    bail!("no line is a header for --key: {error}; see also --separator and --encoding")
}

struct Header {
    /// A column with no name must be empty. A spreadsheet leaves such columns around a table.
    names: Vec<String>,
    /// The number of cells, including any with no name at the end.
    width: usize,
    trims: bool,
}

impl Header {
    fn new(mut names: Vec<String>, trims: bool, shape: &Shape) -> Result<Self> {
        for name in &mut names {
            let is_padded = name.trim() != name && !name.trim().is_empty();
            ensure!(
                trims || !is_padded,
                "the column {} has spaces around its name; pass --trim to remove the spaces around every cell",
                excerpt(name)
            );
            *name = name.trim().into();
        }
        let named = || names.iter().map(|name| &**name).filter(|name| !name.is_empty());
        check_names(named())?;
        if let Some(missing) = shape.columns().find(|wanted| !named().any(|name| name == *wanted)) {
            return Err(no_such_column(missing, named()));
        }
        let width = names.len();
        names.truncate(names.iter().rposition(|name| !name.is_empty()).map_or(0, |last| last + 1));
        Ok(Self { names, width, trims })
    }

    fn row<'a>(&'a self, cells: &'a [String], shape: &Shape) -> Result<Vec<(&'a str, Cell<'a>)>> {
        let (found, expected) = (cells.len(), self.names.len());
        ensure!(
            (expected..=self.width).contains(&found)
                && cells[expected..].iter().all(|cell| cell.trim().is_empty()),
            "it has {found} cells, and the header has {expected}; quote any cell that holds the separator, and remove any line that is not a row"
        );
        let pairs = || self.names.iter().zip(cells);
        let is_header =
            pairs().all(|(name, cell)| cell.trim_start_matches('\u{feff}').trim() == name);
        ensure!(!is_header, "it repeats the header; remove it");
        let mut row = Vec::with_capacity(expected);
        for (place, (name, cell)) in pairs().enumerate() {
            let (cell, is_blank) =
                (if self.trims { cell.trim() } else { cell }, cell.trim().is_empty());
            ensure!(
                is_blank || !name.is_empty(),
                "its cell {} is under no name in the header",
                place + 1
            );
            ensure!(
                is_blank || cell.trim() == cell || !shape.key_columns().any(|it| it == name),
                "the key would have the spaces around {}; pass --trim to remove them",
                excerpt(cell)
            );
            row.extend((!name.is_empty()).then_some((&**name, Cell::Text(cell))));
        }
        Ok(row)
    }
}
