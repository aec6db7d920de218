//! A sorted linked list.

use std::iter;

use anyhow::Result;
use ordino_stm::{Snapshot, Transaction, VBox};

use super::Variant;
use super::sets::Set;

type Link = VBox<Option<Node>>;

#[derive(Clone)]
struct Node {
    key: u32,
    next: Link,
}

pub(super) struct List {
    first: Link,
    variant: Variant,
}

impl List {
    /// Returns the link to the first node whose key is at least `key`, and that node.
    fn seek<'t>(&'t self, txn: &mut Transaction<'t, '_>, key: u32) -> (&'t Link, &'t Option<Node>) {
        let mut link = &self.first;
        loop {
            match txn.read(link) {
                Some(node) if node.key < key => link = &node.next,
                found => return (link, found),
            }
        }
    }

    fn walk<'a>(&'a self, snapshot: &'a Snapshot) -> impl Iterator<Item = u32> {
        let nodes = iter::successors(snapshot.read(&self.first).as_ref(), |node| {
            snapshot.read(&node.next).as_ref()
        });
        nodes.map(|node| node.key)
    }
}

impl Set for List {
    const KEYS: u32 = 500;

    fn new(variant: Variant) -> Self {
        Self { first: VBox::with_layout(None, variant.layout), variant }
    }

    fn contains(&self, snapshot: &Snapshot, key: u32) -> bool {
        self.walk(snapshot).find(|&found| found >= key) == Some(key)
    }

    fn insert<'t>(&'t self, txn: &mut Transaction<'t, '_>, key: u32) -> bool {
        let (link, after) = self.seek(txn, key);
        let is_new = after.as_ref().is_none_or(|node| node.key != key);
        if is_new {
            let next = VBox::with_layout(after.clone(), self.variant.layout);
            txn.set(link, Some(Node { key, next }));
        }
        is_new
    }

    fn remove<'t>(&'t self, txn: &mut Transaction<'t, '_>, key: u32) -> bool {
        let (link, found) = self.seek(txn, key);
        let Some(node) = found.as_ref().filter(|node| node.key == key) else { return false };
        let after = txn.read(&node.next);
        txn.set(link, after.clone());
        if self.variant.is_snapshot {
            // This write makes a concurrent change just after the node a conflict, whichever
            // transaction commits first.
            txn.set(&node.next, None);
        }
        true
    }

    fn keys(&self, snapshot: &Snapshot) -> Result<Vec<u32>> {
        Ok(self.walk(snapshot).collect())
    }
}
