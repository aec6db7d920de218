//! The rows that describe a cluster and how far it has got.

use ordino_repository::{Key, Scan, Space};
use serde::{Deserialize, Serialize};

use crate::{Error, FormatVersion, Point, Row, Version};

/// The start of the format row while a restore is loading the repository. No release serves the repository
/// during that time.
pub const RESTORING: &str = "restoring ";

/// Finds the rows whose keys start with `kind` and a slash. A cluster has far fewer such rows than the limit.
pub(crate) fn scan_rows_of(kind: &str) -> Scan {
    // `0` follows `/`.
    Space::Meta.scan(4096).from(format!("{kind}/")).before(format!("{kind}0"))
}

/// The values that are chosen when a repository is first used. They never change.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Cluster {
    /// Distinguishes this cluster's messages from the messages of other clusters.
    pub id: [u8; 16],
    /// A secret that is known to whoever can read the repository. It seals the link, and signs transaction
    /// ids.
    pub key: [u8; 32],
    /// The weight of the records that a verdict looks back over.
    pub window_bytes: u64,
}

impl Row for Cluster {}

impl Cluster {
    /// The window of a new cluster: some 13,000 small commits, far more than are ever in flight.
    pub const WINDOW_BYTES: u64 = 8 << 20;

    /// The key of this row.
    pub fn row_key() -> Key {
        Space::Meta.key("cluster")
    }

    /// The key of an empty row that exists if a restore founded the cluster.
    pub fn restored_key() -> Key {
        Space::Meta.key("restored")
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
    /// No record or verdict after this position has been trimmed.
    pub trimmed: Version,
    /// The node that wrote the row. Other nodes let it act as the indexer while the row keeps changing.
    pub owner: u64,
    /// Raised by each write.
    pub counter: u64,
    /// The format of the repository, as in the head row.
    #[serde(skip)]
    pub format: FormatVersion,
    /// The format that the log had at the checkpoint. It is older than `format` until the upgrade's record is
    /// folded.
    #[serde(skip)]
    pub checkpoint_format: FormatVersion,
}

impl Row for Index {
    fn encode_body(&self) -> Vec<u8> {
        self.format.encode_row(self, &self.checkpoint_format)
    }

    fn decode_body(key: &Key, body: &[u8]) -> Result<Self, Error> {
        let (index, format, checkpoint_format) = FormatVersion::decode_row(key, body)?;
        Ok(Self { format, checkpoint_format, ..index })
    }
}

impl Index {
    /// The row of a log with nothing before `start`.
    pub fn new(start: Point, format: FormatVersion) -> Self {
        let Point { version, .. } = start;
        Self {
            checkpoint: start,
            partial: None,
            window_start: version,
            horizon: version,
            trimmed: version,
            owner: 0,
            counter: 0,
            format,
            checkpoint_format: format,
        }
    }

    /// The key of this row.
    pub fn key() -> Key {
        Space::Meta.key("index")
    }

    /// The newest record that has been folded into *current*, fully or in part.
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
