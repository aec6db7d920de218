//! The rows in which running processes describe themselves. No verdict depends on these rows.

use bytes::Bytes;
use ordino_repository::{Key, Scan, Space};
use serde::{Deserialize, Serialize};

use crate::meta::scan_rows_of;
use crate::{FormatVersion, Row, Version};

/// Separates a node's release from the newest format that the node knows.
const FORMAT_MARK: &str = "+format.";

/// A node's latest report about itself, for `ordino status` and `ordino upgrade`. The row is deleted after
/// its node stops.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct NodeReport {
    /// The node's name, as operators see it.
    pub name: String,
    /// The version of Ordino that it runs, and the newest format that it knows, as in `0.1.0+format.2`. The
    /// format has no field of its own, because releases that know only format 1 must be able to read the row.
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
    /// The value of `release` for a node of this release.
    pub fn this_release() -> String {
        format!("{}{FORMAT_MARK}{}", env!("CARGO_PKG_VERSION"), FormatVersion::NEWEST)
    }

    /// The version of Ordino that the node runs, and the newest format that the node knows.
    pub fn release_and_format(&self) -> (&str, FormatVersion) {
        let marked = self.release.split_once(FORMAT_MARK);
        let parsed =
            marked.and_then(|(release, it)| Some((release, FormatVersion(it.parse().ok()?))));
        parsed.unwrap_or((&self.release, FormatVersion::FIRST))
    }

    /// The key of this node's row. A node that restarts under the same name replaces its old row.
    pub fn key(name: &str) -> Key {
        Space::Meta.key(format!("node/{name}"))
    }

    /// Finds every node's row.
    pub fn scan() -> Scan {
        scan_rows_of("node")
    }
}

/// Where a node serves etcd's API. The row is written together with the node's report. It is not part of the
/// report, because older releases must be able to read that.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct EtcdReport {
    /// The time in the node's report. If the two differ, the node has restarted without the port.
    pub time_ms: u64,
    /// The URL for clients.
    pub url: String,
}

impl Row for EtcdReport {}

impl EtcdReport {
    /// The key of the row that goes with the [`NodeReport`] under `report`.
    pub fn key(report: &Key) -> Key {
        Space::Meta.key([b"etcd/", &report.bytes[..]].concat())
    }

    /// Finds every node's row.
    pub fn scan() -> Scan {
        scan_rows_of("etcd")
    }
}

/// What a node has been doing. Like an [`EtcdReport`], the row is written together with the node's report.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct ActivityReport {
    /// The time in the node's report. If the two differ, the node has restarted with an older release.
    pub time_ms: u64,
    /// The node's commits since it started.
    pub commits: u64,
    /// The time that those commits took together, in microseconds.
    pub commit_micros: u64,
    /// The node's conflicts since it started.
    pub conflicts: u64,
    /// The keys that have caused the most conflicts lately, each with its count. A long key is cut short.
    pub contended: Vec<(Bytes, u64)>,
    /// The oldest transactions that the node's clients have open.
    pub oldest: Vec<OpenTransaction>,
}

/// A transaction that a client has open.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct OpenTransaction {
    /// The time since its begin.
    pub age_ms: u64,
    /// The version that it reads.
    pub snapshot: Version,
    /// The name of the token that began it. It is empty if the node has no tokens.
    pub token: String,
}

impl Row for ActivityReport {}

impl ActivityReport {
    /// The most keys, and the most transactions, in one report.
    pub const LISTED: usize = 10;

    /// The key of the row that goes with the [`NodeReport`] under `report`.
    pub fn key(report: &Key) -> Key {
        Space::Meta.key([b"activity/", &report.bytes[..]].concat())
    }

    /// Finds every node's row.
    pub fn scan() -> Scan {
        scan_rows_of("activity")
    }
}

/// What a sequencer says about itself, in the write with which it takes the lease. A release that knows only
/// format 1 leaves the row as it was, so the row describes the leader only if the ids match.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct SequencerReport {
    /// The sequencer's id in the head row.
    pub id: u64,
    /// The newest format that it knows.
    pub newest_format: FormatVersion,
}

impl Row for SequencerReport {}

impl SequencerReport {
    /// The key of this row.
    pub fn key() -> Key {
        Space::Meta.key("sequencer")
    }
}
