//! A node's settings, and the bounds that are not settings.

use std::net::SocketAddr;
use std::time::Duration;

use ordino_format::{Cluster, limits};
use ordino_repository::Namespace;

pub(crate) const DEFAULT_HISTORY: Duration = Duration::from_secs(600);

/// Who puts a cluster's commits in order. The stored data is the same either way.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Ordering {
    /// A sequencer.
    #[default]
    Sequencer,
    /// Each node for itself, under a lock in the repository. It needs no other process and no
    /// network between nodes, and one node appends at a time. While a sequencer leads, such a node cannot commit.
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
    /// How long an overwritten value stays readable, and a commit resolvable. Default: 10 minutes.
    ///
    /// The period belongs to the cluster. A longer one takes effect at once. A shorter one takes effect
    /// only if every node that is running was started with it. The default changes no cluster's period.
    pub history: Duration,
    /// Whether `history` was asked for, though it may equal the default.
    #[doc(hidden)]
    pub is_history_given: bool,
    /// How long one call may wait for the repository and the sequencer. Default: 10 seconds.
    pub timeout: Duration,
    /// Give every node of a cluster the same. Default: a sequencer.
    pub ordering: Ordering,
    /// Also run a sequencer, on this port and the next; it stands by if another leads. Port 0 picks
    /// a free pair. It is ignored with [`Ordering::Lock`], and on an embedded store, where the
    /// node has its own.
    pub sequencer: Option<SocketAddr>,
    /// The `HOST` or `HOST:PORT` at which other nodes reach that sequencer, if not the one bound.
    pub advertise: Option<String>,
    /// Send commit requests without their read sets at first, as the thesis does. Requests are
    /// smaller, and are sent again more often. Default: only those that read very many keys.
    pub withhold_reads: bool,
    /// What `ordino status` calls this node. Give each its own. Default: the machine's name, and a
    /// random number.
    pub name: Option<String>,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            namespace: Namespace::default(),
            cache_bytes: 256 << 20,
            history: DEFAULT_HISTORY,
            is_history_given: false,
            timeout: Duration::from_secs(10),
            ordering: Ordering::default(),
            sequencer: None,
            advertise: None,
            withhold_reads: false,
            name: None,
        }
    }
}

impl Options {
    /// The period that this node asks for. `None` if it goes by the cluster's.
    pub(crate) fn wanted_history(&self) -> Option<Duration> {
        (self.is_history_given || self.history != DEFAULT_HISTORY).then_some(self.history)
    }
}

/// Bounds that users need not think about. Tests shrink them to reach the edges.
///
/// A record's *weight* is about the memory that a node needs to keep it.
#[derive(Clone, Debug)]
pub struct Tuning {
    /// The window of a cluster that this node founds.
    pub window_bytes: u64,
    /// The weight of the records kept for validating old transactions. An older writer aborts.
    pub validation_bytes: u64,
    /// The weight of the records past the checkpoint at which commits wait for the indexer.
    pub backlog_bytes: u64,
    /// The largest value that travels in its request.
    pub inline_value_bytes: usize,
    /// All the values that travel in one request.
    pub inline_bytes: usize,
    /// A piece of a write set takes no further value once it has this many bytes.
    pub piece_bytes: usize,
    /// Writes, and records, in one fold: Redis serves nobody else while it applies them.
    pub fold_writes: usize,
    /// Rows asked of the repository at a time, by scans and readers of the log.
    pub page_rows: u32,
    /// How long a node must have seen a write set to take it for a dead node's.
    /// Well past any commit's timeout.
    pub orphan_age: Duration,
    /// The length of a benign list.
    pub benign: usize,
    /// How long a backup's pin may stay unchanged before it is deleted.
    pub pin_lease: Duration,
}

impl Default for Tuning {
    fn default() -> Self {
        Self {
            window_bytes: Cluster::WINDOW_BYTES,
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
