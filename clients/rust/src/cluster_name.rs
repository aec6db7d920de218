//! Keeps a client to one cluster, whatever addresses it was given.
//!
//! The client learns its cluster's name from the first node that answers, and sends the name with every
//! call. A node of another cluster refuses the call. A cluster also gets a new name when its store is
//! emptied or restored. The client recognises a renaming because the nodes that had the old name now report
//! the new name.

use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use futures::future::join_all;
use futures::stream::FuturesUnordered;
use ordino_proto::CLUSTER_HEADER;
use parking_lot::Mutex;
use tokio::time::timeout;
use tonic::metadata::{AsciiMetadataValue, MetadataMap};

use crate::node::Node;
use crate::{Client, Error, ErrorKind, Result, error};

/// How long connecting waits for the other nodes, once one has answered.
const STRAGGLER_WAIT: Duration = Duration::from_millis(500);

pub(crate) type ClusterName = AsciiMetadataValue;

/// The cluster's name in a response. `None` if the node's release does not send the name.
pub(crate) fn cluster_in(answer: &MetadataMap) -> Option<ClusterName> {
    answer.get(CLUSTER_HEADER).cloned()
}

/// A client's cluster, and the address of the node that named it. Clones share it.
#[derive(Clone, Default)]
pub(crate) struct KnownCluster(Arc<Mutex<Option<(ClusterName, String)>>>);

impl KnownCluster {
    pub(crate) fn name(&self) -> Option<ClusterName> {
        self.0.lock().as_ref().map(|(name, _)| name.clone())
    }

    /// Whether the client may use a node of the cluster `name`. The client adopts the first name that it
    /// sees.
    pub(crate) fn admit(&self, name: Option<ClusterName>, address: &str) -> bool {
        name.is_none_or(|name| {
            self.0.lock().get_or_insert_with(|| (name.clone(), address.into())).0 == name
        })
    }

    /// Whether both belong to one client.
    pub(crate) fn is_shared_with(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }
}

impl Client {
    /// Opens a stream to every node. Fails if none answers, or if two belong to different clusters.
    pub(crate) async fn greet_nodes(&self) -> Result<()> {
        let greet = |node| tokio::spawn(async move { Node::stream(&node).await.map(drop) });
        let mut greetings: FuturesUnordered<_> = self.nodes.iter().cloned().map(greet).collect();
        let (mut has_answered, mut errors) = (false, Vec::new());
        while !has_answered && let Some(greeted) = greetings.next().await {
            match greeted {
                Ok(Ok(())) => has_answered = true,
                Ok(Err(error)) => errors.push(error),
                Err(_) => {
                    errors.push(ErrorKind::Unavailable.because("the runtime is shutting down"))
                }
            }
        }
        let stragglers = greetings.for_each(|greeted| {
            errors.extend(greeted.ok().and_then(Result::err));
            async {}
        });
        let _ = timeout(STRAGGLER_WAIT, stragglers).await;
        if errors.iter().any(|error| error.facts.is_wrong_cluster) {
            return self.reconcile().await;
        }
        // Report the most informative error: first a refusal, then a failure to connect, and last an answer
        // from a server that is not a node.
        let weight =
            |error: &Error| (error.kind() != ErrorKind::Misconfigured, !error::is_transient(error));
        match errors.into_iter().max_by_key(weight) {
            _ if has_answered => Ok(()),
            Some(error) => Err(error),
            None => Err(ErrorKind::Invalid.because("give the address of at least one node")),
        }
    }

    /// Finds out why a node reports another cluster. Succeeds if the client's own cluster has been renamed,
    /// or if the node was only late to notice a renaming.
    pub(crate) async fn reconcile(&self) -> Result<()> {
        let Some((known, known_at)) = self.cluster.0.lock().clone() else { return Ok(()) };
        let answers = join_all(self.nodes.iter().map(|node| node.ask_for_cluster())).await;
        let answers = self.nodes.iter().zip(answers);
        let named: Vec<_> = answers.filter_map(|(node, name)| Some((node, name.ok()??))).collect();
        let Some((stranger, other)) = named.iter().find(|(_, name)| *name != known) else {
            return Ok(());
        };
        if let Some((node, name)) = named.iter().find(|(_, name)| name != other) {
            return Err(two_clusters((&node.address, name), (&stranger.address, other)));
        }
        let was_member =
            |node: &Node| node.address == known_at || node.cluster.lock().as_ref() == Some(&known);
        if !named.iter().any(|(node, _)| was_member(node)) {
            return Err(two_clusters((&known_at, &known), (&stranger.address, other)));
        }
        *self.cluster.0.lock() = Some((other.clone(), stranger.address.clone()));
        Ok(())
    }
}

fn two_clusters(first: (&str, &ClusterName), second: (&str, &ClusterName)) -> Error {
    let describe = |(address, name): (&str, &ClusterName)| {
        format!("{address} is of the cluster {}", name.as_bytes().escape_ascii())
    };
    ErrorKind::Misconfigured.because(format_args!(
        "these nodes belong to different clusters: {}, and {}; give a client the nodes of one cluster",
        describe(first),
        describe(second)
    ))
}
