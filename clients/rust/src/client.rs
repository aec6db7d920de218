//! Choosing a node, and beginning or resolving a transaction on it.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use ordino_proto::v1::{self, ResolveRequest};
use parking_lot::Mutex;

use crate::cluster_name::KnownCluster;
use crate::node::Node;
use crate::{Begin, ErrorKind, Identity, Outcome, Point, Result, Transaction};

/// A client of one cluster. It spreads transactions over the nodes, and avoids those that fail.
///
/// Clones share their connections. It needs a `tokio` runtime.
#[derive(Clone)]
pub struct Client {
    pub(crate) nodes: Arc<[Arc<Node>]>,
    pub(crate) cluster: KnownCluster,
    turn: Arc<AtomicUsize>,
    pub(crate) retry_for: Duration,
    /// The version in the last answer to an `Execute`.
    pub(crate) known_version: Arc<Mutex<Option<u64>>>,
}

/// A client's settings. Start from [`Options::default`], and change fields.
#[derive(Clone)]
#[non_exhaustive]
pub struct Options {
    /// How long `transact`, `execute` and a watcher go on trying, through conflicts and failures, before
    /// they return the last error. Default: a minute.
    pub retry_for: Duration,
    /// What `ordino token new` printed, for nodes that ask for a token.
    pub token: Option<String>,
    /// The issuers, in PEM, to check nodes' certificates against. It turns TLS on, as does an address
    /// that starts with `https://`. Default: the system's.
    pub ca: Option<Vec<u8>>,
    /// A client certificate. It turns TLS on too.
    pub identity: Option<Identity>,
}

impl std::fmt::Debug for Options {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Options").field("retry_for", &self.retry_for).finish_non_exhaustive()
    }
}

impl Default for Options {
    fn default() -> Self {
        Self { retry_for: Duration::from_secs(60), token: None, ca: None, identity: None }
    }
}

impl Client {
    /// Takes the `HOST:PORT` of each node, and fails unless one of them answers. It also fails if two
    /// belong to different clusters.
    pub async fn connect(addresses: impl IntoIterator<Item = impl AsRef<str>>) -> Result<Self> {
        Self::connect_with(addresses, Options::default()).await
    }

    /// Like [`connect`](Self::connect), with settings.
    pub async fn connect_with(
        addresses: impl IntoIterator<Item = impl AsRef<str>>,
        options: Options,
    ) -> Result<Self> {
        let cluster = KnownCluster::default();
        let nodes = addresses
            .into_iter()
            .map(|address| Node::new(address.as_ref(), &options, &cluster).map(Arc::new));
        let client = Self {
            nodes: nodes.collect::<Result<_>>()?,
            cluster,
            turn: Arc::new(AtomicUsize::new(rand::random::<u16>().into())),
            retry_for: options.retry_for,
            known_version: Arc::default(),
        };
        client.greet_nodes().await?;
        Ok(client)
    }

    /// Begins a strictly serializable transaction.
    pub async fn begin(&self) -> Result<Transaction> {
        self.begin_with(Begin::default()).await
    }

    /// Begins a transaction.
    pub async fn begin_with(&self, begin: Begin) -> Result<Transaction> {
        self.on_any_node(|node| async move {
            let mut txn = Transaction::new(node.stream().await?, begin);
            txn.begun().await?;
            Ok(txn)
        })
        .await
    }

    /// Creates a transaction whose begin is sent with its first call. It uses the `preferred` node, unless
    /// that node has failed.
    pub(crate) async fn begin_lazily(
        &self,
        begin: Begin,
        preferred: Option<Arc<Node>>,
    ) -> Result<Transaction> {
        let stream = match preferred.filter(|node| node.failed_at().is_none()) {
            Some(node) => node.stream().await?,
            None => self.on_any_node(|node| async move { node.stream().await }).await?,
        };
        let mut txn = Transaction::new(stream, begin);
        txn.is_from_transact = true;
        Ok(txn)
    }

    /// Settles the transaction with this [`id`](Transaction::id) for good: if it has not committed
    /// yet, it never will.
    pub async fn resolve(&self, id: &str) -> Result<Outcome> {
        let resolve = |node: Arc<Node>| async move {
            let resolved = node.kv().resolve(ResolveRequest { txn: id.into() }).await;
            resolved.map_err(|status| node.error(&status))
        };
        let resolved = self.on_any_node(resolve).await?.into_inner();
        Ok(match resolved.outcome() {
            v1::Outcome::Committed => {
                Outcome::Committed(Point::new(resolved.version, resolved.stamp))
            }
            v1::Outcome::Aborted => Outcome::Aborted,
            v1::Outcome::Forgotten | v1::Outcome::Unspecified => Outcome::Forgotten,
        })
    }

    /// Tries the nodes in round-robin order, with failed nodes last. Each node gets one try, and a second
    /// try if its cluster's name had to be reconciled.
    pub(crate) async fn on_any_node<T, F: Future<Output = Result<T>>>(
        &self,
        call: impl Fn(Arc<Node>) -> F,
    ) -> Result<T> {
        let (first, count) = (self.turn.fetch_add(1, Relaxed), self.nodes.len());
        let mut order: Vec<_> = (0..count).map(|step| (first % count + step) % count).collect();
        order.sort_by_cached_key(|&place| self.nodes[place].failed_at());
        self.nodes.iter().for_each(Node::probe_if_due);
        let mut last = None;
        for place in order {
            let mut may_reconcile = true;
            let error = loop {
                let error = match call(Arc::clone(&self.nodes[place])).await {
                    Ok(done) => return Ok(done),
                    Err(error) => error,
                };
                if !error.facts.is_wrong_cluster || !std::mem::take(&mut may_reconcile) {
                    break error;
                }
                Box::pin(self.reconcile()).await?;
            };
            match error.kind() {
                ErrorKind::Unavailable | ErrorKind::Overloaded => last = Some(error),
                // The node may run an older release that lacks this call.
                ErrorKind::Misconfigured => last = last.or(Some(error)),
                _ => return Err(error),
            }
        }
        Err(last
            .unwrap_or_else(|| ErrorKind::Invalid.because("give the address of at least one node")))
    }
}

impl std::fmt::Debug for Client {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let addresses: Vec<_> = self.nodes.iter().map(|node| &node.address).collect();
        f.debug_struct("Client").field("nodes", &addresses).finish()
    }
}
