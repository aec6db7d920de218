//! Divides up the process's limit on open files, so that clients cannot use up the store's share.

use rustix::process::{Resource, getrlimit};

/// What a process opens files for, besides the connections of its clients.
#[derive(Clone, Copy)]
pub enum FileUse {
    /// The files of an embedded store.
    Store,
    /// Connections that have made no admitted call yet.
    NewConnections,
    /// Connections that are not yet admitted, on one of a sequencer's two ports.
    NewLinkConnections,
    /// Scrapes of metrics.
    Scrapes,
    /// Connections to the store, the links of a cluster's nodes, and all else.
    Other,
}

impl FileUse {
    const ALL: [Self; 6] = [
        Self::Store,
        Self::NewConnections,
        Self::NewLinkConnections,
        Self::NewLinkConnections,
        Self::Scrapes,
        Self::Other,
    ];

    /// How many files this use may have open.
    pub fn limit(self) -> usize {
        let (most, percent_of_process) = match self {
            Self::Store => (900, 25),
            Self::NewConnections => (1024, 10),
            Self::NewLinkConnections => (128, 3),
            Self::Scrapes => (64, 3),
            Self::Other => (3200, 16),
        };
        (limit_of_process() / 100 * percent_of_process).clamp(16, most)
    }

    /// How many files are left for the connections of clients.
    pub fn left_for_clients() -> usize {
        limit_of_process().saturating_sub(Self::ALL.map(Self::limit).iter().sum()).max(16)
    }
}

fn limit_of_process() -> usize {
    let limit = getrlimit(Resource::Nofile).current;
    limit.and_then(|limit| usize::try_from(limit).ok()).unwrap_or(usize::MAX)
}
