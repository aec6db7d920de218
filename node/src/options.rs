//! A node's settings, and the internal limits that users cannot set.

use std::net::SocketAddr;
use std::time::Duration;

use ordino_format::{NewCluster, limits};
use ordino_repository::Namespace;
use ordino_sequencer::LeaseLength;

pub(crate) const DEFAULT_HISTORY: Duration = Duration::from_secs(600);

/// Who puts a cluster's commits in order. The stored data is the same either way.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Ordering {
    /// A sequencer.
    #[default]
    Sequencer,
    /// Each node appends its own commits, under a lock in the repository. One node appends at a time. This
    /// needs no other process, and no network between nodes. While a sequencer leads, a node with this
    /// setting cannot commit.
    Lock,
}

/// A node's settings. Start from [`Options::default`], and change fields.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Options {
    /// The part of the store that the cluster uses.
    pub namespace: Namespace,
    /// The memory for cached keys and values. Default: 256 MiB.
    pub cache_bytes: usize,
    /// How long an overwritten value stays readable, and how long a commit can be resolved. Default: 10
    /// minutes.
    ///
    /// The whole cluster shares one period. A longer period takes effect at once. A shorter period takes
    /// effect only if every running node was started with it. The default value never changes a cluster's
    /// period.
    pub history: Duration,
    /// Whether `history` was set explicitly, even if to the default value.
    #[doc(hidden)]
    pub is_history_given: bool,
    /// How long this node makes the cluster keep the answer to an [`Execute`](crate::Execute) whose caller chose an
    /// idempotency key. Default: a day. A key also lasts for `history`, so zero stores no answers.
    pub idempotency_retention: Duration,
    /// How long one call may wait for the repository and the sequencer. Default: 10 seconds.
    pub timeout: Duration,
    /// How commits are put in order. Give every node of a cluster the same value. Default: a sequencer.
    pub ordering: Ordering,
    /// Also run a sequencer, on this port and the next port. The sequencer stands by if another sequencer
    /// leads. Port 0 picks a free pair of ports. This setting is ignored with [`Ordering::Lock`]. It is also
    /// ignored on an embedded store, where the node has its own sequencer.
    pub sequencer: Option<SocketAddr>,
    /// The `HOST` or `HOST:PORT` at which other nodes reach this node's sequencer, if that differs from the
    /// bound address.
    pub advertise: Option<String>,
    /// How long this node's sequencer, or this node while it holds the lock, may hang before another process takes
    /// over. It is from 300 milliseconds to a minute. Default: 1.2 seconds.
    pub lease: Duration,
    /// Send commit requests without their conflict sets at first, as the thesis does. Requests are smaller,
    /// but are sent again more often. Default: only very large conflict sets are withheld.
    pub withhold_reads: bool,
    /// The node's name in `ordino status`. Give each node a different name. Default: the machine's name and a
    /// random number.
    pub name: Option<String>,
    /// The URL at which this process serves etcd's API, for the other nodes to list.
    #[doc(hidden)]
    pub etcd_url: Option<String>,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            namespace: Namespace::default(),
            cache_bytes: 256 << 20,
            history: DEFAULT_HISTORY,
            is_history_given: false,
            idempotency_retention: Duration::from_secs(24 * 3600),
            timeout: Duration::from_secs(10),
            ordering: Ordering::default(),
            sequencer: None,
            advertise: None,
            lease: LeaseLength::DEFAULT,
            withhold_reads: false,
            name: None,
            etcd_url: None,
        }
    }
}

impl Options {
    /// The history period that this node asks for. `None` if the node accepts the cluster's period.
    pub(crate) fn wanted_history(&self) -> Option<Duration> {
        (self.is_history_given || self.history != DEFAULT_HISTORY).then_some(self.history)
    }
}

/// Internal limits that users need not think about. Tests shrink them to reach edge cases.
///
/// A record's *weight* is the approximate memory that a node needs to keep the record.
#[derive(Clone, Debug)]
pub struct Tuning {
    /// The settings to use if this node creates the cluster.
    pub new_cluster: NewCluster,
    /// The weight of the records kept for validating old transactions. A writing transaction aborts if its
    /// snapshot is older than these records.
    pub validation_bytes: u64,
    /// Commits wait for the indexer once the records past the checkpoint reach this weight.
    pub backlog_bytes: u64,
    /// The largest value that travels in its request.
    pub inline_value_bytes: usize,
    /// The limit on the total size of the values that travel in one request.
    pub inline_bytes: usize,
    /// A piece of a write set is full once it has this many bytes.
    pub piece_bytes: usize,
    /// The most writes, and the most records, in one fold. Redis serves no other client while it applies a
    /// fold.
    pub fold_writes: usize,
    /// How many rows scans and readers of the log request from the repository at a time.
    pub page_rows: u32,
    /// How long a node must have seen a write set before it assumes that the write set's origin has died.
    /// This is much longer than any commit's timeout.
    pub orphan_age: Duration,
    /// The most transactions that a request lists as benign.
    pub benign: usize,
    /// How long a backup's pin may stay unchanged before it is deleted.
    pub pin_lease: Duration,
}

impl Default for Tuning {
    fn default() -> Self {
        Self {
            new_cluster: NewCluster::default(),
            validation_bytes: 64 << 20,
            backlog_bytes: 32 << 20,
            inline_value_bytes: 1024,
            inline_bytes: 256 << 10,
            piece_bytes: 256 << 10,
            fold_writes: 2048,
            page_rows: 1024,
            orphan_age: Duration::from_secs(30),
            benign: limits::BENIGN,
            pin_lease: Duration::from_secs(60),
        }
    }
}
