//! A file as the source of an import.

use std::io::{BufRead, BufReader, Read};
use std::path::Path;

use anyhow::{Context, Result, anyhow, bail, ensure};
use clap::{Args, ValueEnum};
use encoding_rs::{Encoding, UTF_8};
use encoding_rs_io::DecodeReaderBytesBuilder;

use super::rows::{RowOptions, Shape};
use super::source::{Entry, Sink, Source};
use super::{csv, json};
use crate::cli::commands::files::Input;
use crate::text::jsonl;
use crate::text::lines::Lines;

/// How much of a file is looked at to tell its format.
const PEEK_BYTES: usize = 4096;

#[derive(Args)]
#[command(next_help_heading = "Files of rows")]
pub(super) struct FileOptions {
    /// The format [default: what the extension says, or else json if the file starts with { or [, or else csv]
    #[arg(long, requires = "key")]
    format: Option<FileFormat>,
    /// What is between the cells: one character, or tab [default: the one of , ; | and tab that the header has]
    #[arg(long, value_name = "CHARACTER", requires = "key", value_parser = csv::separator)]
    separator: Option<u8>,
    /// Remove the spaces around each cell of a CSV file
    #[arg(long, requires = "key")]
    trim: bool,
    /// The encoding, such as windows-1252 [default: UTF-8, or what a byte-order mark says]
    #[arg(long, value_name = "NAME", requires = "key", value_parser = encoding)]
    encoding: Option<&'static Encoding>,
}

#[derive(Clone, Copy, ValueEnum)]
enum FileFormat {
    Csv,
    /// An array of objects, or one object after another
    Json,
}

fn encoding(name: &str) -> Result<&'static Encoding, &'static str> {
    Encoding::for_label_no_replacement(name.as_bytes()).ok_or("write a name such as windows-1252")
}

pub(super) struct FileSource {
    input: Input,
    /// `None` if each line has its own key and value.
    shape: Option<Shape>,
    options: FileOptions,
}

impl FileSource {
    pub(super) fn open(path: &Path, rows: RowOptions, mut options: FileOptions) -> Result<Self> {
        options.format = options.format.or(match path.extension().and_then(|it| it.to_str()) {
            Some("json" | "jsonl" | "ndjson") => Some(FileFormat::Json),
            Some("csv" | "tsv") => Some(FileFormat::Csv),
            _ => None,
        });
        let shape = rows.key.is_some().then(|| rows.shape()).transpose()?;
        Ok(Self { input: Input::open(path)?, shape, options })
    }

    fn read_rows(&self, mut file: impl Read, shape: &Shape, sink: Sink) -> Result<Option<String>> {
        let FileOptions { format, separator, trim, encoding } = self.options;
        let mut mark = Vec::new();
        file.by_ref().take(3).read_to_end(&mut mark)?;
        let encoding = Encoding::for_bom(&mark).map(|(marked, _)| marked).or(encoding);
        // UTF-8 is passed through, so that an invalid byte is an error. Other decoders put U+FFFD in its place.
        let encoding = encoding.filter(|it| *it != UTF_8);
        let mut decoder = DecodeReaderBytesBuilder::new();
        let mut text =
            decoder.encoding(encoding).utf8_passthru(true).strip_bom(true).build(mark.chain(file));
        let sink: Sink = &mut |entry| {
            let is_damaged = |bytes: &[u8]| String::from_utf8_lossy(bytes).contains('\u{fffd}');
            match encoding.filter(|_| is_damaged(&entry.key) || is_damaged(&entry.value)) {
                Some(encoding) => {
                    bail!("line {}: this is not valid {}", entry.place, encoding.name())
                }
                None => sink(entry),
            }
        };
        let mut start = Vec::new();
        text.by_ref().take(PEEK_BYTES as u64).read_to_end(&mut start)?;
        ensure!(
            !start.contains(&0),
            "it has NUL bytes, so it is not UTF-8 text; unpack it if it is compressed, save it as CSV if it is a spreadsheet, or try --encoding utf-16le"
        );
        let looks_like_json = matches!(start.trim_ascii_start().first(), Some(b'{' | b'['));
        let text: &mut dyn BufRead = &mut BufReader::new(start.chain(text));
        match format {
            Some(FileFormat::Json) => json::read(text, shape, sink).map(|()| None),
            None if looks_like_json && separator.is_none() => {
                json::read(text, shape, sink).map(|()| None)
            }
            _ => csv::read(text, (separator, trim), shape, sink),
        }
    }
}

impl Source for FileSource {
    fn read(&mut self, doing: &'static str, sink: Sink) -> Result<Option<String>> {
        let (name, file) =
            (&self.input.name, self.input.bar(doing)?.wrap_read(self.input.rewound()?));
        match &self.shape {
            Some(shape) => self.read_rows(file, shape, sink).context(name.clone()),
            None => read_pairs(file, name, sink).map(|()| None),
        }
    }

    fn unique_places(&self) -> Option<&'static str> {
        self.shape.as_ref().map(|_| "line")
    }

    fn shows_progress(&self) -> bool {
        true
    }
}

/// Reads the format that `export` writes.
fn read_pairs(file: impl Read, name: &str, sink: Sink) -> Result<()> {
    let mut hint = "; for CSV or other rows, pass --key";
    for (place, line) in (1..).zip(Lines::new(file, jsonl::LINE_BYTES)) {
        if line.as_ref().is_ok_and(|it| it.trim().is_empty()) {
            continue;
        }
        let pair = line.map_err(|error| error.to_string()).and_then(|it| jsonl::parse(it.trim()));
        let (key, value) = pair.map_err(|why| anyhow!("{name}, line {place}: {why}{hint}"))?;
        hint = "";
        sink(Entry { key, value, ttl: None, place })?;
    }
    Ok(())
}
