//! Files that are read again while a server runs.
//!
//! Changes are detected by content, not by modification time. So a reload notices a file that is edited,
//! replaced, or reached through a swapped symlink, as Kubernetes secrets are.

use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Result, anyhow, ensure};
use parking_lot::Mutex;

use crate::text::small_file::SmallFile;

/// The contents of a set of files, or the reason why they could not be read.
type Reading = Result<Vec<SmallFile>, String>;

pub(super) struct Files {
    paths: Arc<[PathBuf]>,
    /// The latest reading, and the latest reading that was acted on.
    readings: Mutex<(Reading, Reading)>,
}

impl Files {
    pub(super) fn open<T>(
        paths: Vec<PathBuf>,
        parse: impl FnOnce(&[SmallFile]) -> Result<T>,
    ) -> Result<(Self, T)> {
        let files = read(&paths).map_err(|why| anyhow!(why))?;
        let parsed = parse(&files)?;
        let readings = Mutex::new((Ok(files.clone()), Ok(files)));
        Ok((Self { paths: paths.into(), readings }, parsed))
    }

    /// Returns the parsed files if their contents have changed. The new contents must be the same in two
    /// calls in a row, because a file may be read while half written. If the files cannot be used, logs the
    /// reason once.
    pub(super) async fn reload<T>(
        &self,
        parse: impl FnOnce(&[SmallFile]) -> Result<T>,
    ) -> Option<T> {
        let paths = Arc::clone(&self.paths);
        let now = tokio::task::spawn_blocking(move || read(&paths)).await.ok()?;
        let (last, acted_on) = &mut *self.readings.lock();
        if std::mem::replace(last, now) != *last || last == acted_on {
            return None;
        }
        acted_on.clone_from(last);
        let parsed = last.as_deref().map_err(|why| anyhow!("{why}")).and_then(parse);
        parsed.inspect_err(|why| tracing::error!("{why:#}; keeping the previous contents")).ok()
    }
}

fn read(paths: &[PathBuf]) -> Reading {
    let one = |path: &PathBuf| {
        let is_special = path.metadata().is_ok_and(|it| !it.is_file());
        ensure!(!is_special, "{} is not a plain file, which can be read again", path.display());
        SmallFile::read(path)
    };
    paths.iter().map(one).collect::<Result<_>>().map_err(|why| format!("{why:#}"))
}
