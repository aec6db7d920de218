//! The items that only `ordino-node` has.

use std::fmt::{Debug, Display};
use std::hash::Hash;
use std::net::SocketAddr;
use std::ops::Deref;
use std::str::FromStr;
use std::sync::Arc;
use std::time::Duration;

use ordino_node::repository::{self, Namespace, Repository};
use ordino_node::{
    Bytes, CommitId, Error, InvalidCommitId, Node, Options, Ordering, Outcome, Point, Result, Scan,
    Stamp, Transaction, Value, Version, limits,
};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::send;

use_common_items!(ordino_node, ordino_node::Node, ordino_node::Value);

fn traits() {
    implements!(CommitId, Point, Stamp, Version: Serialize + DeserializeOwned);
    implements!(CommitId: Copy + Ord + Hash + Debug + Display + FromStr<Err = InvalidCommitId>);
    implements!(InvalidCommitId: Copy + std::error::Error);
    implements!(Error: From<InvalidCommitId> + From<repository::Error>);
    implements!(Ordering: Copy + Debug + Default + Eq);
    implements!(Value: Clone + Debug + Default + Eq + Send + Sync + Deref<Target = [u8]> + AsRef<[u8]>);
    implements!(Value: From<Bytes> + From<&'static [u8]> + From<&'static str> + Into<Bytes>);
    implements!(Value: PartialEq<str> + PartialEq<Vec<u8>>);
}

const LIMITS: [usize; 8] = [
    limits::EXECUTE_READ_BYTES,
    limits::EXECUTE_READS,
    limits::IDEMPOTENCY_KEY_BYTES,
    limits::KEY_BYTES,
    limits::READS,
    limits::VALUE_BYTES,
    limits::WRITE_BYTES,
    limits::WRITES,
];

async fn open(mut options: Options, repository: Arc<dyn Repository>) -> Result<()> {
    options.namespace = Namespace::default();
    options.cache_bytes = 1_usize;
    (options.history, options.timeout) = (Duration::ZERO, Duration::ZERO);
    [options.ordering, _] = [Ordering::Sequencer, Ordering::Lock];
    options.sequencer = None::<SocketAddr>;
    (options.advertise, options.name) = (Some(String::new()), Some(String::new()));
    options.withhold_reads = true;
    let _: Node = send(Node::open_with("memory:", options.clone())).await?;
    let _: Node = send(Node::with_repository(repository, options)).await?;
    let db: Node = send(Node::open("memory:")).await?;
    let _: bool = db.is_ready();
    let () = send(db.close()).await;
    Ok(())
}

async fn transactions(db: Node, mut txn: Transaction) -> Result<()> {
    let (id, _): (CommitId, Point) = (txn.id(), txn.snapshot());
    let _: Outcome = send(db.resolve(id)).await?;
    let _: bool = Scan::all().is_finished();
    let () = send(txn.prefetch(&["key"])).await?;
    let _ = txn.get_many::<&str>(["key"]).await?;
    let () = txn.release_if_old();
    let txn: Transaction = send(txn.commit_and_begin()).await?;
    let _: Point = send(txn.commit_with::<&str, &str>([("key", Some("value"))])).await?;
    Ok(())
}
