//! The rows that describe a cluster and how far it has got.

use ordino_repository::{Key, Space};
use serde::{Deserialize, Serialize};

use crate::{Point, Row, Version};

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

    /// Holds [`FORMAT_VERSION`](crate::FORMAT_VERSION) in decimal, so that any release can read it.
    pub fn format_key() -> Key {
        Space::Meta.key("format")
    }

    /// The key of this row.
    pub fn row_key() -> Key {
        Space::Meta.key("cluster")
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
