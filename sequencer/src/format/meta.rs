//! The rows that describe a cluster and how far it has got.

use ordino_repository::{Condition, Key, Read, Repository, Space, Write};
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

use super::{FORMAT_VERSION, Point, Row, Stamp, Version, corrupt};
use crate::Error;
use crate::host::Host;

/// What the format row starts with while a restore is loading the repository. No release serves it then.
pub const RESTORING: &str = "restoring ";

/// What is settled when a repository is first used, and never changes.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Cluster {
    /// Tells this cluster's messages from another's.
    pub id: [u8; 16],
    /// A secret of those who can read the repository. It seals the link, and signs transactions' ids.
    pub key: [u8; 32],
    /// The weight of the records that a verdict looks back over.
    pub window_bytes: u64,
}

impl Row for Cluster {}

impl Cluster {
    /// The window of a new cluster: some 13,000 small commits, far more than are ever in flight.
    pub const WINDOW_BYTES: u64 = 8 << 20;

    /// Holds [`FORMAT_VERSION`] in decimal, so that any release can read it.
    pub fn format_key() -> Key {
        Space::Meta.key("format")
    }

    /// The key of this row.
    pub fn row_key() -> Key {
        Space::Meta.key("cluster")
    }

    /// Reads the cluster's row. In an empty repository, first founds a cluster with this window.
    pub async fn open(
        repository: &dyn Repository,
        host: &dyn Host,
        window_bytes: u64,
    ) -> Result<Self, Error> {
        // More than twice round only if the store is emptied again and again, or is damaged.
        for _ in 0..4 {
            if let Some(cluster) = Self::read(repository).await? {
                return Ok(cluster);
            }
            // Of several processes that start together one wins, and all read what it wrote.
            let mut write = Self::found(host, window_bytes, Version(0));
            // On every row, so that a repository that lost just one of them is not founded over.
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
    pub fn found(host: &dyn Host, window_bytes: u64, version: Version) -> Write {
        let byte = |_| host.random() as u8;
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

/// The end of the log, and the lease on appending to it. Every change is guarded on the whole row.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Head {
    /// The last record.
    pub end: Point,
    /// Raised by each takeover.
    pub epoch: u64,
    /// Raised by each write, so that standbys see a leader at work even when the log is idle.
    pub beat: u64,
    /// `None` while the lease is free.
    pub leader: Option<Leader>,
}

impl Row for Head {}

impl Head {
    /// The key of this row.
    pub fn key() -> Key {
        Space::Meta.key("head")
    }

    /// Reads the row.
    pub async fn read(repository: &dyn Repository) -> Result<Self, Error> {
        let view = repository.read(Read::default().get(Self::key())).await?;
        Self::required(&Self::key(), view.values.first())
    }
}

/// The sequencer that holds the lease, or the node that holds it as a lock for one append.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Leader {
    /// Chosen at random when the process starts.
    pub id: u64,
    /// `HOST:PORT`, where nodes push requests. It publishes on the next port. Empty: a node.
    pub address: String,
    /// How long the head must stay unchanged before a standby takes over.
    pub lease_ms: u64,
}

impl Leader {
    /// Whether it is a node, which will let go after its append.
    pub fn is_lock(&self) -> bool {
        self.address.is_empty()
    }
}

/// How far the log has been folded into *current* and *history*, and how much of the past is left.
///
/// Every write of the indexer and of GC changes this row and is guarded on it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Index {
    /// Every commit up to here is folded.
    pub checkpoint: Point,
    /// The commit just after the checkpoint, if only some of its writes are folded.
    pub partial: Option<PartialFold>,
    /// Where the window starts for the record after the checkpoint.
    pub window_start: Version,
    /// The oldest version that can be read.
    pub horizon: Version,
    /// The log and its verdicts are whole after this position.
    pub trimmed: Version,
    /// The node that wrote the row. Others leave the work to it while the row keeps changing.
    pub owner: u64,
    /// Raised by each write.
    pub counter: u64,
}

impl Row for Index {}

impl Index {
    /// The row of a log with nothing before `start`.
    pub fn new(start: Point) -> Self {
        let Point { version, .. } = start;
        Self {
            checkpoint: start,
            partial: None,
            window_start: version,
            horizon: version,
            trimmed: version,
            owner: 0,
            counter: 0,
        }
    }

    /// The key of this row.
    pub fn key() -> Key {
        Space::Meta.key("index")
    }

    /// The newest record that *current* shows any trace of.
    pub fn frontier(&self) -> Point {
        self.partial.map_or(self.checkpoint, |partial| partial.commit)
    }
}

/// A commit too large to fold in one write.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct PartialFold {
    /// The commit.
    pub commit: Point,
    /// How many of its writes are folded.
    pub writes: u32,
}
