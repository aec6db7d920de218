//! Files of settings, tokens and certificates, and the place of a mistake in one.

use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, ensure};

use crate::text::lines::Lines;

/// The size limit. A larger file was probably named by mistake.
const FILE_BYTES: u64 = 1 << 20;

/// A file of settings, tokens or certificates. It prints as its path.
#[derive(Clone, PartialEq)]
pub(crate) struct SmallFile {
    pub(crate) path: PathBuf,
    pub(crate) bytes: Vec<u8>,
}

impl SmallFile {
    pub(crate) fn read(path: &Path) -> Result<Self> {
        let mut bytes = Vec::new();
        let read = File::open(path).and_then(|it| it.take(FILE_BYTES + 1).read_to_end(&mut bytes));
        read.with_context(|| format!("cannot read {}", path.display()))?;
        Self { path: path.into(), bytes }.checked()
    }

    pub(crate) fn checked(self) -> Result<Self> {
        let is_small = self.bytes.len() as u64 <= FILE_BYTES;
        ensure!(is_small, "{self} is over 1 MiB, too large for a config file");
        Ok(self)
    }

    /// Decodes the file from UTF-8 or UTF-16, with any line endings, and parses the text.
    pub(crate) fn parse<T>(&self, parse: impl FnOnce(&str) -> Result<T, LineError>) -> Result<T> {
        let parsed = decode(&self.bytes).and_then(|text| parse(&text));
        parsed.map_err(|LineError { line, what }| anyhow!("{self}, line {line}: {what}"))
    }
}

impl std::fmt::Display for SmallFile {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.path.display().fmt(f)
    }
}

/// An error at a line of a file. `what` never quotes the line, which may hold a password.
pub(crate) struct LineError {
    line: usize,
    what: String,
}

impl LineError {
    pub(crate) fn at(text: &str, offset: usize, what: impl Into<String>) -> Self {
        Self {
            line: 1 + text.bytes().take(offset).filter(|&byte| byte == b'\n').count(),
            what: what.into(),
        }
    }
}

fn decode(bytes: &[u8]) -> Result<String, LineError> {
    Lines::new(bytes, usize::MAX).try_fold(String::new(), |text, line| match line {
        Ok(line) => Ok(text + &line + "\n"),
        Err(error) => Err(LineError::at(&text, text.len(), error.to_string())),
    })
}
