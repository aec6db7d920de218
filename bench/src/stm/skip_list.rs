//! A skip list.

use std::iter;

use anyhow::{Result, ensure};
use ordino_stm::{Layout, Snapshot, Transaction, VArray};

use super::Variant;
use super::sets::Set;

const LEVELS: usize = 14;

/// A node's links, lowest level first.
type Tower = VArray<Option<Node>>;

#[derive(Clone)]
struct Node {
    key: u32,
    next: Tower,
}

pub(super) struct SkipList {
    first: Tower,
    layout: Layout,
    is_snapshot: bool,
}

/// Half of the keys reach the second level, a quarter the third, and so on.
fn height(key: u32) -> usize {
    (key.wrapping_add(1).wrapping_mul(0x9E37_79B9).leading_zeros() as usize + 1).min(LEVELS)
}

impl SkipList {
    /// Returns the last tower before `key` at each level, and the node that has `key` if there is such a node.
    fn seek<'a>(
        &'a self,
        key: u32,
        mut read: impl FnMut(&'a Tower, usize) -> &'a Option<Node>,
    ) -> ([&'a Tower; LEVELS], Option<&'a Node>) {
        let (mut before, mut tower, mut next) = ([&self.first; LEVELS], &self.first, None);
        for level in (0..LEVELS).rev() {
            next = read(tower, level).as_ref();
            while let Some(node) = next.filter(|node| node.key < key) {
                (tower, next) = (&node.next, read(&node.next, level).as_ref());
            }
            before[level] = tower;
        }
        (before, next.filter(|node| node.key == key))
    }
}

impl Set for SkipList {
    const KEYS: u32 = 16_384;

    fn new(Variant { layout, is_snapshot, .. }: Variant) -> Self {
        Self { first: VArray::with_layout(vec![None; LEVELS], layout), layout, is_snapshot }
    }

    fn contains(&self, snapshot: &Snapshot, key: u32) -> bool {
        self.seek(key, |tower, level| snapshot.read(tower.at(level))).1.is_some()
    }

    fn insert<'t>(&'t self, txn: &mut Transaction<'t, '_>, key: u32) -> bool {
        let (before, None) = self.seek(key, |tower, level| txn.read(tower.at(level))) else {
            return false;
        };
        let links = (0..height(key)).map(|level| before[level].at(level));
        let next =
            VArray::with_layout(links.clone().map(|link| txn.read(link).clone()), self.layout);
        links.for_each(|link| txn.set(link, Some(Node { key, next: next.clone() })));
        true
    }

    fn remove<'t>(&'t self, txn: &mut Transaction<'t, '_>, key: u32) -> bool {
        let (before, Some(node)) = self.seek(key, |tower, level| txn.read(tower.at(level))) else {
            return false;
        };
        for (level, link) in node.next.iter().enumerate() {
            let after = txn.read(link);
            txn.set(before[level].at(level), after.clone());
            if self.is_snapshot {
                // This write prevents write skew, as in the linked list's `remove`.
                txn.set(link, None);
            }
        }
        true
    }

    fn keys(&self, snapshot: &Snapshot) -> Result<Vec<u32>> {
        let walk = |level| {
            let first = snapshot.read(self.first.at(level)).as_ref();
            iter::successors(first, move |node| snapshot.read(node.next.at(level)).as_ref())
                .map(|node| node.key)
        };
        for level in 1..LEVELS {
            ensure!(
                walk(level).eq(walk(0).filter(|&key| height(key) > level)),
                "level {level} is wrong"
            );
        }
        Ok(walk(0).collect())
    }
}
