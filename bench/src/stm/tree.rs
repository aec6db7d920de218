//! A red-black tree. Each key has its own box for its node, so a key also identifies a node.

use anyhow::{Result, ensure};
use ordino_stm::{Snapshot, Transaction, VArray, VBox};

use super::Variant;
use super::sets::Set;

type Link = Option<u32>;

#[derive(Clone, Copy, Default, PartialEq)]
struct Node {
    parent: Link,
    /// The child with the lower keys, then the child with the higher keys. An index into this
    /// array is a *side*.
    children: [Link; 2],
    red: bool,
}

pub(super) struct Tree {
    root: VBox<Link>,
    nodes: VArray<Node>,
}

impl Set for Tree {
    const KEYS: u32 = 16_384;
    const SURVIVES_WRITE_SKEW: bool = false;

    fn new(Variant { layout, .. }: Variant) -> Self {
        let nodes = VArray::with_layout(vec![Node::default(); Self::KEYS as usize], layout);
        Self { root: VBox::with_layout(None, layout), nodes }
    }

    fn contains(&self, snapshot: &Snapshot, key: u32) -> bool {
        let node = |at: u32| *snapshot.read(self.nodes.at(at as usize));
        descend(*snapshot.read(&self.root), key, node) == Some(key)
    }

    fn insert<'t>(&'t self, txn: &mut Transaction<'t, '_>, key: u32) -> bool {
        Editor { tree: self, txn }.insert(key)
    }

    fn remove<'t>(&'t self, txn: &mut Transaction<'t, '_>, key: u32) -> bool {
        Editor { tree: self, txn }.remove(key)
    }

    fn keys(&self, snapshot: &Snapshot) -> Result<Vec<u32>> {
        let mut keys = Vec::new();
        self.check(snapshot, *snapshot.read(&self.root), None, &mut keys)?;
        Ok(keys)
    }
}

/// The last node on the way from `root` to `key`.
fn descend(root: Link, key: u32, mut node: impl FnMut(u32) -> Node) -> Link {
    let mut at = root?;
    while at != key
        && let Some(child) = node(at).children[usize::from(key > at)]
    {
        at = child;
    }
    Some(at)
}

impl Tree {
    /// Lists the keys of a subtree, and returns its black height.
    fn check(
        &self,
        snapshot: &Snapshot,
        top: Link,
        parent: Link,
        keys: &mut Vec<u32>,
    ) -> Result<u32> {
        let Some(key) = top else { return Ok(0) };
        let read = |key: u32| snapshot.read(self.nodes.at(key as usize));
        let node = read(key);
        let lower = self.check(snapshot, node.children[0], top, keys)?;
        keys.push(key);
        let higher = self.check(snapshot, node.children[1], top, keys)?;
        let red_on_red = node.red && parent.is_some_and(|parent| read(parent).red);
        ensure!(
            node.parent == parent && lower == higher && !red_on_red,
            "node {key} breaks the rules"
        );
        Ok(lower + u32::from(!node.red))
    }
}

struct Editor<'a, 't, 'env> {
    tree: &'t Tree,
    txn: &'a mut Transaction<'t, 'env>,
}

impl Editor<'_, '_, '_> {
    fn node(&mut self, key: u32) -> Node {
        *self.txn.read(self.tree.nodes.at(key as usize))
    }

    /// Changes a node. The node is written only if it differs, because every write can cause a conflict.
    fn edit(&mut self, link: impl Into<Link>, change: impl FnOnce(&mut Node)) {
        let Some(key) = link.into() else { return };
        let (old, mut new) = (self.node(key), self.node(key));
        change(&mut new);
        if new != old {
            self.txn.set(self.tree.nodes.at(key as usize), new);
        }
    }

    fn is_red(&mut self, link: Link) -> bool {
        link.is_some_and(|key| self.node(key).red)
    }

    fn paint(&mut self, link: impl Into<Link>, red: bool) {
        self.edit(link, |node| node.red = red);
    }

    fn attach(&mut self, parent: Link, side: usize, child: Link) {
        match parent {
            Some(parent) => self.edit(parent, |node| node.children[side] = child),
            None => self.txn.set(&self.tree.root, child),
        }
        self.edit(child, |node| node.parent = parent);
    }

    /// The parent of `key`, and which side of the parent `key` is on.
    fn place(&mut self, key: u32) -> (Link, usize) {
        let parent = self.node(key).parent;
        (parent, parent.map_or(0, |parent| usize::from(key > parent)))
    }

    /// Rotates `key` above its parent.
    fn lift(&mut self, key: u32) {
        let (Some(parent), side) = self.place(key) else { return };
        let ((above, its_side), inner) = (self.place(parent), self.node(key).children[1 - side]);
        self.attach(Some(parent), side, inner);
        self.attach(above, its_side, Some(key));
        self.attach(Some(key), 1 - side, Some(parent));
    }

    fn nearest(&mut self, key: u32) -> Link {
        descend(*self.txn.read(&self.tree.root), key, |at| self.node(at))
    }

    fn insert(&mut self, mut key: u32) -> bool {
        let parent = self.nearest(key);
        if parent == Some(key) {
            return false;
        }
        self.edit(key, |node| *node = Node { red: true, ..Node::default() });
        self.attach(parent, parent.map_or(0, |parent| usize::from(key > parent)), Some(key));
        while let (Some(mut parent), side) = self.place(key)
            && self.node(parent).red
        {
            let (Some(grandparent), parents_side) = self.place(parent) else {
                self.paint(parent, false);
                break;
            };
            let uncle = self.node(grandparent).children[1 - parents_side];
            self.paint(grandparent, true);
            if self.is_red(uncle) {
                self.paint(parent, false);
                self.paint(uncle, false);
                key = grandparent;
                continue;
            }
            if side != parents_side {
                self.lift(key);
                parent = key;
            }
            self.lift(parent);
            self.paint(parent, false);
            break;
        }
        true
    }

    fn remove(&mut self, key: u32) -> bool {
        if self.nearest(key) != Some(key) {
            return false;
        }
        // A node with two children gives its place to its successor, which is unlinked instead.
        let [lower, higher] = self.node(key).children;
        let unlinked = lower.and(descend(higher, key, |at| self.node(at))).unwrap_or(key);
        let (Node { children: [a, b], red, .. }, (mut parent, side)) =
            (self.node(unlinked), self.place(unlinked));
        self.attach(parent, side, a.or(b));
        if unlinked != key {
            let (old, (above, its_side)) = (self.node(key), self.place(key));
            self.paint(unlinked, old.red);
            self.attach(above, its_side, Some(unlinked));
            (0..2).for_each(|side| self.attach(Some(unlinked), side, old.children[side]));
            parent = if parent == Some(key) { Some(unlinked) } else { parent };
        }
        if !red {
            self.make_up_black(parent, side, a.or(b));
        }
        true
    }

    /// Rebalances after a removal. The subtree `short`, on `side` of `above`, has one black node
    /// too few on every path.
    fn make_up_black(&mut self, mut above: Link, mut side: usize, mut short: Link) {
        while !self.is_red(short)
            && let Some(parent) = above
            && let Some(sibling) = self.node(parent).children[1 - side]
        {
            let Node { children, red, .. } = self.node(sibling);
            let (near, far) = (children[side], children[1 - side]);
            if red {
                self.lift(sibling);
                self.paint(sibling, false);
                self.paint(parent, true);
            } else if self.is_red(far) {
                let colour = self.node(parent).red;
                self.lift(sibling);
                self.paint(sibling, colour);
                self.paint(parent, false);
                return self.paint(far, false);
            } else if let Some(near) = near.filter(|_| self.is_red(near)) {
                self.lift(near);
                self.paint(near, false);
                self.paint(sibling, true);
            } else {
                self.paint(sibling, true);
                (short, (above, side)) = (Some(parent), self.place(parent));
            }
        }
        self.paint(short, false);
    }
}
