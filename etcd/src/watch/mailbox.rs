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
    contents: Mutex<Contents>,
    pub(super) arrived: Notify,
}

struct Contents {
    /// Each letter comes with the memory that was counted for it.
    letters: VecDeque<(Arc<Watcher>, Letter, usize)>,
    /// The memory of the letters that have been taken, and may not have been sent yet.
    taken_bytes: usize,
    memory: Memory,
}

impl Mailbox {
    pub(super) fn new(memory: Memory) -> Self {
        let contents = Contents { letters: VecDeque::new(), taken_bytes: 0, memory };
        Self { contents: Mutex::new(contents), arrived: Notify::new() }
    }

    /// Returns false if there is no room.
    pub(super) fn post(&self, watcher: &Arc<Watcher>, change: &Arc<Change>) -> bool {
        let Contents { letters, memory, .. } = &mut *self.contents.lock();
        // The stream's watchers share the change, so only its last letter counts it.
        let shared = letters.back_mut().filter(
            |(_, letter, _)| matches!(letter, Letter::Change(last) if Arc::ptr_eq(last, change)),
        );
        let more = LETTER_BYTES + if shared.is_some() { 0 } else { change.bytes };
        if (shared.is_none() && memory.bytes() >= FULL_BYTES) || memory.add(more).is_err() {
            return false;
        }
        shared.into_iter().for_each(|(.., bytes)| *bytes = LETTER_BYTES);
        if letters.is_empty() {
            self.arrived.notify_one();
        }
        letters.push_back((
            Arc::clone(watcher),
            Letter::Change(Arc::clone(change)),
            LETTER_BYTES + change.bytes,
        ));
        true
    }

    pub(super) fn post_dropped(&self, watcher: Arc<Watcher>, next: i64) {
        self.contents.lock().letters.push_back((watcher, Letter::Dropped(next), 0));
        self.arrived.notify_one();
    }

    pub(super) fn take(&self) -> Option<(Arc<Watcher>, Letter)> {
        let contents = &mut *self.contents.lock();
        let (watcher, letter, bytes) = contents.letters.pop_front()?;
        contents.taken_bytes += bytes;
        Some((watcher, letter))
    }

    /// Stops counting the letters that have been taken.
    pub(super) fn note_all_sent(&self) {
        let Contents { taken_bytes, memory, .. } = &mut *self.contents.lock();
        memory.remove(std::mem::take(taken_bytes));
    }

    pub(super) fn is_empty(&self) -> bool {
        self.contents.lock().letters.is_empty()
    }
}
