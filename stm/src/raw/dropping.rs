//! Dropping values that own boxes that own values. A long linked list would overflow the stack.

use std::any::Any;
use std::cell::{Cell, RefCell};

/// At this depth of nested boxes, a value is queued, and the outermost drop frees it later.
const DEEPEST: u32 = 8;

thread_local! {
    // With no destructor, so that it is still there while the thread exits.
    static DEPTH: Cell<u32> = const { Cell::new(0) };
    static WAITING: RefCell<Vec<Box<dyn Any>>> = const { RefCell::new(Vec::new()) };
}

pub(super) fn drop_without_recursing<T: 'static>(value: T) {
    /// The guards `Leave` and `Drain` also run if a destructor panics.
    struct Leave;
    impl Drop for Leave {
        fn drop(&mut self) {
            DEPTH.set(DEPTH.get() - 1);
        }
    }
    struct Drain;
    impl Drop for Drain {
        fn drop(&mut self) {
            while let Ok(Some(value)) = WAITING.try_with(|waiting| waiting.borrow_mut().pop()) {
                drop(value);
            }
        }
    }

    if !std::mem::needs_drop::<T>() {
        return;
    }
    let depth = DEPTH.get();
    if depth >= DEEPEST {
        // If the thread is exiting and its list is gone, this drops the value here after all.
        let _ = WAITING.try_with(|waiting| waiting.borrow_mut().push(Box::new(value)));
        return;
    }
    DEPTH.set(depth + 1);
    let _leave = Leave;
    let _drain = (depth == 0).then(|| Drain);
    drop(value);
}
