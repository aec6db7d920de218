//! The rows that running nodes refresh. A row is deleted after its node stops. No verdict depends on these
//! rows.

use ordino_repository::{Key, Scan, Space};
use serde::{Deserialize, Serialize};

use crate::{Row, Version};

/// The most rows of one kind that a scan reads. A cluster has far fewer.
const ROWS: u32 = 4096;

fn scan(kind: &str) -> Scan {
    // `0` follows `/`.
    Space::Meta.scan(ROWS).from(format!("{kind}/")).before(format!("{kind}0"))
}

/// A backup's hold on the horizon. It lapses if it stops changing.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct BackupPin {
    /// The horizon is not to move past this.
    pub version: Version,
    /// Raised by each renewal.
    pub beat: u64,
}

impl Row for BackupPin {}

impl BackupPin {
    /// The key of the pin that has this random number.
    pub fn key(number: u64) -> Key {
        Space::Meta.key(format!("pin/{number:016x}"))
    }

    /// Finds every pin.
    pub fn scan() -> Scan {
        scan("pin")
    }
}

/// A node's latest report about itself, for `ordino status`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct NodeReport {
    /// The node's name, as operators see it.
    pub name: String,
    /// The version of Ordino that it runs.
    pub release: String,
    /// Its clock, in milliseconds since 1970.
    pub time_ms: u64,
    /// Whether it could commit.
    pub ready: bool,
    /// The last record that it had decided.
    pub version: Version,
    /// The records that it lacked when it last read the head.
    pub lag: u64,
    /// The memory of its cache.
    pub cache_bytes: u64,
    /// Gets since it started.
    pub cache_reads: u64,
    /// The gets that went to the repository.
    pub cache_misses: u64,
}

impl Row for NodeReport {}

impl NodeReport {
    /// The key of this node's row. A node that restarts under the same name replaces its old row.
    pub fn key(name: &str) -> Key {
        Space::Meta.key(format!("node/{name}"))
    }

    /// Finds every node's row.
    pub fn scan() -> Scan {
        scan("node")
    }
}
