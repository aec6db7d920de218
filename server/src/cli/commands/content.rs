//! The value that a command writes: typed with escapes, typed as it is, or read from a file.

use std::ffi::OsString;
use std::fs::File;
use std::io::{self, Read};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, ensure};
use bytes::Bytes;
use clap::Args;
use ordino_node::limits;

use super::files::is_standard;
use crate::cli::output::Format;
use crate::text::escape::unescape;
use crate::text::json;

#[derive(Args)]
pub(crate) struct Content {
    /// The value
    #[arg(allow_negative_numbers = true, required_unless_present = "file")]
    value: Option<OsString>,
    /// Store the value exactly as it is typed, with no escapes
    #[arg(long)]
    raw: bool,
    /// Store the bytes of this file as the value. - is standard input
    #[arg(long, value_name = "FILE", conflicts_with = "value")]
    file: Option<PathBuf>,
    /// Set by `load`.
    #[arg(skip)]
    pub(super) bytes: Bytes,
}

impl Content {
    /// The value, unless it is in a file.
    pub(super) fn typed(&self) -> Result<Option<Bytes>> {
        let Some(value) = &self.value else { return Ok(None) };
        if self.raw {
            return Ok(Some(Bytes::copy_from_slice(value.as_bytes())));
        }
        let unescaped = value.to_str().ok_or("it is not UTF-8").and_then(unescape);
        unescaped.map(Some).map_err(|why| anyhow!("invalid value: {why}, or pass --raw"))
    }

    pub(super) fn reads_standard_input(&self) -> bool {
        self.file.as_deref().is_some_and(is_standard)
    }

    pub(super) fn load(&mut self, format: Format) -> Result<()> {
        self.bytes = match &self.file {
            Some(path) => read(path).with_context(|| format!("cannot read {}", path.display()))?,
            None => self.typed()?.unwrap_or_default(),
        };
        let written = self.value.as_deref().map(OsStrExt::as_bytes).filter(|it| **it != self.bytes);
        if written.is_some_and(json::is_valid) && !json::is_valid(&self.bytes) {
            format.warn("the value is JSON as typed, but not once its escapes are replaced; pass --raw to store it as typed");
        }
        Ok(())
    }
}

fn read(path: &Path) -> Result<Bytes> {
    let file: Box<dyn Read> =
        if is_standard(path) { Box::new(io::stdin()) } else { Box::new(File::open(path)?) };
    let (mut bytes, limit) = (Vec::new(), limits::VALUE_BYTES);
    file.take(limit as u64 + 1).read_to_end(&mut bytes)?;
    ensure!(bytes.len() <= limit, "the limit on the bytes in a value is {limit}, and it has more");
    Ok(bytes.into())
}
