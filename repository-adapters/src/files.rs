//! Sharing out the files that a process may have open, so that clients cannot take the store's.

use rustix::process::{Resource, getrlimit};

/// `wanted`, or this percentage of the process's limit on open files if that is less.
///
/// The shares are 25 for an embedded store, 40 for clients' connections, 10 for connections that have
/// made no call yet, 3 for the same on each of a sequencer's two ports, and 3 for scrapes of metrics.
pub fn share_of_open_files(percent: u64, wanted: usize) -> usize {
    let share = getrlimit(Resource::Nofile).current.map(|limit| limit / 100 * percent);
    share
        .and_then(|share| usize::try_from(share).ok())
        .map_or(wanted, |share| wanted.min(share.max(20)))
}
