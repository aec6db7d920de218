//! Finds two rows with the same key, with little memory. The later row would silently replace the earlier one.
//!
//! The keys are spread over temporary files by their hashes, and then one file at a time is checked in memory.

use std::collections::HashMap;
use std::fs::File;
use std::hash::{BuildHasher, RandomState};
use std::io::{BufRead, BufReader, BufWriter, Read, Seek, Write};

use anyhow::{Context, Result};

const FILES: usize = 64;
/// A larger file is spread over further files first.
const FILE_BYTES: u64 = 1 << 20;

/// A key, and the places of the first two rows that have it.
type Duplicate = (Vec<u8>, u64, u64);

pub(super) struct Duplicates {
    files: Vec<BufWriter<File>>,
    hasher: RandomState,
}

impl Duplicates {
    pub(super) fn new() -> Result<Self> {
        let files = (0..FILES).map(|_| tempfile::tempfile().map(BufWriter::new));
        let files = files.collect::<Result<_, _>>().context("no temporary file; set TMPDIR")?;
        Ok(Self { files, hasher: RandomState::new() })
    }

    pub(super) fn add(&mut self, key: &[u8], place: u64) -> Result<()> {
        let file = &mut self.files[self.hasher.hash_one(key) as usize % FILES];
        let record = [&place.to_le_bytes()[..], &(key.len() as u16).to_le_bytes(), key];
        let written = record.iter().try_for_each(|part| file.write_all(part));
        written.context("cannot write a temporary file; set TMPDIR")
    }

    /// Returns some duplicate, if there is any.
    pub(super) fn find(self) -> Result<Option<Duplicate>> {
        for file in self.files {
            let mut file = file.into_inner()?;
            file.rewind()?;
            if let Some(duplicate) = search(BufReader::new(file))? {
                return Ok(Some(duplicate));
            }
        }
        Ok(None)
    }
}

fn search(mut records: BufReader<File>) -> Result<Option<Duplicate>> {
    let is_large = records.get_ref().metadata()?.len() > FILE_BYTES;
    let mut spread = is_large.then(Duplicates::new).transpose()?;
    let (mut seen, mut bytes) = (HashMap::new(), 0);
    while !records.fill_buf()?.is_empty() {
        let (mut place, mut length) = ([0; 8], [0; 2]);
        records.read_exact(&mut place).and_then(|()| records.read_exact(&mut length))?;
        let (place, mut key) =
            (u64::from_le_bytes(place), vec![0; u16::from_le_bytes(length).into()]);
        records.read_exact(&mut key)?;
        spread.iter_mut().try_for_each(|files| files.add(&key, place))?;
        // The start of a large file is checked too, because spreading never splits the copies of one key.
        if bytes < FILE_BYTES {
            bytes += 10 + key.len() as u64;
            if let Some(first) = seen.insert(key.clone(), place) {
                return Ok(Some((key, first, place)));
            }
        }
    }
    drop(seen);
    spread.map_or(Ok(None), Duplicates::find)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_duplicate_is_found_in_files_of_any_size() {
        let key = |number: u64| format!("{number:02000}").into_bytes();
        for (distinct, copies) in [(10, 1), (40_000, 1), (10, 2000), (40_000, 0)] {
            let mut duplicates = Duplicates::new().unwrap();
            let numbers = (0..distinct).chain((0..copies).map(|_| distinct - 1));
            numbers.zip(1..).for_each(|(it, place)| duplicates.add(&key(it), place).unwrap());
            let expected = (copies > 0).then(|| (key(distinct - 1), distinct, distinct + 1));
            assert_eq!(duplicates.find().unwrap(), expected);
        }
    }
}
