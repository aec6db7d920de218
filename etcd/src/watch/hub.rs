//! Follows the log once for all of a node's live watchers. A change wakes only the streams that it concerns.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use bytes::Bytes;
use ordino_format::KeyRange;
use parking_lot::Mutex;
use tokio::sync::Notify;

use super::cursor::{Change, Cursor};
use super::mailbox::Mailbox;
use super::watcher::Watcher;
use crate::caller::Memory;
use crate::error::Result;
use crate::keys;
use crate::revisions::Revisions;
use crate::store::Store;

/// The largest change that the hub holds. Each stream reads a larger one itself, within its caller's caps.
const CHANGE_BYTES: usize = 64 << 20;

#[derive(Default)]
pub(crate) struct Hub {
    members: Mutex<Members>,
    serials: AtomicU64,
    first_joined: Notify,
    /// Notified when the hub has posted a change.
    pub(super) advanced: Notify,
}

#[derive(Default)]
struct Members {
    /// How far changes have been posted. `None` while the hub is idle.
    position: Option<Revisions>,
    /// Whether any watcher has asked for previous values since the hub was last idle.
    wants_previous: bool,
    /// The watchers of one key, by that tagged key.
    of_keys: BTreeMap<Bytes, Group>,
    of_ranges: BTreeMap<KeyRange, Group>,
}

/// The watchers of the same keys, by serial number.
type Group = BTreeMap<u64, Member>;

struct Member {
    watcher: Arc<Watcher>,
    mailbox: Arc<Mailbox>,
    /// The first revision that the watcher wants.
    first: i64,
}

impl Member {
    fn drop_before(&self, revision: i64) {
        self.mailbox.post_dropped(Arc::clone(&self.watcher), self.first.max(revision));
    }
}

impl Hub {
    pub(super) fn next_serial(&self) -> u64 {
        self.serials.fetch_add(1, Relaxed)
    }

    /// The revision up to which every change has been posted, unless the hub is idle.
    pub(super) fn reached(&self) -> Option<i64> {
        self.members.lock().position.map(|position| position.current)
    }

    /// Makes a watcher live from the revision `first`. Returns false if the hub has passed that revision. An idle
    /// hub starts at `position`.
    pub(super) fn join(
        &self,
        watcher: &Arc<Watcher>,
        mailbox: &Arc<Mailbox>,
        first: i64,
        position: &Revisions,
    ) -> bool {
        let members = &mut *self.members.lock();
        if first <= members.position.as_ref().unwrap_or(position).current {
            return false;
        }
        if members.position.is_none() {
            members.position = Some(*position);
            self.first_joined.notify_one();
        }
        members.wants_previous |= watcher.request.prev_kv;
        let group = match keys::is_single(&watcher.keys) {
            true => members.of_keys.entry(watcher.keys.start.clone()).or_default(),
            false => members.of_ranges.entry(watcher.keys.clone()).or_default(),
        };
        group.insert(
            watcher.serial,
            Member { watcher: Arc::clone(watcher), mailbox: Arc::clone(mailbox), first },
        );
        true
    }

    pub(super) fn leave(&self, watcher: &Watcher) {
        self.members.lock().remove(watcher);
    }

    /// Follows the log whenever there are live watchers. Never returns.
    pub(crate) async fn run(&self, store: &Store) {
        loop {
            self.first_joined.notified().await;
            if let Err(why) = self.follow(store).await {
                tracing::debug!("etcd's watchers fall back on reading the log: {why}");
            }
            let members = &mut *self.members.lock();
            let Members { position, of_keys, of_ranges, .. } = std::mem::take(members);
            let next = position.map_or(0, |position| position.current.saturating_add(1));
            let groups = of_keys.values().chain(of_ranges.values());
            groups.flat_map(Group::values).for_each(|member| member.drop_before(next));
        }
    }

    async fn follow(&self, store: &Store) -> Result<()> {
        let Some(start) = self.members.lock().position else { return Ok(()) };
        let (everything, memory) = (vec![keys::all()], Memory::up_to(CHANGE_BYTES));
        let mut cursor =
            Cursor::open(&store.node, (start, start.current), everything, memory).await?;
        loop {
            cursor.wants_previous = self.members.lock().wants_previous;
            let change = cursor.next().await?;
            let mut members = self.members.lock();
            if members.of_keys.is_empty() && members.of_ranges.is_empty() {
                return Ok(());
            }
            change.into_iter().for_each(|change| members.post(&Arc::new(change)));
            members.position = Some(cursor.position);
            drop(members);
            self.advanced.notify_waiters();
        }
    }
}

impl Members {
    fn post(&mut self, change: &Arc<Change>) {
        let of_keys = change.events.iter().filter_map(|(key, _)| self.of_keys.get(key));
        let of_ranges =
            self.of_ranges.iter().filter(|(keys, _)| change.touches(keys)).map(|(_, group)| group);
        let mut dropped = Vec::new();
        for member in of_keys
            .chain(of_ranges)
            .flat_map(Group::values)
            .filter(|it| it.first <= change.revision)
        {
            let lacks_previous = member.watcher.request.prev_kv && !change.has_previous;
            if lacks_previous || !member.mailbox.post(&member.watcher, change) {
                member.drop_before(change.revision);
                dropped.push(Arc::clone(&member.watcher));
            }
        }
        dropped.iter().for_each(|watcher| self.remove(watcher));
    }

    fn remove(&mut self, watcher: &Watcher) {
        fn remove_from<K: Ord>(groups: &mut BTreeMap<K, Group>, key: &K, serial: u64) {
            if groups
                .get_mut(key)
                .is_some_and(|group| group.remove(&serial).is_some() && group.is_empty())
            {
                groups.remove(key);
            }
        }
        remove_from(&mut self.of_keys, &watcher.keys.start, watcher.serial);
        remove_from(&mut self.of_ranges, &watcher.keys, watcher.serial);
    }
}
