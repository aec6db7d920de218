//! The heap that a million boxes take. Alone in its process, since the count is the process's.
#![cfg(not(ordino_loom))]

use std::alloc::System;
use std::time::{Duration, Instant};

use ordino_stm::{Layout, VArray, atomically, collect, read_only};
use stats_alloc::{INSTRUMENTED_SYSTEM, StatsAlloc};

#[global_allocator]
static HEAP: &StatsAlloc<System> = &INSTRUMENTED_SYSTEM;

const BOXES: usize = 1_000_000;
/// What does not grow with the array: its header, the registry, the collector's thread.
const FIXED: usize = 16 << 10;

fn heap() -> usize {
    let stats = HEAP.stats();
    stats.bytes_allocated - stats.bytes_deallocated
}

#[test]
fn a_box_at_rest_is_its_value_and_one_word() {
    for (layout, bytes) in [(Layout::Adaptive, 16), (Layout::Extended, 40)] {
        let before = heap();
        let is_at_rest = || heap().abs_diff(before + bytes * BOXES) <= FIXED;
        let array = VArray::with_layout(0..BOXES as u64, layout);
        assert!(is_at_rest(), "{layout:?}: {} bytes", heap() - before);

        read_only(|_keeps_old_versions| {
            for first in (0..BOXES).step_by(1000) {
                atomically(|txn| (first..first + 1000).for_each(|n| txn.set(array.at(n), 7)));
            }
            assert!(heap() > before + (bytes + 24) * BOXES);
        });
        let deadline = Instant::now() + Duration::from_secs(60);
        while !is_at_rest() {
            assert!(Instant::now() < deadline, "{layout:?}: {} bytes", heap() - before);
            collect();
        }
        assert!(read_only(|snapshot| array.iter().all(|vbox| *snapshot.read(vbox) == 7)));
    }
}
