//! The checks that every adapter must pass. [`run`] is the one entry point, and panics on a failure.
#![allow(clippy::unwrap_used)]

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures::future::join_all;

use crate::{Condition, Key, Page, Read, Repository, Scan, Space, Write, Written};

/// Where most checks put their rows. Some stores order all writes to *current* on one row, which
/// would hide the races that these checks look for.
const SPACE: Space = Space::Verdicts;

/// Runs every check on `repository`, which must be empty, and leaves it empty.
///
/// Use a multi-threaded runtime, so that the races are real.
pub async fn run(repository: Arc<dyn Repository>) {
    let store = Store(repository);
    macro_rules! checks {
        ($($check:ident),* $(,)?) => {$(
            println!("conformance: {}", stringify!($check));
            $check(&store).await;
            store.clear().await;
        )*};
    }
    checks!(
        rows_are_put_replaced_and_deleted,
        spaces_are_separate,
        all_byte_values_sort_unsigned,
        scans_keep_their_bounds_and_limit,
        the_budget_cuts_a_read_short,
        many_gets_keep_their_order,
        guards_decide_and_name_every_failure,
        one_of_racing_guarded_writes_wins,
        a_guard_holds_until_its_write_is_visible,
        reads_see_whole_writes,
        reads_see_whole_writes_while_the_store_flushes,
        overlapping_writes_all_succeed,
        the_largest_key_value_and_batch_fit,
    );
}

#[derive(Clone)]
struct Store(Arc<dyn Repository>);

impl Store {
    async fn write(&self, build: impl FnOnce(&mut Write) -> &mut Write) -> Written {
        let mut write = Write::default();
        build(&mut write);
        self.0.write(write).await.unwrap()
    }

    async fn apply(&self, build: impl FnOnce(&mut Write) -> &mut Write) {
        assert_eq!(self.write(build).await, Written::Applied);
    }

    async fn fill(&self, rows: impl IntoIterator<Item = (Key, Bytes)>) {
        self.apply(|write| rows.into_iter().fold(write, |w, (key, value)| w.put(key, value))).await;
    }

    async fn get(&self, key: Key) -> Option<Bytes> {
        self.0.read(Read::default().get(key)).await.unwrap().values.pop().unwrap()
    }

    async fn scan(&self, scan: Scan) -> Page {
        self.0.read(Read::default().scan(scan)).await.unwrap().pages.pop().unwrap()
    }

    async fn keys(&self, scan: Scan) -> Vec<Bytes> {
        self.scan(scan).await.rows.into_iter().map(|(key, _)| key).collect()
    }

    async fn clear(&self) {
        for &space in Space::ALL {
            while let keys = self.keys(space.scan(10_000)).await
                && !keys.is_empty()
            {
                self.apply(|write| keys.into_iter().fold(write, |w, k| w.delete(space.key(k))))
                    .await;
            }
        }
    }

    /// Runs `count` tasks at once.
    async fn race<F>(&self, count: usize, task: impl Fn(Self, usize) -> F) -> Vec<F::Output>
    where
        F: Future<Output: Send + 'static> + Send + 'static,
    {
        let tasks = (0..count).map(|index| tokio::spawn(task(self.clone(), index)));
        join_all(tasks).await.into_iter().map(Result::unwrap).collect()
    }
}

fn key(bytes: impl Into<Bytes>) -> Key {
    SPACE.key(bytes)
}

fn all() -> Scan {
    SPACE.scan(1000)
}

fn text(value: impl ToString) -> Bytes {
    value.to_string().into()
}

async fn rows_are_put_replaced_and_deleted(store: &Store) {
    assert_eq!(store.0.read(Read::default()).await.unwrap(), crate::View::default());
    store.apply(|write| write).await;
    store.apply(|write| write.put(key("a"), "1").put(key("empty"), "").delete(key("never"))).await;
    let read = ["never", "a", "empty", "a"].into_iter().fold(Read::default(), |r, k| r.get(key(k)));
    let expected = [None, Some(text(1)), Some(text("")), Some(text(1))];
    assert_eq!(store.0.read(read).await.unwrap().values, expected);

    store.apply(|write| write.put(key("a"), "2").delete(key("empty"))).await;
    assert_eq!(store.get(key("empty")).await, None);
    assert_eq!(store.scan(all()).await.rows, [(text("a"), text(2))]);
}

async fn spaces_are_separate(store: &Store) {
    store.fill(Space::ALL.iter().map(|space| (space.key("k"), text("to be replaced")))).await;
    store.fill(Space::ALL.iter().map(|space| (space.key("k"), text(space.name())))).await;
    for space in Space::ALL {
        assert_eq!(store.get(space.key("k")).await, Some(text(space.name())));
        for reverse in [false, true] {
            let rows = store.scan(space.scan(9).reverse(reverse)).await.rows;
            assert_eq!(rows, [(text("k"), text(space.name()))]);
        }
    }
}

async fn all_byte_values_sort_unsigned(store: &Store) {
    let keys = (0..=255).flat_map(|byte| [vec![byte], vec![byte, 0], vec![byte, 255]]);
    let mut rows: Vec<_> = keys.map(Bytes::from).map(|key| (key.clone(), key)).collect();
    store.fill(rows.iter().map(|(bytes, value)| (key(bytes.clone()), value.clone()))).await;
    assert_eq!(store.scan(all()).await.rows, rows);
    rows.reverse();
    assert_eq!(store.scan(all().reverse(true)).await.rows, rows);
    for byte in 0..255 {
        let keys = store.keys(all().from(vec![byte, 0]).before(vec![byte + 1, 0])).await;
        assert_eq!(keys, [vec![byte, 0], vec![byte, 255], vec![byte + 1]]);
    }
}

async fn scans_keep_their_bounds_and_limit(store: &Store) {
    store.fill(["b", "c", "d", "e"].map(|name| (key(name), text(name)))).await;
    assert_eq!(store.keys(all().from("c").before("e")).await, ["c", "d"]);
    assert_eq!(store.keys(all().from("c").before("e").reverse(true)).await, ["d", "c"]);
    assert_eq!(store.keys(all().from("bb").before("dd").reverse(true)).await, ["d", "c"]);
    assert_eq!(store.keys(SPACE.scan(2).reverse(true)).await, ["e", "d"]);
    for empty in [all().from("c").before("c"), all().from("d").before("c"), all().before("")] {
        assert_eq!(store.scan(empty.clone().reverse(true)).await, Page::default());
        assert_eq!(store.scan(empty).await, Page::default());
    }
    for (limit, rows, more) in [(3, 3, true), (4, 4, true), (5, 4, false)] {
        let page = store.scan(SPACE.scan(limit)).await;
        assert_eq!((page.rows.len(), page.more), (rows, more));
    }
}

async fn the_budget_cuts_a_read_short(store: &Store) {
    store.fill(["a", "b", "c"].map(|name| (key(name), text("ten bytes.")))).await;
    let read = Read::default().get(key("a")).get(key("none")).get(key("b")).scan(all()).scan(all());
    for (budget, values, pages) in [
        (1, 1, [(0, true), (0, true)]),
        (10, 1, [(0, true), (0, true)]),
        (11, 3, [(0, true), (0, true)]),
        (35, 3, [(2, true), (0, true)]),
        (51, 3, [(3, false), (1, true)]),
        (81, 3, [(3, false), (3, false)]),
    ] {
        let view = store.0.read(read.clone().budget(budget)).await.unwrap();
        let seen: Vec<_> = view.pages.iter().map(|page| (page.rows.len(), page.more)).collect();
        assert_eq!((view.values.len(), &seen[..]), (values, &pages[..]), "budget {budget}");
    }
}

async fn many_gets_keep_their_order(store: &Store) {
    let spaces = [Space::Current, Space::History];
    let row = |n: usize| {
        (spaces[n / 150 % 2].key(text(n)), (!n.is_multiple_of(7)).then(|| noise(n * n % 3000)))
    };
    store.fill((0..500).map(row).filter_map(|(key, value)| Some((key, value?)))).await;
    let (gets, values): (Vec<_>, Vec<_>) = (0..500).rev().map(row).unzip();
    let read = Read { gets, ..Read::default() };
    assert!(store.0.read(read.clone()).await.unwrap().values == values);
    let budget: usize = values[..300].iter().flatten().map(Bytes::len).sum();
    assert!(store.0.read(read.budget(budget as u32)).await.unwrap().values == values[..300]);
}

async fn guards_decide_and_name_every_failure(store: &Store) {
    use Condition::{Absent, Equals, Exists};
    store.apply(|write| write.put(key("a"), "1").put(key("empty"), "")).await;
    let guards = [
        ("a", Exists, true),
        ("a", Absent, false),
        ("a", Equals(text(1)), true),
        ("a", Equals(text("1.0")), false),
        ("empty", Equals(text("")), true),
        ("empty", Absent, false),
        ("none", Absent, true),
        ("none", Exists, false),
        ("none", Equals(text("")), false),
    ];
    let write = |passing_only: bool| {
        let chosen = guards.iter().filter(move |(.., holds)| *holds || !passing_only);
        store.write(move |write| {
            let write = chosen.fold(write, |w, (name, test, _)| w.guard(key(*name), test.clone()));
            write.put(key("none"), "2").delete(key("a"))
        })
    };
    assert_eq!(write(false).await, Written::Refused(vec![1, 3, 5, 7, 8]));
    assert_eq!(store.keys(all()).await, ["a", "empty"]);
    assert_eq!(write(true).await, Written::Applied);
    assert_eq!(store.keys(all()).await, ["empty", "none"]);
}

async fn one_of_racing_guarded_writes_wins(store: &Store) {
    for round in 0..40 {
        // Even rounds race to create the row, odd ones to replace it.
        let row = key(text(round / 2));
        let condition = store.get(row.clone()).await.map_or(Condition::Absent, Condition::Equals);
        let outcomes =
            store.race(16, |store, racer| {
                let (row, condition) = (row.clone(), condition.clone());
                let value = format!("{round} {racer}");
                async move {
                    store.write(|write| write.guard(row.clone(), condition).put(row, value)).await
                }
            });
        let outcomes = outcomes.await.into_iter().enumerate();
        let winners: Vec<_> =
            outcomes.filter(|(_, written)| *written == Written::Applied).collect();
        assert_eq!(winners.len(), 1, "round {round}");
        assert_eq!(store.get(row).await, Some(text(format!("{round} {}", winners[0].0))));
    }
}

/// Write skew: each of two writes changes the row that the other write's guard checks.
async fn a_guard_holds_until_its_write_is_visible(store: &Store) {
    for round in 0..100 {
        let rows = [key(format!("{round}a")), key(format!("{round}b"))];
        let exist = round % 2 == 0;
        if exist {
            store.fill(rows.clone().map(|row| (row, text("")))).await;
        }
        let outcomes = store.race(2, |store, racer| {
            let (mine, theirs) = (rows[racer].clone(), rows[1 - racer].clone());
            async move {
                let written = store.write(|write| match exist {
                    true => write.guard(theirs, Condition::Exists).delete(mine),
                    false => write.guard(theirs, Condition::Absent).put(mine, ""),
                });
                written.await == Written::Applied
            }
        });
        assert!(matches!(outcomes.await[..], [true, false] | [false, true]), "round {round}");
    }
}

async fn reads_see_whole_writes(store: &Store) {
    let rows = |round: usize| {
        let keys = (0..20).map(|index| key(text(index))).chain([Space::Meta.key("k")]);
        keys.map(move |key| (key, text(round)))
    };
    store.fill(rows(0)).await;
    let tasks = store.race(4, |store, task| async move {
        for round in 1..200 {
            if task == 0 {
                store.fill(rows(round)).await;
                continue;
            }
            let read = Read::default().get(Space::Meta.key("k")).scan(all()).scan(all());
            let view = store.0.read(read).await.unwrap();
            let scanned = view.pages.iter().flat_map(|page| &page.rows);
            let alike = scanned.filter(|(_, value)| Some(value) == view.values[0].as_ref());
            assert_eq!(alike.count(), 40);
        }
    });
    tasks.await;
}

/// A log-structured store moves rows from memory to files in the background. A read that starts just
/// as that ends, during a large write, must still see all of the write or none of it.
async fn reads_see_whole_writes_while_the_store_flushes(store: &Store) {
    // With this many rows, about one flush in two ends while a write is being applied.
    const ROWS: u32 = 10_000;
    const ROUNDS: u32 = 120;
    let row = |index: u32| key(index.to_be_bytes().to_vec());
    let rows = move |round: u32| {
        let value = Bytes::from(round.to_be_bytes().repeat(225));
        (0..ROWS).map(move |index| (row(index), value.clone()))
    };
    store.fill(rows(0)).await;
    let is_writing = Arc::new(AtomicBool::new(true));
    let tasks = store.race(3, |store, task| {
        let is_writing = Arc::clone(&is_writing);
        async move {
            if task == 0 {
                // A store that takes long over a write gets fewer of them.
                let started = Instant::now();
                for round in
                    (1..=ROUNDS).take_while(|_| started.elapsed() < Duration::from_secs(15))
                {
                    store.fill(rows(round)).await;
                }
                is_writing.store(false, Relaxed);
            }
            while is_writing.load(Relaxed) {
                let read = Read::default().get(row(0)).get(row(ROWS - 1));
                let values = store.0.read(read).await.unwrap().values;
                assert!(
                    values[0].is_some() && values[0] == values[1],
                    "a read saw part of a write"
                );
            }
        }
    });
    tasks.await;
}

/// Stores that lock rows must not deadlock, whichever rows are put, deleted or guarded.
async fn overlapping_writes_all_succeed(store: &Store) {
    store.apply(|write| write.put(key("y"), "").put(key("z"), "")).await;
    let tasks = store.race(8, |store, task| async move {
        for round in 0..25 {
            let (guarded, changed) = if task % 2 == 0 { ("y", "z") } else { ("z", "y") };
            let applied = store.apply(|write| {
                for index in 0..30 {
                    match (task + round + index) % 3 {
                        0 => write.delete(key(text(index))),
                        _ => write.put(key(text(index)), text(task)),
                    };
                }
                match task % 4 {
                    0 | 1 => write.guard(key(guarded), Condition::Exists).put(key(changed), ""),
                    _ => write,
                }
            });
            applied.await;
        }
    });
    tasks.await;
    let rows = store.scan(all().before("y")).await.rows;
    assert_eq!(rows.len(), 20);
    assert!(rows.iter().all(|(_, value)| *value == rows[0].1), "the last write is whole");
}

/// Bytes that no store can compress.
fn noise(length: usize) -> Bytes {
    let mut state = length as u64;
    let words = std::iter::repeat_with(|| {
        state = state.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1);
        ((state >> 32) as u32).to_le_bytes()
    });
    words.flatten().take(length).collect()
}

async fn the_largest_key_value_and_batch_fit(store: &Store) {
    let (long_key, value) = (key(noise(Key::MAX_BYTES)), noise(Write::MAX_BYTES));
    store.apply(|write| write.put(long_key.clone(), value.clone())).await;
    assert!(store.get(long_key.clone()).await == Some(value));
    store.apply(|write| write.guard(long_key.clone(), Condition::Exists).delete(long_key)).await;

    const ROWS: u32 = 100_000;
    let row =
        |index: u32| (Bytes::from(index.to_be_bytes().to_vec()), noise(300 + index as usize % 9));
    store.fill((0..ROWS).map(row).map(|(bytes, value)| (key(bytes), value))).await;
    for first in (0..ROWS).step_by(10_000) {
        let page = store.scan(SPACE.scan(10_000).from(row(first).0)).await;
        assert!(page.rows.into_iter().eq((first..first + 10_000).map(row)));
    }
}
