//! A proxy in front of a node. It drops every tenth response that reports a successful commit.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use tokio::io::{AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::{JoinHandle, JoinSet};

/// The first byte of a `TransactResponse` to a commit or a write, and of an `ExecuteResponse` whose writes were
/// applied.
const COMMITTED: [u8; 3] = [8 << 3 | 2, 12 << 3 | 2, 1 << 3];

pub struct LossyProxy {
    pub address: String,
    commits: Arc<AtomicUsize>,
    task: JoinHandle<()>,
}

impl LossyProxy {
    pub async fn to(target: u16) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let (address, commits) = (listener.local_addr().unwrap().to_string(), Arc::default());
        let seen = Arc::clone(&commits);
        let task = tokio::spawn(async move {
            let mut connections = JoinSet::new();
            while let Ok((client, _)) = listener.accept().await {
                connections.spawn(relay(client, target, Arc::clone(&seen)));
                while connections.try_join_next().is_some() {}
            }
        });
        Self { address, commits, task }
    }

    /// How many responses the proxy has dropped.
    pub fn lost(&self) -> usize {
        self.commits.load(SeqCst) / 10
    }
}

impl Drop for LossyProxy {
    fn drop(&mut self) {
        self.task.abort();
    }
}

/// HTTP/2 cannot continue after a lost frame, so the relay drops a response by closing the connection.
async fn relay(
    mut client: TcpStream,
    target: u16,
    commits: Arc<AtomicUsize>,
) -> std::io::Result<()> {
    let mut node = TcpStream::connect(("127.0.0.1", target)).await?;
    client.set_nodelay(true).and(node.set_nodelay(true))?;
    let ((mut from_client, mut to_client), (from_node, mut to_node)) =
        (client.split(), node.split());
    let answers = async {
        let mut from_node = BufReader::new(from_node);
        loop {
            let mut frame = vec![0; 9];
            from_node.read_exact(&mut frame).await?;
            frame.resize(9 + u32::from_be_bytes([0, frame[0], frame[1], frame[2]]) as usize, 0);
            from_node.read_exact(&mut frame[9..]).await?;
            // In a data frame, the message follows a 5-byte gRPC header.
            let is_commit =
                frame[3] == 0 && frame.get(9 + 5).is_some_and(|it| COMMITTED.contains(it));
            if is_commit && commits.fetch_add(1, SeqCst) % 10 == 9 {
                return Ok(());
            }
            to_client.write_all(&frame).await?;
        }
    };
    tokio::select! {
        done = tokio::io::copy(&mut from_client, &mut to_node) => done.map(drop),
        done = answers => done,
    }
}
