use std::io;

use bytes::Bytes;
use futures::future::BoxFuture;
use futures::{SinkExt, StreamExt, sink, stream};
use ordino_repository::{Namespace, Read, Write, Written};
use tokio::task::JoinHandle;

use super::leader_watch::{GRACE, SILENT_GRACE};
use super::*;
use crate::host::System;
use crate::link::{Channel, Published, Pushed, local};
use ordino_format::*;

const LEASE: Duration = LeaseLength::DEFAULT;

/// A standby's way to the leader. While it is cut, its connections close and new ones are refused.
#[derive(Default)]
struct Wire {
    cut: Mutex<CancellationToken>,
    connecting_takes: Mutex<Duration>,
}

impl Wire {
    fn cut(&self) {
        self.cut.lock().cancel();
    }

    fn mend(&self) {
        *self.cut.lock() = CancellationToken::new();
    }
}

impl Network for Wire {
    fn connect<'a>(&'a self, _: &'a str, _: [u8; 32]) -> BoxFuture<'a, io::Result<Channel>> {
        let cut = self.cut.lock().clone();
        let delay = *self.connecting_takes.lock();
        Box::pin(async move {
            sleep(delay).await;
            if cut.is_cancelled() {
                return Err(io::ErrorKind::ConnectionRefused.into());
            }
            let incoming = stream::pending().take_until(cut.cancelled_owned()).boxed();
            let outgoing = Box::pin(sink::drain().sink_map_err(|never| match never {}));
            Ok(Channel { incoming, outgoing })
        })
    }
}

/// A running sequencer, and a node's channel to it.
struct Running {
    channel: Channel,
    envelope: Envelope,
    stop: CancellationToken,
    task: JoinHandle<()>,
}

impl Running {
    async fn start(repository: &Arc<dyn Repository>) -> Self {
        Self::start_on(repository, &Arc::default()).await
    }

    async fn start_on(repository: &Arc<dyn Repository>, wire: &Arc<Wire>) -> Self {
        let cluster = Cluster::open(&**repository, &System, NewCluster::default()).await.unwrap();
        let ((endpoint, network), stop) = (local(), CancellationToken::new());
        let sequencer =
            Sequencer::new(Arc::clone(repository), Arc::new(System), endpoint, wire.clone(), false);
        let task = tokio::spawn(sequencer.run(stop.clone()));
        let channel = network.connect("", cluster.key).await.unwrap();
        sleep(LeaseLength::default().beat()).await;
        Self { channel, envelope: Envelope::new(&cluster), stop, task }
    }

    async fn push(&mut self, record: Bytes) {
        self.channel
            .outgoing
            .send(self.envelope.encode(&Pushed::Records(vec![record])))
            .await
            .unwrap();
    }

    async fn next_batch(&mut self) -> Batch {
        loop {
            let message = self.channel.incoming.next().await.unwrap();
            if let Some(Published::Batch(batch)) = self.envelope.decode(&message) {
                return batch;
            }
        }
    }
}

async fn memory() -> Arc<dyn Repository> {
    ordino_repository::open(&"memory:".parse().unwrap(), &Namespace::default()).await.unwrap()
}

fn id(number: u64) -> CommitId {
    CommitId::new(Version(0), number)
}

fn request(number: u64) -> Bytes {
    let request = Request {
        id: id(number),
        valid_at: Point { version: Version(0), stamp: Stamp(0) },
        writes: vec![KeyWrite {
            key: "uk".into(),
            value: WrittenValue::Deleted,
            lifetime: Default::default(),
        }],
        deferred: Default::default(),
        pieces: 1,
        stored_bytes: 0,
        conflicts: ConflictSet::Withheld,
        benign: vec![],
        releases: None,
    };
    Record::Request(request).encode()
}

#[tokio::test(start_paused = true)]
async fn what_arrives_together_is_one_batch_less_what_is_unfit() {
    let repository = memory().await;
    let mut write = Write::default();
    write.put(Piece::key(id(1), 0), "").put(Piece::key(id(3), 0), "");
    assert_eq!(repository.write(write).await.unwrap(), Written::Applied);
    let mut sequencer = Running::start(&repository).await;

    let cancel = Record::Cancel(id(9)).encode();
    for record in [request(1), cancel.clone(), "noise".into(), request(2), request(3)] {
        sequencer.push(record).await;
    }
    let batch = sequencer.next_batch().await;

    assert_eq!(batch.records, [request(1), cancel, request(3)]);
    assert_eq!(Head::read(&*repository).await.unwrap().end, batch.end);
    let log =
        repository.read(Read::default().scan(Batch::scan_after(Version(0), 9))).await.unwrap();
    let stored: Vec<_> =
        log.pages[0].rows.iter().map(|row| Batch::from_scanned(row).unwrap()).collect();
    assert_eq!(stored, [batch]);
}

#[tokio::test(start_paused = true)]
async fn an_upgrade_ends_its_batch_and_is_appended_once() {
    let repository = memory().await;
    let first = NewCluster { format: FormatVersion::FIRST, ..NewCluster::default() };
    Cluster::open(&*repository, &System, first).await.unwrap();
    let mut sequencer = Running::start(&repository).await;
    let upgrade = Record::Upgrade(FormatVersion::NEWEST).encode();
    let cancel = Record::Cancel(id(9)).encode();

    for expected in [vec![cancel.clone(), upgrade.clone()], vec![cancel.clone()]] {
        for record in [&upgrade, &request(1), &upgrade, &cancel] {
            sequencer.push(record.clone()).await;
        }
        let batch = sequencer.next_batch().await;
        assert_eq!(batch.records, expected);
    }
}

#[tokio::test(start_paused = true)]
async fn a_standby_takes_over_only_from_a_leader_that_is_gone() {
    let repository = memory().await;
    let epoch = async || Head::read(&*repository).await.unwrap().epoch;
    let first = Running::start(&repository).await;
    let mut second = Running::start(&repository).await;
    sleep(LEASE * 10).await;
    assert_eq!(epoch().await, 1);

    first.task.abort();
    sleep(LEASE + POLL * 3).await;
    assert_eq!(epoch().await, 2);
    second.push(Record::Cancel(id(1)).encode()).await;
    assert_eq!(second.next_batch().await.end.version, Version(1));

    let _third = Running::start(&repository).await;
    second.stop.cancel();
    sleep(POLL * 2).await;
    assert_eq!(epoch().await, 3, "a clean stop hands over without waiting out the lease");
}

#[tokio::test(start_paused = true)]
async fn a_deposed_leader_appends_nothing() {
    let repository = memory().await;
    let mut deposed = Running::start(&repository).await;
    let leader = Some(Leader { id: 0, address: "elsewhere".into(), lease_ms: 60_000 });
    let head = Head { epoch: 2, leader, ..Head::read(&*repository).await.unwrap() };
    let mut write = Write::default();
    head.put(head.key(), &mut write);
    assert_eq!(repository.write(write).await.unwrap(), Written::Applied);

    deposed.push(Record::Cancel(id(1)).encode()).await;

    assert!(tokio::time::timeout(LEASE, deposed.next_batch()).await.is_err());
    assert_eq!(Head::read(&*repository).await.unwrap(), head);
}

async fn epoch(repository: &Arc<dyn Repository>) -> u64 {
    Head::read(&**repository).await.unwrap().epoch
}

#[tokio::test(start_paused = true)]
async fn a_standby_does_not_wait_for_the_lease_of_a_dead_leader() {
    let (repository, wire) = (memory().await, Arc::default());
    let leader = Running::start(&repository).await;
    let _standby = Running::start_on(&repository, &wire).await;
    leader.task.abort();
    wire.cut();
    sleep(GRACE / 2).await;
    assert_eq!(epoch(&repository).await, 1);
    sleep(GRACE).await;
    assert_eq!(epoch(&repository).await, 2);
}

#[tokio::test(start_paused = true)]
async fn a_standby_leaves_a_leader_alone_that_is_appending_or_can_be_reached_again() {
    let (repository, wire) = (memory().await, Arc::default());
    let mut leader = Running::start(&repository).await;
    let _standby = Running::start_on(&repository, &wire).await;
    wire.cut();
    wire.mend();
    sleep(LEASE * 2).await;
    assert_eq!(epoch(&repository).await, 1);

    wire.cut();
    for number in 0..10 {
        leader.push(Record::Cancel(id(number)).encode()).await;
        sleep(GRACE / 4).await;
    }
    sleep(LEASE * 2).await;
    assert_eq!(epoch(&repository).await, 1, "the leader has proved that it is alive");
}

#[tokio::test(start_paused = true)]
async fn a_standby_that_never_reached_the_leader_waits_for_the_lease() {
    let (repository, wire) = (memory().await, Arc::<Wire>::default());
    let leader = Running::start(&repository).await;
    wire.cut();
    let _standby = Running::start_on(&repository, &wire).await;
    leader.task.abort();
    sleep(LEASE / 2).await;
    assert_eq!(epoch(&repository).await, 1);
    sleep(LEASE).await;
    assert_eq!(epoch(&repository).await, 2);
}

#[tokio::test(start_paused = true)]
async fn a_sequencer_takes_over_early_at_most_once_a_lease() {
    let (repository, wire) = (memory().await, Arc::<Wire>::default());
    let appoint = async |id| {
        let (old, mut write) = (Head::read(&*repository).await.unwrap(), Write::default());
        let leader = Some(Leader { id, address: "elsewhere".into(), lease_ms: 60_000 });
        old.replace(&Head { epoch: old.epoch + 1, leader, ..old.clone() }, &mut write);
        assert_eq!(repository.write(write).await.unwrap(), Written::Applied);
        wire.mend();
        sleep(LEASE).await;
        wire.cut();
        sleep(LEASE).await;
    };
    let _sequencer = Running::start_on(&repository, &wire).await;
    appoint(1).await;
    assert_eq!(epoch(&repository).await, 3);
    appoint(2).await;
    assert_eq!(epoch(&repository).await, 4);
}

#[tokio::test(start_paused = true)]
async fn an_attempt_to_connect_that_hangs_deposes_a_dead_leader_but_not_an_idle_one() {
    for is_dead in [false, true] {
        let (repository, wire) = (memory().await, Arc::<Wire>::default());
        let leader = Running::start(&repository).await;
        let _standby = Running::start_on(&repository, &wire).await;
        *wire.connecting_takes.lock() = LEASE;
        if is_dead {
            leader.task.abort();
        }
        wire.cut();
        wire.mend();
        sleep(if is_dead { SILENT_GRACE + GRACE / 2 } else { 2 * LEASE }).await;
        assert_eq!(epoch(&repository).await, 1 + u64::from(is_dead));
    }
}
