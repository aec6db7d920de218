//! Checks an engine's journal before the engine recovers from it.
//!
//! Both engines assume that the first data that they cannot decode is a write torn by a crash, and drop
//! all that follows. That is right only at the very end of the journal. Each batch is synced before the
//! next is written. So a good batch after a bad batch proves that the bad batch was once whole and
//! acknowledged.

use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use crate::Error;

/// A multiple of RocksDB's block size, so that no record spans two chunks.
const CHUNK_BYTES: u64 = 1 << 20;

/// How an engine lays out its journal files, which are named `NUMBER.EXTENSION`.
pub(super) trait Format {
    const EXTENSION: &str;

    /// Reads good batches from the start. Returns where they end, and whether another good batch
    /// comes somewhere after that.
    fn examine(journal: &[u8]) -> Examination;
}

pub(super) struct Examination {
    pub(super) good_bytes: usize,
    /// Whether any of the good batches holds a change.
    pub(super) has_changes: bool,
    pub(super) has_later_batch: bool,
}

/// A file that ends in a write that is not whole.
pub(super) struct TornTail {
    pub(super) path: PathBuf,
    pub(super) good_bytes: u64,
}

/// Refuses a journal that is damaged before its end, and in that case changes nothing. A torn tail is
/// copied to the file `torn-write`, because damage to the last write looks the same as a torn write.
pub(super) fn check<F: Format>(directory: &Path) -> Result<Vec<TornTail>, Error> {
    let (mut torn, mut torn_bytes) = (Vec::<TornTail>::new(), Vec::new());
    for path in journal_files(directory, F::EXTENSION) {
        let journal = match read_from_disk(&path) {
            Ok(journal) => journal,
            // The process that has the store open deleted the file. The engine will refuse to open.
            Err(error) if error.kind() == io::ErrorKind::NotFound => continue,
            Err(error) => return Err(Error::misconfigured(error).context(path.display())),
        };
        let found = F::examine(&journal);
        if let Some(earlier) = torn.first().filter(|_| found.has_changes || found.has_later_batch) {
            return Err(damaged(earlier, F::EXTENSION));
        }
        let tail = TornTail { path, good_bytes: found.good_bytes as u64 };
        if found.has_later_batch {
            return Err(damaged(&tail, F::EXTENSION));
        }
        if let Some(last) = journal[found.good_bytes..].iter().rposition(|byte| *byte != 0) {
            torn_bytes.extend_from_slice(&journal[found.good_bytes..][..=last]);
            torn.push(tail);
        }
    }
    if !torn.is_empty() {
        // The disk may be full.
        let _ = std::fs::write(directory.join("torn-write"), torn_bytes);
    }
    for TornTail { path, good_bytes } in &torn {
        tracing::warn!(
            "the last write to {} is not whole, as after a crash or a full disk; the store goes on \
             from byte {good_bytes}",
            path.display()
        );
    }
    Ok(torn)
}

fn damaged(TornTail { path, good_bytes }: &TornTail, extension: &str) -> Error {
    let name = path.file_name().unwrap_or_default().display();
    Error::corrupt(format_args!(
        "the journal {} is damaged after byte {good_bytes}, and acknowledged commits follow the \
         damage. Nothing has been changed. To recover, restore a backup into an empty directory. Or, \
         to keep the commits before the damage and give up the rest, copy the directory, run \
         `truncate -s {good_bytes} {name}` in the copy, delete its .{extension} files with higher \
         numbers, and open the copy",
        path.display()
    ))
}

/// Oldest first.
fn journal_files(directory: &Path, extension: &str) -> Vec<PathBuf> {
    let paths = directory.read_dir().into_iter().flatten().flatten().map(|entry| entry.path());
    let numbered = paths.filter(|path| path.extension().is_some_and(|it| it == extension));
    let numbered =
        numbered.filter_map(|path| Some((path.file_stem()?.to_str()?.parse().ok()?, path)));
    let mut numbered: Vec<(u64, _)> = numbered.collect();
    numbered.sort();
    numbered.into_iter().map(|(_, path)| path).collect()
}

/// The file without the chunks of zeros at its end, which an engine sets aside in advance.
fn read_from_disk(path: &Path) -> io::Result<Vec<u8>> {
    let file = File::open(path)?;
    // After a failed sync, Linux keeps pages in its cache that the disk does not have.
    let _ = file.sync_data();
    #[cfg(target_os = "linux")]
    let _ = rustix::fs::fadvise(&file, 0, None, rustix::fs::Advice::DontNeed);

    let (mut content, mut chunk, mut offset) = (Vec::new(), Vec::new(), 0);
    while (&file).take(CHUNK_BYTES).read_to_end(&mut chunk)? > 0 {
        if chunk.iter().fold(0, |bits, byte| bits | byte) != 0 {
            content.resize(offset, 0);
            content.extend_from_slice(&chunk);
        }
        offset += chunk.len();
        chunk.clear();
    }
    Ok(content)
}
