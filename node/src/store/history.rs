//! Reading the values that have been overwritten.
//!
//! To find a key's value at a version, take the first of its rows that was replaced after that version: a row of
//! *history*, or else the row of *current*. Either that row is old enough, or it lists the version whose value is
//! in a pack, or the key did not exist yet.

use bytes::Bytes;
use ordino_format::{Index, Pack, Packed, Row, Version, Versioned, corrupt};
use ordino_repository::{Page, Read, Space};

use crate::error::Result;
use crate::store::{StoreReader, absent, check_retained, pages_within_budget};

/// The most bytes to read at a time, for many keys.
const READ_BYTES: u32 = 1 << 20;

/// A key's value at some version, or where that value is.
pub(crate) enum Located {
    Found(Versioned),
    InPack(Packed),
}

/// A key whose row of *current* is newer than the version that is wanted.
pub(crate) struct Overwritten<'a> {
    pub(crate) key: &'a Bytes,
    pub(crate) current: &'a Versioned,
    pub(crate) wanted: Version,
}

impl StoreReader<'_> {
    /// The value of `key` at `version`, ignoring commits after the checkpoint. It takes at most two round trips.
    pub(crate) async fn at(self, key: &Bytes, version: Version) -> Result<Versioned> {
        let (_, located) = self.locate(key, version).await?;
        self.fetch(key, located).await
    }

    /// Returns what [`current`](Self::current) does, and locates the value of `key` at `version`, in one read.
    pub(crate) async fn locate(
        self,
        key: &Bytes,
        version: Version,
    ) -> Result<(Versioned, Located)> {
        let row = Versioned::current_key(key);
        let read = Read::default().get(row.clone()).scan(Versioned::scan_history(key, version));
        let (index, view) = self.read(read).await?;
        let current = Versioned::optional(&row, view.values.first())?.unwrap_or(absent(&index));
        let located = match current.version <= version {
            true => Located::Found(current.clone()),
            false => locate_overwritten(&index, &current, view.pages.first(), version)?,
        };
        Ok((current, located))
    }

    /// The value of `key` that has been located.
    pub(crate) async fn fetch(self, key: &Bytes, located: Located) -> Result<Versioned> {
        match located {
            Located::Found(row) => Ok(row),
            Located::InPack(packed) => {
                let (index, view) = self.read(Read::default().scan(scan_pack(key, packed))).await?;
                unpack(&index, view.pages.first(), key, packed)
            }
        }
    }

    /// Like [`at`](Self::at), for as many of the first `wanted` as fit in three reads, and for at least one.
    pub(crate) async fn first_at(self, wanted: &[(&Bytes, Version)]) -> Result<Vec<Versioned>> {
        let current =
            self.first_current(&Vec::from_iter(wanted.iter().map(|(key, _)| *key))).await?;
        self.rewind(wanted, current).await
    }

    /// Replaces each row of *current* that is newer than its wanted version by the row of that version. Returns
    /// as many of the first rows as fit in two reads, and at least one.
    pub(crate) async fn rewind(
        self,
        wanted: &[(&Bytes, Version)],
        current: Vec<Versioned>,
    ) -> Result<Vec<Versioned>> {
        let too_new =
            wanted.iter().zip(&current).filter(|((_, wanted), row)| row.version > *wanted);
        let too_new = Vec::from_iter(too_new.map(|(&(key, wanted), current)| Overwritten {
            key,
            current,
            wanted,
        }));
        let older =
            if too_new.is_empty() { Vec::new() } else { self.overwritten(&too_new).await? };
        let mut older = older.into_iter();
        let rows = wanted.iter().zip(current);
        rows.map_while(
            |((_, wanted), row)| if row.version > *wanted { older.next() } else { Some(Ok(row)) },
        )
        .collect()
    }

    /// The wanted values of as many of the first `keys` as fit in two reads, and of at least one.
    pub(crate) async fn overwritten(
        self,
        keys: &[Overwritten<'_>],
    ) -> Result<Vec<Result<Versioned>>> {
        let mut read = Read::default().budget(READ_BYTES);
        read.scans.extend(keys.iter().map(|it| Versioned::scan_history(it.key, it.wanted)));
        let (index, view) = self.read(read).await?;
        let located = keys.iter().zip(pages_within_budget(&view)).map(|(it, page)| {
            (it.key, locate_overwritten(&index, it.current, Some(page), it.wanted))
        });
        let located = Vec::from_iter(located);

        let packed = located.iter().filter_map(|(key, located)| match located {
            Ok(Located::InPack(packed)) => Some((*key, *packed)),
            _ => None,
        });
        let mut unpacked = self.unpack_many(&Vec::from_iter(packed)).await?.into_iter();
        let values = located.into_iter().map_while(|(_, located)| match located {
            Ok(Located::Found(row)) => Some(Ok(row)),
            Ok(Located::InPack(_)) => unpacked.next(),
            Err(error) => Some(Err(error)),
        });
        Ok(values.collect())
    }

    /// The values of as many of the first `wanted` as fit in one read, and of at least one.
    pub(crate) async fn unpack_many(
        self,
        wanted: &[(&Bytes, Packed)],
    ) -> Result<Vec<Result<Versioned>>> {
        if wanted.is_empty() {
            return Ok(Vec::new());
        }
        let mut read = Read::default().budget(READ_BYTES);
        read.scans.extend(wanted.iter().map(|(key, packed)| scan_pack(key, *packed)));
        let (index, view) = self.read(read).await?;
        let answers = wanted.iter().zip(pages_within_budget(&view));
        Ok(answers.map(|((key, packed), page)| unpack(&index, Some(page), key, *packed)).collect())
    }
}

/// Locates a key's value at `version`, which is older than `current`. `page` is the answer to
/// [`Versioned::scan_history`]. It may come from a later view of the store than `current` does.
fn locate_overwritten(
    index: &Index,
    current: &Versioned,
    page: Option<&Page>,
    version: Version,
) -> Result<Located> {
    check_retained(index, version)?;
    let replaced = page.and_then(|page| page.rows.first()).map(history_row).transpose()?;
    Ok(match replaced {
        Some(row) if row.version <= version => Located::Found(row),
        _ => match replaced.as_ref().unwrap_or(current).packed_at(version) {
            Some(packed) => Located::InPack(packed),
            None => Located::Found(absent(index)),
        },
    })
}

/// Reads a row that a scan of one key's *history* found.
pub(crate) fn history_row((key, row): &(Bytes, Bytes)) -> Result<Versioned> {
    Ok(Versioned::from_row(&Space::History.key(key.clone()), row)?)
}

fn scan_pack(key: &[u8], packed: Packed) -> ordino_repository::Scan {
    Pack::scan_from(packed.replaced_by, key, 1)
}

/// Takes a value out of the answer to [`scan_pack`].
fn unpack(index: &Index, page: Option<&Page>, key: &[u8], packed: Packed) -> Result<Versioned> {
    check_retained(index, Version(packed.replaced_by.0.saturating_sub(1)))?;
    let pack = match page.and_then(|page| page.rows.first()) {
        Some((name, row)) => Pack::from_row(&Space::History.key(name.clone()), row)?,
        None => Pack::default(),
    };
    let missing = || corrupt(&Pack::key(packed.replaced_by, key), "is missing");
    let entry = pack.entry(packed.replaced_by, key).ok_or_else(missing)?;
    Ok(Versioned::new(packed.version, entry.value.clone()))
}
