//! Opens the cluster in a repository, or creates a new cluster. No other module of this crate calls a
//! store.

use ordino_repository::{Condition, Read, Repository, Space, Write};
use xxhash_rust::xxh3::xxh3_64;

use crate::{Cluster, Error, FormatVersion, Head, Index, Point, Row, Stamp, Version, corrupt};

/// A source of random bits that are fit for keys.
pub trait Random: Sync {
    /// The next 64 bits.
    fn bits(&self) -> u64;
}

/// The settings of a cluster that a process creates because it found the repository empty. Only tests change
/// the defaults.
#[derive(Clone, Copy, Debug)]
pub struct NewCluster {
    /// See [`Cluster::window_bytes`].
    pub window_bytes: u64,
    /// The storage format.
    pub format: FormatVersion,
}

impl Default for NewCluster {
    fn default() -> Self {
        Self { window_bytes: Cluster::WINDOW_BYTES, format: FormatVersion::NEWEST }
    }
}

impl Cluster {
    /// Reads the cluster's row. In an empty repository, first creates a cluster with these settings.
    pub async fn open(
        repository: &dyn Repository,
        random: &(impl Random + ?Sized),
        settings: NewCluster,
    ) -> Result<Self, Error> {
        // The loop runs more than twice only if the store is emptied repeatedly, or is damaged.
        for _ in 0..4 {
            if let Some(cluster) = Self::read(repository).await? {
                return Ok(cluster);
            }
            // If several processes start together, one write succeeds. All the processes then read its
            // rows.
            let mut write = Self::first_rows(random, settings, Version(0));
            // Guard every row, so that a repository that lost only one of these rows is not overwritten.
            for key in write.changes.keys().cloned().collect::<Vec<_>>() {
                write.guard(key, Condition::Absent);
            }
            let _ = repository.write(write).await?;
        }
        Err(corrupt(&FormatVersion::key(), "is missing"))
    }

    async fn read(repository: &dyn Repository) -> Result<Option<Self>, Error> {
        let read = Read::default().get(FormatVersion::key()).get(Self::row_key());
        let mut view = repository.read(read.clone()).await?;
        if view.values.first() == Some(&None) {
            // A store that has lost some or all of *meta* is damaged, not new.
            let (spaces, read) = ([Space::Current, Space::History, Space::Log], Head::search(read));
            view = repository
                .read(spaces.into_iter().fold(read, |it, space| it.scan(space.scan(1))))
                .await?;
            if view.values.first() == Some(&None)
                && (Head::found_row(&view).is_some()
                    || view.pages.iter().any(|page| !page.rows.is_empty()))
            {
                return Err(corrupt(&FormatVersion::key(), "is missing"));
            }
        }
        let Some(Some(format)) = view.values.first() else { return Ok(None) };
        FormatVersion::from_row(format)?;
        Self::required(&Self::row_key(), view.values.get(1)).map(Some)
    }

    /// The rows of a new cluster, whose log starts after `version`.
    pub fn first_rows(
        random: &(impl Random + ?Sized),
        settings: NewCluster,
        version: Version,
    ) -> Write {
        let NewCluster { window_bytes, format } = settings;
        let byte = |_| random.bits() as u8;
        let cluster =
            Self { id: std::array::from_fn(byte), key: std::array::from_fn(byte), window_bytes };
        let origin = Point { version, stamp: Stamp(xxh3_64(&cluster.id)) };
        let mut write = Write::default();
        format.put(&mut write);
        cluster.put(Self::row_key(), &mut write);
        let head = Head { end: origin, epoch: 0, beat: 0, leader: None, format };
        head.put(head.key(), &mut write);
        Index::new(origin, format).put(Index::key(), &mut write);
        write
    }
}

impl Head {
    /// Reads the row.
    pub async fn read(repository: &dyn Repository) -> Result<Self, Error> {
        Self::from_view(&repository.read(Self::search(Read::default())).await?)
    }
}

impl Index {
    /// Reads the row.
    pub async fn read(repository: &dyn Repository) -> Result<Self, Error> {
        let view = repository.read(Read::default().get(Self::key())).await?;
        Self::required(&Self::key(), view.values.first())
    }
}
