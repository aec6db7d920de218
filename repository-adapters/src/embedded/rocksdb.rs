//! `rocksdb:`, a RocksDB directory.

use std::ops::Range;
use std::path::Path;

use bytes::Bytes;
use rocksdb::{
    BlockBasedOptions, DB, DBCompressionType, IteratorMode, Options, ReadOptions, Snapshot,
    WriteBatch, WriteOptions,
};

use super::rocksdb_journal::RocksDbJournal;
use super::state::{Changes, Rows, State};
use super::{Engine, Purpose, check_directory, in_use, journal};
use crate::{Error, ErrorKind, FileUse};

pub(crate) struct RocksDb(DB);

impl Engine for RocksDb {
    fn open(path: &Path, purpose: Purpose) -> Result<Self, Error> {
        check_directory(path, &["LOG", "CURRENT"])?;
        // RocksDB drops a torn last write by itself.
        journal::check::<RocksDbJournal>(path)?;
        let mut tables = BlockBasedOptions::default();
        // The indexer looks up every new key, to see if it had a value.
        tables.set_bloom_filter(10.0, false);
        let mut options = Options::default();
        options.create_if_missing(true);
        options.set_block_based_table_factory(&tables);
        options.set_compression_type(DBCompressionType::Lz4);
        options.set_keep_log_file_num(4);
        options.set_max_open_files(FileUse::Store.limit() as i32);
        if purpose == Purpose::Loading {
            options.set_write_buffer_size(4 << 20);
            // Each open table keeps its index and its filter in memory.
            options.set_max_open_files(32);
        }
        DB::open(&options, path).map(Self).map_err(|error| {
            // RocksDB has no error code for this.
            let locked = ["While lock file", "lock hold by"]
                .iter()
                .any(|text| error.as_ref().contains(text));
            if locked { in_use() } else { describe(error, ErrorKind::Misconfigured) }
        })
    }

    fn snapshot(&self) -> impl State {
        self.0.snapshot()
    }

    fn apply(&self, changes: Changes) -> Result<(), Error> {
        let mut batch = WriteBatch::default();
        for (key, value) in changes {
            match value {
                Some(value) => batch.put(key, value),
                None => batch.delete(key),
            }
        }
        let mut options = WriteOptions::default();
        // The log is synced before the batch becomes visible to snapshots.
        options.set_sync(true);
        self.0.write_opt(batch, &options).map_err(Error::uncertain)
    }
}

impl State for Snapshot<'_> {
    fn get(&self, key: &[u8]) -> Result<Option<Bytes>, Error> {
        Ok(Snapshot::get(self, key).map_err(read_failure)?.map(Bytes::from))
    }

    fn scan(&self, range: Range<Vec<u8>>, reverse: bool) -> Rows<'_> {
        let mut options = ReadOptions::default();
        options.set_iterate_range(range);
        let rows = self
            .iterator_opt(if reverse { IteratorMode::End } else { IteratorMode::Start }, options);
        Box::new(
            rows.map(|row| {
                row.map(|(key, value)| (key.into(), value.into())).map_err(read_failure)
            }),
        )
    }
}

fn read_failure(error: rocksdb::Error) -> Error {
    describe(error, ErrorKind::Unavailable)
}

/// An error of kind `usual`, unless a file is damaged.
fn describe(error: rocksdb::Error, usual: ErrorKind) -> Error {
    match error.kind() {
        rocksdb::ErrorKind::Corruption => Error::corrupt(format_args!(
            "a file of the store is damaged ({error}); restore a backup"
        )),
        _ => Error::new(usual, error),
    }
}
