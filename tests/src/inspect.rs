//! Helpers that read and write a store directly.

use std::sync::Arc;

use bytes::Bytes;
use ordino_repository::{Key, Read, Repository, Space, Write, Written};
use ordino_sequencer::format::{Cluster, FormatVersion, Head, Index, NewCluster, Row};
use ordino_sequencer::host::System;

use crate::eventually;

pub async fn open(url: &str) -> Arc<dyn Repository> {
    open_in(url, "ordino").await
}

pub async fn open_in(url: &str, namespace: &str) -> Arc<dyn Repository> {
    ordino_repository::open(&url.parse().unwrap(), &namespace.parse().unwrap()).await.unwrap()
}

/// Creates a cluster in an empty store, as a release whose newest storage format is `format` would.
pub async fn create_cluster(repository: &dyn Repository, format: FormatVersion) {
    Cluster::open(repository, &System, NewCluster { format, ..NewCluster::default() })
        .await
        .unwrap();
}

/// The number of rows in a space. Rows that are added during the count may be left out.
pub async fn rows(repository: &dyn Repository, space: Space) -> usize {
    let (mut count, mut scan) = (0, space.scan(2000));
    loop {
        let read = Read::default().scan(scan.clone()).budget(4 << 20);
        let page = repository.read(read).await.unwrap().pages.remove(0);
        count += page.rows.len();
        match page.rows.last() {
            Some((last, _)) if page.more => scan = scan.from([last, &[0][..]].concat()),
            _ => return count,
        }
    }
}

/// The head of the log, and the index row.
pub async fn progress(repository: &dyn Repository) -> (Head, Index) {
    let view = repository.read(Head::search(Read::default().get(Index::key()))).await.unwrap();
    let head = Head::from_view(&view).unwrap();
    (head, Index::required(&Index::key(), view.values.first()).unwrap())
}

/// Waits until the whole log is folded.
pub async fn indexed(repository: &dyn Repository) {
    eventually("the indexer catches up", async || {
        let (head, index) = progress(repository).await;
        index.checkpoint == head.end
    })
    .await;
}

pub async fn apply(
    repository: &dyn Repository,
    changes: impl IntoIterator<Item = (Key, Option<Bytes>)>,
) {
    let mut write = Write::default();
    write.changes.extend(changes);
    assert_eq!(repository.write(write).await.unwrap(), Written::Applied);
}

/// Every row of a small store, as changes for [`apply`].
pub async fn dump(repository: &dyn Repository) -> Vec<(Key, Option<Bytes>)> {
    let mut read = Read::default();
    read.scans.extend(Space::ALL.iter().map(|space| space.scan(100_000)));
    let pages = Space::ALL.iter().zip(repository.read(read).await.unwrap().pages);
    pages
        .flat_map(|(space, page)| {
            page.rows.into_iter().map(|(key, row)| (space.key(key), Some(row)))
        })
        .collect()
}
