//! The parts that every Ordino run needs: its own namespace, and usually a sequencer in a separate process.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use ordino_node::{Options, Ordering};
use ordino_repository::{Read, Repository, Space, Write};
use ordino_sequencer::format::Version;
use ordino_tests::{Process, progress};
use tokio::time::sleep;

pub struct Cluster {
    pub url: String,
    /// The options that every node uses.
    pub options: Options,
    pub store: Arc<dyn Repository>,
    sequencer: Option<Process>,
}

impl Cluster {
    pub async fn start(url: &str, mut options: Options) -> Result<Self> {
        options.namespace = format!("ordino_bench_{:08x}", rand::random::<u32>()).parse()?;
        let store = ordino_repository::open(&url.parse()?, &options.namespace).await?;
        let mut cluster = Self { url: url.into(), options, store, sequencer: None };
        if cluster.options.ordering == Ordering::Sequencer && cluster.options.sequencer.is_none() {
            cluster.sequencer = Some(cluster.spawn("sequencer", &[]).0);
        }
        Ok(cluster)
    }

    /// Starts a process of the cluster. Returns the process and its address.
    pub fn spawn(&self, role: &str, flags: &[&str]) -> (Process, String) {
        let namespace = self.options.namespace.to_string();
        let mut command =
            ordino_tests::ordino(&[role, "--listen", "127.0.0.1:0", "--namespace", &namespace]);
        command.args(flags).env("ORDINO_REPOSITORY", &self.url);
        let mut process = Process::spawn(command);
        let address = process.address();
        (process, address)
    }

    pub fn processor_time(&self) -> Vec<(&'static str, f64)> {
        self.sequencer.iter().map(|process| ("sequencer", process.processor_time())).collect()
    }

    /// The number of records in the log.
    pub async fn records(&self) -> u64 {
        progress(&*self.store).await.0.end.version.0
    }

    /// Waits until the indexer has caught up. If the history is at most 5 s, also waits for garbage collection.
    pub async fn settle(&self) -> Result<()> {
        let end = Version(self.records().await);
        let is_short = self.options.history <= Duration::from_secs(5);
        self.wait_for(end, if is_short { end } else { Version(0) }).await
    }

    async fn wait_for(&self, checkpoint: Version, horizon: Version) -> Result<()> {
        let deadline = Instant::now() + Duration::from_secs(300);
        while let (_, index) = progress(&*self.store).await
            && (index.checkpoint.version < checkpoint || index.horizon < horizon)
        {
            ensure!(Instant::now() < deadline, "the indexer does not catch up");
            sleep(Duration::from_millis(3)).await;
        }
        Ok(())
    }

    /// Returns a future that waits for background work. The future completes when the indexer is
    /// no further behind than it is now, and garbage collection has deleted everything that
    /// expired at least `GC_PERIOD` earlier.
    pub async fn start_measurement(&self) -> Result<impl Future<Output = Result<()>>> {
        const GC_PERIOD: Duration = Duration::from_millis(300);
        let (head, index) = progress(&*self.store).await;
        let lag = head.end.version.0 - index.checkpoint.version.0;
        let (store, (stop, mut stopped)) =
            (Arc::clone(&self.store), tokio::sync::oneshot::channel::<()>());
        let ends = tokio::spawn(async move {
            let mut ends = VecDeque::new();
            while tokio::time::timeout(Duration::from_millis(100), &mut stopped).await.is_err() {
                let end = progress(&*store).await.0.end.version;
                ends.push_front((Instant::now(), end));
            }
            ends
        });
        Ok(async move {
            drop(stop);
            let age = self.options.history.saturating_add(GC_PERIOD);
            let due = ends.await?.into_iter().find(|(when, _)| when.elapsed() >= age);
            let checkpoint = Version(self.records().await.saturating_sub(lag));
            self.wait_for(checkpoint, due.map_or(Version(0), |(_, end)| end)).await
        })
    }

    /// Stops the sequencer, and deletes the rows. The nodes must have stopped.
    pub async fn remove(mut self) -> Result<()> {
        self.sequencer.iter_mut().for_each(|process| _ = process.terminate());
        if self.url.starts_with("postgres") {
            let drop = format!("DROP SCHEMA {} CASCADE", self.options.namespace);
            return Ok(super::postgres::connect(&self.url).await?.batch_execute(&drop).await?);
        }
        if self.url.starts_with("redis://") {
            let names = Space::ALL
                .iter()
                .map(|space| format!("{{{}}}:{}", self.options.namespace, space.name()));
            let keys: Vec<_> = names.flat_map(|rows| [format!("{rows}:keys"), rows]).collect();
            return Ok(redis::cmd("DEL")
                .arg(keys)
                .exec(&mut redis::Client::open(self.url)?.get_connection()?)?);
        }
        for &space in Space::ALL {
            loop {
                let view =
                    self.store.read(Read::default().scan(space.scan(5000)).budget(8 << 20)).await?;
                let rows = view.pages.into_iter().flat_map(|page| page.rows);
                let mut write = Write::default();
                write.changes.extend(rows.map(|(key, _)| (space.key(key), None)));
                if write.changes.is_empty() {
                    break;
                }
                let _ = self.store.write(write).await?;
            }
        }
        Ok(())
    }
}
