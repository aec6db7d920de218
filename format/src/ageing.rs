//! The rows that decide when old versions are collected. A repository may lack these rows.

use std::time::Duration;

use ordino_repository::{Key, Scan, Space};
use serde::{Deserialize, Serialize};

use crate::meta::scan_rows_of;
use crate::{Row, Version};

/// The cluster's elapsed time, and the ages of the log's records. This row changes only together with the
/// index row.
///
/// Nodes advance the time by their monotonic clocks. So it never jumps, and it stands still while no node
/// runs.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Clock {
    /// The time when the row was written.
    pub now: Duration,
    /// The node that wrote it.
    pub writer: u64,
    /// The readings that cover the log after the horizon, oldest first.
    pub readings: Vec<Reading>,
    /// The commit at the horizon, if only some of what it replaced has been deleted.
    pub partial: Option<PartialExpiry>,
}

impl Row for Clock {}

impl Clock {
    /// The key of this row.
    pub fn key() -> Key {
        Space::Meta.key("clock")
    }
}

/// Every record up to `version` was in the log at `time`.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Reading {
    /// A checkpoint.
    pub version: Version,
    /// The time on the cluster's [`Clock`].
    pub time: Duration,
}

/// A commit too large to collect in one write.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct PartialExpiry {
    /// The commit.
    pub version: Version,
    /// How many of the commit's writes have been collected.
    pub writes: u32,
}

/// How long the cluster keeps the past. Every move of the horizon is guarded on this row.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Retention {
    /// `Duration::MAX` is for ever.
    pub period: Duration,
    /// A shorter period that a node has asked for. It applies unless another node objects.
    pub proposal: Option<Duration>,
    /// Raised by each write.
    pub counter: u64,
}

impl Row for Retention {}

impl Retention {
    /// The key of this row.
    pub fn key() -> Key {
        Space::Meta.key("retention")
    }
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
        scan_rows_of("pin")
    }
}
