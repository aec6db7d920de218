//! Clusters of real processes.

use crate::etcd::EtcdClient;
use crate::{Client, Process, Store, eventually, free_port, open, ordino, progress};

/// Among a node's flags, this opens the etcd port, on the port after the node's own.
pub const WITH_ETCD: &str = "--etcd-listen";

/// An Ordino process that keeps its address when it is restarted.
pub struct Server {
    pub process: Process,
    pub port: u16,
    pub address: String,
}

impl Server {
    /// Starts the server without waiting for it, because processes may start in any order.
    pub fn spawn(role: &str, url: &str, flags: &[&str]) -> Self {
        let port = free_port();
        let address = format!("127.0.0.1:{port}");
        let mut command = ordino(&[role, "--repository", url, "--listen", &address]);
        let etcd = format!("--etcd-listen=127.0.0.1:{}", port + 1);
        command.args(flags.iter().map(|flag| if *flag == WITH_ETCD { &*etcd } else { flag }));
        Self { process: Process::spawn(command), port, address }
    }

    /// Starts `node`, `serve` or `store`, and waits until its health check passes.
    pub async fn start(role: &str, url: &str, flags: &[&str]) -> Self {
        let mut server = Self::spawn(role, url, flags);
        server.serving().await;
        server
    }

    pub async fn serving(&mut self) {
        self.process.address();
        let client = self.client();
        eventually("the node is serving", async || client.is_serving().await).await;
    }

    pub fn client(&self) -> Client {
        Client::new(&self.address)
    }

    /// The node must have the flag [`WITH_ETCD`].
    pub fn etcd_address(&self) -> String {
        format!("127.0.0.1:{}", self.port + 1)
    }

    pub fn etcd(&self) -> EtcdClient {
        EtcdClient::new(&self.etcd_address())
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        assert!(
            std::thread::panicking() || !self.process.output().contains("panicked"),
            "a server panicked"
        );
    }
}

/// The fields are dropped in order, so the store stops last.
pub struct Cluster {
    pub nodes: Vec<Server>,
    pub sequencers: Vec<Server>,
    pub store: Store,
}

impl Cluster {
    /// Starts `nodes` nodes with these flags. Also starts one sequencer, unless the flags have
    /// `--ordering=lock`.
    pub async fn start(store: Store, nodes: usize, flags: &[&str]) -> Self {
        let nodes = (0..nodes).map(|_| Server::spawn("node", &store.url(), flags)).collect();
        let sequencer = || Server::spawn("sequencer", &store.url(), &[]);
        let sequencers = Vec::from_iter((!flags.contains(&"--ordering=lock")).then(sequencer));
        let mut cluster = Self { nodes, sequencers, store };
        cluster.serving().await;
        cluster
    }

    pub async fn serving(&mut self) {
        for node in &mut self.nodes {
            node.serving().await;
        }
    }

    /// Adds a sequencer, and waits until it is standing by.
    pub fn add_standby(&mut self) {
        let mut standby = Server::spawn("sequencer", &self.store.url(), &[]);
        standby.process.wait_for("standing by");
        self.sequencers.push(standby);
    }

    /// The index of the sequencer that holds the lease.
    pub async fn leader(&mut self) -> usize {
        let (head, _) = progress(&*open(&self.store.url()).await).await;
        let address = head.leader.unwrap().address;
        self.sequencers.iter().position(|server| server.address == address).unwrap()
    }

    /// Opens a new connection to node `index`, modulo the number of nodes.
    pub fn client(&self, index: usize) -> Client {
        self.nodes[index % self.nodes.len()].client()
    }

    /// Kills every Ordino process with SIGKILL.
    pub fn kill(&mut self) {
        self.processes().for_each(Process::kill);
        if let Store::Shared(store, _) = &mut self.store {
            store.process.kill();
        }
    }

    pub async fn restart(&mut self) {
        if !self.store.process().is_running() {
            self.store.restart();
        }
        self.processes().for_each(Process::restart);
        self.serving().await;
    }

    fn processes(&mut self) -> impl Iterator<Item = &mut Process> {
        self.nodes.iter_mut().chain(&mut self.sequencers).map(|server| &mut server.process)
    }
}
