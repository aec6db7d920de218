//! The changes that the hub has posted to one stream, and that the stream has yet to send.

use std::collections::VecDeque;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::Notify;

use super::cursor::Change;
use super::watcher::Watcher;
use crate::caller::Memory;

/// A mailbox that holds this much takes no further change. Its watchers then read the log at their own pace.
const FULL_BYTES: usize = 4 << 20;
/// The memory of a letter, besides its change.
const LETTER_BYTES: usize = 64;

pub(super) enum Letter {
    Change(Arc<Change>),
    /// The watcher has left the hub, and this is the first revision that has not been posted to it.
    Dropped(i64),
}

pub(super) struct Mailbox {
    /// Each letter comes with the memory that was counted for it.
    letters: Mutex<(VecDeque<(Arc<Watcher>, Letter, usize)>, Memory)>,
    pub(super) arrived: Notify,
}

impl Mailbox {
    pub(super) fn new(memory: Memory) -> Self {
        Self { letters: Mutex::new((VecDeque::new(), memory)), arrived: Notify::new() }
    }

    /// Returns false if there is no room.
    pub(super) fn post(&self, watcher: &Arc<Watcher>, change: &Arc<Change>) -> bool {
        let (letters, memory) = &mut *self.letters.lock();
        // The stream's watchers share the change, so it is counted once.
        let is_shared = matches!(letters.back(), Some((_, Letter::Change(last), _)) if Arc::ptr_eq(last, change));
        let bytes = LETTER_BYTES + if is_shared { 0 } else { change.bytes };
        if (!is_shared && memory.bytes() >= FULL_BYTES) || memory.add(bytes).is_err() {
            return false;
        }
        if letters.is_empty() {
            self.arrived.notify_one();
        }
        letters.push_back((Arc::clone(watcher), Letter::Change(Arc::clone(change)), bytes));
        true
    }

    pub(super) fn post_dropped(&self, watcher: Arc<Watcher>, next: i64) {
        self.letters.lock().0.push_back((watcher, Letter::Dropped(next), 0));
        self.arrived.notify_one();
    }

    pub(super) fn take(&self) -> Option<(Arc<Watcher>, Letter)> {
        let (letters, memory) = &mut *self.letters.lock();
        let (watcher, letter, bytes) = letters.pop_front()?;
        memory.remove(bytes);
        Some((watcher, letter))
    }

    pub(super) fn is_empty(&self) -> bool {
        self.letters.lock().0.is_empty()
    }
}
