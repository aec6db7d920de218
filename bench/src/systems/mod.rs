//! One interface to Ordino and its peers. Each implementation does an operation as an expert user
//! of that system would.

pub mod cluster;
pub mod embedded;
pub mod etcd;
pub mod postgres;
pub mod redis;
pub mod remote;

use anyhow::{Context, Result};

/// Keys are numbers. A store with integer keys gets the numbers, and other stores get [`key_bytes`].
pub type Key = u32;
pub type Row = (Key, Vec<u8>);

/// Encodes a key as 16 bytes that sort in the keys' order. `run` separates the keys of runs that
/// share a server.
pub fn key_bytes(run: u32, key: Key) -> [u8; 16] {
    (u128::from(u64::from_be_bytes(*b"ordbench")) << 64 | u128::from(run) << 32 | u128::from(key))
        .to_be_bytes()
}

/// One connection, or one user of an embedded node. Every write is synced before it returns.
pub trait Session: Send + 'static {
    /// Whether the session's calls block, so that it needs its own thread.
    fn blocks(&self) -> bool {
        false
    }

    /// Passes each key's value to `see`, and then writes `rows`. Returns the number of aborts.
    ///
    /// Ordino does all of this in one strictly serializable transaction. The peers do it without isolation.
    fn read_write(
        &mut self,
        keys: &[Key],
        see: impl FnMut(Key, Option<&[u8]>) -> Result<()> + Send,
        rows: &[Row],
    ) -> impl Future<Output = Result<u64>> + Send;

    /// Reads some values, adds to the number at the start of each, and writes them back, in one
    /// serializable transaction. Returns the number of aborts.
    fn add(&mut self, changes: &[(Key, i64)]) -> impl Future<Output = Result<u64>> + Send;

    /// Writes rows that may be new.
    fn insert(&mut self, rows: &[Row]) -> impl Future<Output = Result<u64>> + Send {
        self.read_write(&[], |_, _| Ok(()), rows)
    }
}

/// A session that can scan.
pub trait Scans: Session {
    /// The values of the first `limit` keys from `start` on.
    fn scan(
        &mut self,
        start: Key,
        limit: usize,
    ) -> impl Future<Output = Result<Vec<Vec<u8>>>> + Send;
}

/// The number at the start of a value.
pub fn number(value: Option<&[u8]>) -> Result<i64> {
    Ok(i64::from_be_bytes(*value.and_then(<[u8]>::first_chunk).context("a value is missing")?))
}

/// `value` with `change` added to its number.
pub fn added(value: Option<&[u8]>, change: i64) -> Result<Vec<u8>> {
    let sum = (number(value)? + change).to_be_bytes();
    Ok([&sum, &value.unwrap_or_default()[sum.len()..]].concat())
}

/// A value of `bytes` bytes that starts with `number`.
pub fn value(number: i64, bytes: usize) -> Vec<u8> {
    let mut value = number.to_be_bytes().to_vec();
    value.resize(bytes, b'v');
    value
}

/// A system that opens sessions: a store, or an Ordino cluster on a store.
pub trait System {
    type Session: Session;

    async fn session(&self, number: usize) -> Result<Self::Session>;

    /// Called when the measurement starts. The returned future waits for the background work that
    /// the clients leave behind. It is awaited after the clients have stopped, and that wait
    /// counts as part of the measurement.
    async fn start_measurement(&self) -> Result<impl Future<Output = Result<()>>> {
        Ok(async { Ok(()) })
    }

    /// The processor time that the system's own processes have used so far, in seconds, by name.
    fn processor_time(&self) -> Vec<(&'static str, f64)> {
        Vec::new()
    }

    async fn sessions(&self, count: usize) -> Result<Vec<Self::Session>> {
        futures::future::try_join_all((0..count).map(|number| self.session(number))).await
    }

    /// Gives the keys from 0 up to `keys` their first values.
    async fn load(&self, keys: Key, value: impl Fn(Key) -> Vec<u8>) -> Result<()> {
        const ROWS: Key = 2000;
        let mut session = self.session(0).await?;
        for first in (0..keys).step_by(ROWS as usize) {
            let rows: Vec<_> =
                (first..keys.min(first + ROWS)).map(|key| (key, value(key))).collect();
            session.insert(&rows).await?;
        }
        Ok(())
    }
}
