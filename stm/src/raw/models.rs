//! `loom` models of commit, helping, GC and the two layouts. `scripts/test` runs them.
//!
//! Values are `loom` cells that a read touches and a drop overwrites, so a free that is not ordered
//! after every read fails the model as a data race.

use std::convert::Infallible;
use std::sync::Arc;

use loom::cell::UnsafeCell;
use loom::thread;

use super::*;
use crate::Options;

struct Probe(UnsafeCell<u32>);

// SAFETY: the cell is written only through `&mut self`.
unsafe impl Sync for Probe {}

impl Probe {
    fn new(value: u32) -> Self {
        Self(UnsafeCell::new(value))
    }

    fn get(&self) -> u32 {
        // SAFETY: as above.
        self.0.with(|value| unsafe { *value })
    }
}

impl Clone for Probe {
    fn clone(&self) -> Self {
        Self::new(self.get())
    }
}

impl Drop for Probe {
    fn drop(&mut self) {
        // SAFETY: as above.
        self.0.with_mut(|value| unsafe { *value = u32::MAX });
    }
}

struct World<const N: usize = 2> {
    memory: Memory,
    boxes: [VBox<Probe>; N],
}

impl<const N: usize> World<N> {
    /// One attempt. `change` maps the values read to the writes.
    fn attempt(&self, change: impl Fn([u32; N]) -> [Option<u32>; N]) -> bool {
        let Ok(outcome) = Transaction::attempt(
            &self.memory,
            &Options::new(),
            &mut Default::default(),
            |txn| {
                let read = self.boxes.each_ref().map(|vbox| txn.read(vbox).get());
                for (vbox, value) in self.boxes.iter().zip(change(read)) {
                    value.into_iter().for_each(|value| txn.set(vbox, Probe::new(value)));
                }
                Ok::<_, Infallible>(())
            },
            || (),
        );
        outcome.is_some()
    }

    fn increment_both(&self) -> bool {
        self.attempt(|values| values.map(|value| Some(value + 1)))
    }

    /// Leaves a commit in the queue, as a committer that stalls would.
    fn enqueue(&self, version: u64, value: u32) {
        let mut writes = WriteSet::new(self.memory.id());
        self.boxes.iter().for_each(|vbox| writes.insert(vbox.into(), Probe::new(value)));
        SnapshotPin::new(&self.memory).append([(version, writes)].into_iter());
    }

    fn read(&self, help: bool) -> [u32; N] {
        let mut pin = SnapshotPin::new(&self.memory);
        if help {
            pin.advance();
        }
        self.boxes.each_ref().map(|vbox| pin.read(vbox.into()).get())
    }
}

fn model<const N: usize>(
    preemptions: usize,
    check: impl Fn(&Arc<World<N>>) + Send + Sync + 'static,
) {
    let mut builder = loom::model::Builder::new();
    // `LOOM_MAX_PREEMPTIONS` asks for a deeper search. One more takes many minutes.
    builder.preemption_bound.get_or_insert(preemptions);
    builder.check(move || {
        let memory = Memory::new(0);
        let boxes =
            [0; N].map(|value| VBox::within(memory.id(), Probe::new(value), Layout::Adaptive));
        check(&Arc::new(World { memory, boxes }));
    });
}

fn spawn<R: 'static, const N: usize>(
    world: &Arc<World<N>>,
    run: fn(&World<N>) -> R,
) -> impl FnOnce() -> R + use<R, N> {
    let world = Arc::clone(world);
    let thread = thread::spawn(move || run(&world));
    move || thread.join().unwrap()
}

#[test]
fn racing_commits_lose_no_update_and_one_always_wins() {
    model::<2>(2, |world| {
        let theirs = spawn(world, World::increment_both);
        let commits = u32::from(world.increment_both()) + u32::from(theirs());
        assert!(commits >= 1);
        assert_eq!(world.read(false), [commits, commits]);
    });
}

#[test]
fn racing_commits_allow_no_write_skew() {
    model::<2>(2, |world| {
        let theirs = spawn(world, |world| world.attempt(|[_, b]| [(b == 0).then_some(1), None]));
        world.attempt(|[a, _]| [None, (a == 0).then_some(1)]);
        theirs();
        assert_eq!(world.read(false).iter().sum::<u32>(), 1);
    });
}

#[test]
fn helpers_finish_stalled_commits_in_order() {
    model::<2>(2, |world| {
        world.enqueue(3, 30);
        world.enqueue(5, 50);
        let helper = spawn(world, |world| world.read(true));
        assert_eq!(world.read(true), [50, 50]);
        assert_eq!(helper(), [50, 50]);
    });
}

#[test]
fn a_reader_never_sees_half_a_write_back() {
    model::<2>(1, |world| {
        world.enqueue(1, 10);
        let helpers = [(); 2].map(|()| spawn(world, |world| world.read(true)));
        let [a, b] = world.read(false);
        assert_eq!(a, b);
        assert_eq!(helpers.map(|join| join()), [[10, 10]; 2]);
    });
}

#[test]
fn gc_frees_nothing_that_a_starting_reader_needs() {
    model::<2>(2, |world| {
        let reader = spawn(world, |world| world.read(false));
        for _ in 0..2 {
            assert!(world.increment_both());
            world.memory.collect();
        }
        let [a, b] = reader();
        assert!(a == b && a <= 2);
        assert_eq!(world.memory.collect(), Some(2));
    });
}

#[test]
fn gc_frees_nothing_under_a_late_helper() {
    model::<2>(2, |world| {
        world.enqueue(1, 10);
        let helper = spawn(world, |world| world.read(true));
        assert_eq!(world.read(true), [10, 10]);
        world.memory.collect();
        assert_eq!(helper(), [10, 10]);
    });
}

#[test]
fn gc_sees_a_pin_in_a_new_segment() {
    model::<2>(2, |world| {
        let crowd = [SnapshotPin::new(&world.memory), SnapshotPin::new(&world.memory)];
        let reader = spawn(world, |world| world.read(false));
        assert!(world.increment_both());
        drop(crowd);
        world.memory.collect();
        assert!(matches!(reader(), [0, 0] | [1, 1]));
    });
}

impl World<1> {
    fn is_compact(&self) -> bool {
        BoxRef::from(&self.boxes[0]).cell.is_compact()
    }
}

#[test]
fn a_reader_is_safe_through_extend_revert_and_extend() {
    model::<1>(3, |world| {
        assert!(world.increment_both());
        let reader = spawn(world, |world| {
            let pin = SnapshotPin::new(&world.memory);
            let value = pin.read((&world.boxes[0]).into());
            assert_eq!(u64::from(value.get()), pin.version());
        });
        world.memory.collect();
        assert!(world.increment_both());
        world.memory.collect();
        reader();
        world.memory.collect();
        assert!(world.is_compact() && world.read(false) == [2]);
    });
}

/// One helper may see the body that is being reverted, and the other the compact box.
#[test]
fn a_revert_races_with_two_helpers_of_the_next_write() {
    model::<1>(2, |world| {
        assert!(world.increment_both());
        world.enqueue(2, 20);
        let old = SnapshotPin::new(&world.memory);
        let helpers =
            [(); 2].map(|()| spawn(world, |world| SnapshotPin::new(&world.memory).help()));
        world.memory.collect();
        helpers.into_iter().for_each(|join| join());
        assert_eq!(old.read((&world.boxes[0]).into()).get(), 1);
        drop(old);
        world.memory.collect();
        assert!(world.is_compact() && world.read(false) == [20]);
    });
}

/// The reader may begin after the revert, and before the write that extends the box is published.
#[test]
fn a_reader_finds_the_inline_value_behind_a_write_that_raced_with_a_revert() {
    model::<1>(2, |world| {
        assert!(world.increment_both());
        world.enqueue(2, 20);
        let helper = spawn(world, |world| SnapshotPin::new(&world.memory).help());
        world.memory.collect();
        let pin = SnapshotPin::new(&world.memory);
        world.memory.collect();
        let value = pin.read((&world.boxes[0]).into()).get();
        assert_eq!(value, if pin.version() == 1 { 1 } else { 20 });
        helper();
    });
}

#[test]
fn an_entry_that_one_probe_has_found_is_found_by_the_next() {
    use super::buckets::{Array, WriterState};
    use super::sync::AtomicPtr;
    use super::sync::Ordering::{Acquire, SeqCst};

    // Three entries take the same slot in turn. The first and the last have the same tag.
    const HASHES: [u64; 3] = [1 << 32, 2 << 32, 1 << 32];
    let pointer = |number: usize| std::ptr::without_provenance_mut::<u8>(number + 1);
    let is_there = move |array: &Array<u8>| {
        let is_last = |slot: &AtomicPtr<u8>| (slot.load(Acquire) == pointer(2)).then_some(());
        array.probe(HASHES[2], is_last).is_some()
    };
    loom::model(move || {
        let array = std::sync::Arc::new(Array::with_room(0));
        let (mut writer_state, shared) = (WriterState::of(&array), array.clone());
        array.put(&mut writer_state, HASHES[0], pointer(0));
        let reader = loom::thread::spawn(move || assert!(!is_there(&shared) || is_there(&shared)));
        for number in 1..3 {
            array.probe(HASHES[number - 1], |slot| Some(slot.swap(std::ptr::null_mut(), SeqCst)));
            assert!(array.rebuilt_if_crowded(&mut writer_state).is_none());
            array.put(&mut writer_state, HASHES[number], pointer(number));
        }
        reader.join().unwrap();
        assert!(is_there(&array));
    });
}
