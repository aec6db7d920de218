//! Opens the cluster in a repository, or creates a new cluster. No other module of this crate calls a
//! store.

use ordino_repository::{Condition, Read, Repository, Space, Write};
use xxhash_rust::xxh3::xxh3_64;

use crate::{
    Cluster, Error, FORMAT_VERSION, Head, Index, Point, RESTORING, Row, Stamp, Version, corrupt,
};

/// A source of random bits that are fit for keys.
pub trait Random: Sync {
    /// The next 64 bits.
    fn bits(&self) -> u64;
}

impl Cluster {
    /// Reads the cluster's row. In an empty repository, first founds a cluster with this window.
    pub async fn open(
        repository: &dyn Repository,
        random: &(impl Random + ?Sized),
        window_bytes: u64,
    ) -> Result<Self, Error> {
        // The loop runs more than twice only if the store is emptied repeatedly, or is damaged.
        for _ in 0..4 {
            if let Some(cluster) = Self::read(repository).await? {
                return Ok(cluster);
            }
            // If several processes start together, one write succeeds. All the processes then read its
            // rows.
            let mut write = Self::first_rows(random, window_bytes, Version(0));
            // Guard every row, so that a repository that lost only one of these rows is not overwritten.
            for key in write.changes.keys().cloned().collect::<Vec<_>>() {
                write.guard(key, Condition::Absent);
            }
            let _ = repository.write(write).await?;
        }
        Err(corrupt(&Self::format_key(), "is missing"))
    }

    async fn read(repository: &dyn Repository) -> Result<Option<Self>, Error> {
        let read = Read::default().get(Self::format_key()).get(Self::row_key());
        let mut view = repository.read(read.clone()).await?;
        if view.values.first() == Some(&None) {
            // A store that has lost all of *meta* is damaged, not new.
            let spaces = [Space::Current, Space::History, Space::Log];
            view = repository
                .read(spaces.into_iter().fold(read, |it, space| it.scan(space.scan(1))))
                .await?;
            if view.values.first() == Some(&None)
                && view.pages.iter().any(|page| !page.rows.is_empty())
            {
                return Err(corrupt(&Self::format_key(), "is missing"));
            }
        }
        let Some(Some(format)) = view.values.first() else { return Ok(None) };
        match str::from_utf8(format).ok().and_then(|digits| digits.parse().ok()) {
            Some(FORMAT_VERSION) => Self::required(&Self::row_key(), view.values.get(1)).map(Some),
            Some(newer) if newer > FORMAT_VERSION => Err(Error::NewerFormat(newer)),
            _ if format.starts_with(RESTORING.as_bytes()) => Err(Error::Restoring),
            _ => Err(corrupt(&Self::format_key(), "is not a format version")),
        }
    }

    /// The rows of a new cluster, whose log starts after `version`.
    pub fn first_rows(
        random: &(impl Random + ?Sized),
        window_bytes: u64,
        version: Version,
    ) -> Write {
        let byte = |_| random.bits() as u8;
        let cluster =
            Self { id: std::array::from_fn(byte), key: std::array::from_fn(byte), window_bytes };
        let origin = Point { version, stamp: Stamp(xxh3_64(&cluster.id)) };
        let mut write = Write::default();
        write.put(Self::format_key(), FORMAT_VERSION.to_string());
        cluster.put(Self::row_key(), &mut write);
        Head { end: origin, epoch: 0, beat: 0, leader: None }.put(Head::key(), &mut write);
        Index::new(origin).put(Index::key(), &mut write);
        write
    }
}

impl Head {
    /// Reads the row.
    pub async fn read(repository: &dyn Repository) -> Result<Self, Error> {
        let view = repository.read(Read::default().get(Self::key())).await?;
        Self::required(&Self::key(), view.values.first())
    }
}
