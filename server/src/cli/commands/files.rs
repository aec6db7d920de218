//! The files that commands read and write, and their progress bars.

use std::fs::File;
use std::io::{self, IsTerminal, Seek, Write};
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use tempfile::NamedTempFile;

/// A file to be read twice: once to check it, and once to use it.
pub(super) struct Input {
    /// The input's name in messages.
    pub(super) name: String,
    pub(super) bytes: u64,
    file: File,
}

impl Input {
    /// A pipe can be read only once, so it is copied to a temporary file.
    pub(super) fn open(path: &Path) -> Result<Self> {
        let name =
            if is_standard(path) { "standard input".into() } else { path.display().to_string() };
        let open = || {
            let mut file = match is_standard(path) {
                true => File::from(io::stdin().as_fd().try_clone_to_owned()?),
                false => File::open(path)?,
            };
            ensure!(!file.is_terminal(), "it is a terminal; name a file, or pipe one in");
            if !file.metadata()?.is_file() || file.stream_position()? > 0 {
                let mut copy = tempfile::tempfile().context("no temporary file; set TMPDIR")?;
                io::copy(&mut file, &mut copy)?;
                file = copy;
            }
            Ok((file.metadata()?.len(), file))
        };
        let (bytes, file) = open().with_context(|| format!("cannot read {name}"))?;
        Ok(Self { name, bytes, file })
    }

    pub(super) fn rewound(&self) -> io::Result<&File> {
        (&self.file).rewind().map(|()| &self.file)
    }

    /// A progress bar for one pass over the file. It shows only on a terminal, and is cleared when dropped.
    pub(super) fn bar(&self, doing: &'static str) -> Result<ProgressBar> {
        let style =
            ProgressStyle::with_template("{prefix} {wide_bar} {bytes}/{total_bytes}, {eta} left")?;
        let bar = ProgressBar::new(self.bytes).with_style(style).with_prefix(doing);
        Ok(bar.with_finish(ProgressFinish::AndClear))
    }
}

/// A bar for work on about `keys` keys.
pub(super) fn counting_bar(doing: &'static str, keys: u64) -> Result<ProgressBar> {
    let style = ProgressStyle::with_template("{prefix} {wide_bar} {pos}/{len} keys, {eta} left")?;
    Ok(ProgressBar::new(keys)
        .with_style(style)
        .with_prefix(doing)
        .with_finish(ProgressFinish::AndClear))
}

/// A bar for work whose size is not known.
pub(super) fn endless_bar(doing: &'static str) -> Result<ProgressBar> {
    let style = ProgressStyle::with_template(
        "{prefix} {spinner} {msg}, {bytes}, {bytes_per_sec}, {elapsed}",
    )?;
    let sweep = ["[==    ]", "[ ==   ]", "[  ==  ]", "[   == ]", "[    ==]", "[======]"];
    let bar = ProgressBar::no_length().with_style(style.tick_strings(&sweep)).with_prefix(doing);
    bar.enable_steady_tick(Duration::from_millis(150));
    Ok(bar.with_finish(ProgressFinish::AndClear))
}

pub(super) fn is_standard(path: &Path) -> bool {
    path.as_os_str() == "-"
}

/// A file that appears under its name only once it is whole and durable.
pub(super) enum Output {
    Staged {
        file: NamedTempFile,
        path: PathBuf,
        replace: bool,
    },
    /// A pipe or a device.
    Direct(File),
}

impl Output {
    pub(super) fn create(path: &Path, replace: bool) -> Result<Self> {
        if is_standard(path) {
            ensure!(!io::stdout().is_terminal(), "standard output is a terminal; name a file");
            return Ok(Self::Direct(io::stdout().as_fd().try_clone_to_owned()?.into()));
        }
        if path.metadata().is_ok_and(|found| !found.is_file()) {
            return Ok(Self::Direct(File::options().write(true).open(path)?));
        }
        ensure!(replace || !path.exists(), "it exists; pass --force to replace it");
        // Resolve symlinks, so that the target file is replaced and not the link.
        let path = path.canonicalize().or_else(|_| std::path::absolute(path))?;
        let file =
            tempfile::Builder::new().prefix(".ordino-partial-").tempfile_in(folder(&path))?;
        Ok(Self::Staged { file, path, replace })
    }

    pub(super) fn file(&mut self) -> &mut impl Write {
        match self {
            Self::Staged { file, .. } => file.as_file_mut(),
            Self::Direct(file) => file,
        }
    }

    pub(super) fn finish(self) -> Result<()> {
        let Self::Staged { file, path, replace } = self else { return Ok(()) };
        file.as_file().sync_all()?;
        if replace { file.persist(&path) } else { file.persist_noclobber(&path) }?;
        Ok(File::open(folder(&path))?.sync_all()?)
    }
}

fn folder(path: &Path) -> &Path {
    path.parent().unwrap_or(path)
}
