//! Tries each limit at one below, exactly at, and one above the limit. The test runs on every store, with a cap
//! on the processes' memory.

use std::collections::BTreeMap;

use bytes::Bytes;
use ordino_client::{Client, ErrorKind, Execute, Result, Scan};
use ordino_node::limits::*;
use ordino_repository::Space;

use crate::support::{
    Cluster, Server, Store, async_tests, connect, eventually, for_each_store, indexed, open,
    progress, rows,
};

/// The memory caps, in MiB. A node's cache takes 512 MiB of its cap, so that the keys of the largest read set
/// are loaded only once.
const NODE_MEMORY: u64 = 1536;
const SEQUENCER_MEMORY: u64 = 256;

type Writes = BTreeMap<Bytes, Bytes>;

macro_rules! tests {
    ($store:ident) => { async_tests!($store: each_limit_holds_to_the_byte); };
}
for_each_store!(tests);

/// A limit. Its methods build a transaction that has a given size, as this limit measures size.
#[derive(Clone, Copy, Debug)]
enum Limit {
    ShortKey,
    Key,
    Value,
    Writes,
    WriteBytes,
    Reads,
    ExecuteReads,
    ExecuteReadBytes,
    IdempotencyKey,
}

impl Limit {
    /// Returns three sizes to try, and the error message with which the last size must be refused.
    fn sizes(self) -> ([usize; 3], String) {
        let (what, limit) = match self {
            Self::ShortKey => return ([2, 1, 0], "at least 1 byte, and this has 0".into()),
            Self::Key => ("the bytes in a key", KEY_BYTES),
            Self::Value => ("the bytes in a value", VALUE_BYTES),
            Self::Writes => ("the keys that a transaction writes", WRITES),
            Self::WriteBytes => ("the bytes that a transaction writes", WRITE_BYTES),
            Self::Reads => ("the keys read by a transaction that writes", READS),
            Self::ExecuteReads => ("the conditions and reads of an execute", EXECUTE_READS),
            Self::ExecuteReadBytes => ("the bytes that an execute reads", EXECUTE_READ_BYTES),
            Self::IdempotencyKey => ("the bytes in an idempotency key", IDEMPOTENCY_KEY_BYTES),
        };
        let refusal = format!("the limit on {what} is {limit}, and this has {}", limit + 1);
        ([limit - 1, limit, limit + 1], refusal)
    }

    /// Every key starts with `mark`, which differs for each transaction.
    fn writes(self, size: usize, mark: u8) -> Writes {
        let bytes = |length: usize| Bytes::from(vec![mark; length]);
        let key = |number: usize| Bytes::from([&[mark], &number.to_be_bytes()[5..]].concat());
        match self {
            Self::ShortKey | Self::Key => [(bytes(size), bytes(0))].into(),
            Self::Value => [(key(0), bytes(size))].into(),
            Self::Writes => (0..size).map(|number| (key(number), bytes(1))).collect(),
            Self::WriteBytes => {
                let share = |number| size / 32 + if number == 0 { size % 32 } else { 0 };
                (0..32).map(|number| (key(number), bytes(share(number) - 4))).collect()
            }
            _ => [(key(0), bytes(1))].into(),
        }
    }

    async fn commit(self, client: &Client, size: usize, writes: &Writes) -> Result<()> {
        let absent = |count: usize| (0..count as u32).map(u32::to_be_bytes);
        let execute = match self {
            Self::ExecuteReads => absent(size).fold(Execute::default(), Execute::get),
            Self::ExecuteReadBytes => {
                let ones = std::iter::repeat_n("~one", size + 1 - EXECUTE_READ_BYTES);
                ones.fold(Execute::default().get("~most").get("~rest"), Execute::get)
            }
            Self::IdempotencyKey => Execute::default().idempotency_key(vec![7; size]),
            _ => {
                let mut txn = client.begin().await?;
                txn.get_many(absent(if matches!(self, Self::Reads) { size } else { 0 })).await?;
                writes.iter().try_for_each(|(key, value)| txn.put(key, value))?;
                return txn.commit().await.map(drop);
            }
        };
        let execute = writes.iter().fold(execute, |execute, (key, value)| execute.put(key, value));
        client.execute(execute).await.map(drop)
    }
}

async fn each_limit_holds_to_the_byte(store: Store) {
    let mut cluster = Cluster::start(store, 1, &["--cache-size=512MiB", "--timeout=60s"]).await;
    cluster.nodes[0].process.restart_with_memory_cap(NODE_MEMORY);
    cluster.sequencers[0].process.restart_with_memory_cap(SEQUENCER_MEMORY);
    cluster.serving().await;
    let (client, store) = (connect(&cluster.nodes).await, open(&cluster.store.url()).await);
    let parts =
        [("~most", VALUE_BYTES), ("~rest", EXECUTE_READ_BYTES - VALUE_BYTES - 1), ("~one", 1)];
    crate::support::write(&client, parts.map(|(key, size)| (key, Some(vec![0; size])))).await;

    use Limit::*;
    let limits = [
        ShortKey,
        Key,
        Value,
        Writes,
        WriteBytes,
        Reads,
        ExecuteReads,
        ExecuteReadBytes,
        IdempotencyKey,
    ];
    let mut marks = b'A'..;
    for limit in limits {
        let ([below, at, above], refusal) = limit.sizes();
        for (size, mark) in [below, at].into_iter().zip(&mut marks) {
            let writes = limit.writes(size, mark);
            limit
                .commit(&client, size, &writes)
                .await
                .unwrap_or_else(|it| panic!("{limit:?}: {it}"));
            // Once the commit is indexed, a scan reads from the store. Its pages must fit the
            // client's 4 MiB message limit.
            indexed(&*store).await;
            let read = client.begin().await.unwrap().scan(Scan::prefix([mark])).await.unwrap();
            assert!(read.into_iter().eq(writes), "{limit:?} at {size}");
        }

        eventually("no write set is left", async || rows(&*store, Space::WriteSets).await == 0)
            .await;
        let (before, writes) = (progress(&*store).await.0.end, limit.writes(above, b'!'));
        let error = limit.commit(&client, above, &writes).await.unwrap_err();
        assert!(
            error.kind() == ErrorKind::Invalid && error.to_string().contains(&refusal),
            "{error}"
        );
        assert_eq!(progress(&*store).await.0.end, before);
        assert_eq!(rows(&*store, Space::WriteSets).await, 0);
        assert_eq!(client.begin().await.unwrap().scan(Scan::prefix("!")).await.unwrap(), []);
    }
    for server in cluster.nodes.iter_mut().chain(&mut cluster.sequencers) {
        let (peak, counted) = (server.process.memory().1, server.process.capped_memory());
        println!("a peak of {peak:.0} MiB resident, and {counted:.0} MiB of the cap used");
    }
}

#[tokio::test]
async fn a_memory_cap_stops_a_server_that_outgrows_it() {
    let mut server = Server::start("serve", "memory:", &[]).await;
    server.process.restart_with_memory_cap(SEQUENCER_MEMORY);
    server.serving().await;
    let (client, mut stored) = (connect(std::slice::from_ref(&server)).await, 0);
    let commit = async |number: u64| {
        let mut txn = client.begin().await?;
        txn.put(number.to_be_bytes(), vec![1; 1 << 20])?;
        txn.commit().await
    };
    while commit(stored).await.is_ok() {
        stored += 1;
        assert!(stored < SEQUENCER_MEMORY, "the store in its memory holds more than its cap");
    }
    assert!(stored > 0 && !server.process.wait().success());
}
