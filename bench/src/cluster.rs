//! The Ordino side of a run: embedded nodes with their defaults, and a sequencer in its own process.

use std::process::Command;

use anyhow::Result;
use ordino_node::{Node, Options};
use ordino_repository::{Namespace, Read, Space, Write};
use ordino_tests::Process;

pub struct Cluster {
    pub nodes: Vec<Node>,
    sequencer: Process,
    url: String,
    namespace: Namespace,
}

impl Cluster {
    pub async fn start(url: &str, nodes: usize) -> Result<Self> {
        let mut options = Options::default();
        options.namespace = format!("ordino-bench-{:08x}", rand::random::<u32>()).parse()?;
        let mut opened = Vec::new();
        for _ in 0..nodes {
            opened.push(Node::open_with(url, options.clone()).await?);
        }
        let mut command = Command::new(std::env::current_exe()?);
        command.args([
            "sequencer",
            "--listen",
            "127.0.0.1:0",
            "--namespace",
            &options.namespace.to_string(),
        ]);
        command.env("ORDINO_REPOSITORY", url);
        let mut sequencer = Process::spawn(command);
        sequencer.address();
        Ok(Self { nodes: opened, sequencer, url: url.to_owned(), namespace: options.namespace })
    }

    /// Stops it, and deletes its rows.
    pub async fn remove(mut self) -> Result<()> {
        for node in self.nodes {
            node.close().await;
        }
        self.sequencer.terminate();
        let store = ordino_repository::open(&self.url.parse()?, &self.namespace).await?;
        for &space in Space::ALL {
            loop {
                let view =
                    store.read(Read::default().scan(space.scan(5000)).budget(8 << 20)).await?;
                let rows = view.pages.into_iter().flat_map(|page| page.rows);
                let mut write = Write::default();
                write.changes.extend(rows.map(|(key, _)| (space.key(key), None)));
                if write.changes.is_empty() {
                    break;
                }
                let _ = store.write(write).await?;
            }
        }
        Ok(())
    }
}
