//! Explores every schedule of a small cluster with `stateright`. The nodes run the real commit state machine and
//! the real verdict rule. The store, the sequencers and the network are modelled here.
//!
//! Each of two nodes increments the same key once. Two sequencers compete for the lease, and a client may cancel
//! the first node's transaction. A message is never removed from the network, so it can arrive at any later time,
//! any number of times, or never.

use std::collections::BTreeSet;
use std::hash::{Hash, Hasher};

use bytes::Bytes;
use ordino_format::limits::BENIGN;
use ordino_format::{CommitId, Point, Record, Stamp, Version};
use stateright::{Checker, Model, Property};

use crate::commit::conflict_set::Conflicts;
use crate::commit::machine::{Machine, Sending};
use crate::commit::request::Storing;
use crate::commit::write_set::WriteSet;
use crate::keys::tagged;
use crate::options::Tuning;
use crate::replica::window::Window;

const START: Point = Point { version: Version(0), stamp: Stamp(1) };
/// The bounds of the search.
const RECORDS: usize = 3;
const TAKEOVERS: u8 = 2;

/// Encoded records. It also stands for a batch, which is the last record together with the stamp before it.
type Log = Vec<Bytes>;

/// Gives every record of `log` its verdict.
fn decide(log: &[Bytes]) -> Window {
    let mut window = Window::new(START, 1 << 20);
    for bytes in log {
        let (mut record, point) = (Record::decode(bytes).unwrap(), window.end().after(bytes));
        let is_valid = window.decide(&mut record, point);
        window.push(point, point, record, bytes.len(), is_valid);
    }
    window
}

/// The transaction and the point of each commit in `log`.
fn commits(log: &[Bytes]) -> Vec<(CommitId, Point)> {
    let window = decide(log);
    let records = window.after(START.version).unwrap();
    records.filter_map(|record| Some((record.commit()?.id, record.point))).collect()
}

#[derive(Clone, Debug, Default, PartialEq, Hash)]
struct Head {
    log: Log,
    epoch: u8,
}

#[derive(Clone, Debug, Default, PartialEq, Hash)]
struct Cluster {
    store: Head,
    /// For each sequencer that believes that it leads, the head as the sequencer last wrote it.
    sequencers: [Option<Head>; 2],
    nodes: [Node; 2],
    pushed: BTreeSet<Bytes>,
    published: BTreeSet<Log>,
}

#[derive(Clone, Debug, Default, PartialEq, Hash)]
struct Node {
    log: Log,
    transaction: Option<Transaction>,
}

#[derive(Clone)]
struct Transaction {
    id: CommitId,
    /// The number of increments that its snapshot holds.
    read: usize,
    machine: Machine,
    /// What its client has been told. `Some(None)` is an abort.
    outcome: Option<Option<Point>>,
}

impl Transaction {
    /// The rest of the machine's state follows from these values and from the node's log.
    fn identity(&self) -> impl Hash + PartialEq + std::fmt::Debug {
        (
            self.id,
            self.read,
            self.outcome,
            self.machine.valid_at(),
            self.machine.outcome_if_stopped(),
        )
    }
}

impl Hash for Transaction {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        self.identity().hash(hasher);
    }
}

impl PartialEq for Transaction {
    fn eq(&self, other: &Self) -> bool {
        self.identity() == other.identity()
    }
}

impl std::fmt::Debug for Transaction {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.identity().fmt(f)
    }
}

/// Each step names the node or the sequencer that takes it.
#[derive(Clone, Debug, PartialEq)]
enum Step {
    /// The transaction begins at the node's newest version, as an optimistic transaction does.
    Begin(usize),
    ValidateAndSend(usize),
    Hear(usize, Log),
    ReadLog(usize),
    Cancel,
    TakeOver(usize),
    Append(usize, Bytes),
}

struct Protocol {
    /// Whether an append checks that the head is unchanged.
    has_guard: bool,
}

impl Cluster {
    fn begin(&mut self, number: usize) {
        let (node, mut conflicts) = (&mut self.nodes[number], Conflicts::default());
        conflicts.add_key(b"count");
        let (snapshot, read) = (decide(&node.log).end(), commits(&node.log).len());
        let id = CommitId::new(snapshot.version, number as u64);
        let writes = WriteSet::of_one(tagged(b"count"), Some((read + 1).to_string().into()));
        let mut machine = Machine::new(id, snapshot, conflicts.seal().unwrap(), writes);
        let storing =
            Storing { may_skip_rows: number == 0, time_ms: 0, tuning: &Tuning::default() };
        if machine.prepare(storing).is_some() {
            machine.persisted();
        }
        node.transaction = Some(Transaction { id, read, machine, outcome: None });
    }

    fn validate_and_send(&mut self, number: usize) -> Option<()> {
        let node = &mut self.nodes[number];
        let (window, Transaction { machine, outcome, .. }) =
            (decide(&node.log), node.transaction.as_mut()?);
        match machine.validate(window.after(machine.valid_at().version)?.map(|logged| &***logged)) {
            Ok(None) => {
                let sending =
                    Sending { withhold_reads: number == 1, most_benign: BENIGN, releases: None };
                self.pushed.insert(machine.send(sending)?);
            }
            settled => *outcome = Some(settled.ok().flatten()),
        }
        Some(())
    }

    fn transactions(&self) -> impl Iterator<Item = &Transaction> {
        self.nodes.iter().filter_map(|node| node.transaction.as_ref())
    }
}

impl Model for Protocol {
    type State = Cluster;
    type Action = Step;

    fn init_states(&self) -> Vec<Cluster> {
        vec![Cluster::default()]
    }

    fn actions(&self, cluster: &Cluster, steps: &mut Vec<Step>) {
        for (number, node) in cluster.nodes.iter().enumerate() {
            match &node.transaction {
                None => steps.push(Step::Begin(number)),
                Some(Transaction { outcome: None, .. }) => {
                    steps.push(Step::ValidateAndSend(number))
                }
                // The node has nothing left to decide.
                Some(_) => continue,
            }
            let next =
                cluster.published.iter().filter(|batch| batch[..batch.len() - 1] == node.log);
            steps.extend(next.map(|batch| Step::Hear(number, batch.clone())));
            steps.push(Step::ReadLog(number));
        }
        steps.push(Step::Cancel);
        for (number, head) in cluster.sequencers.iter().enumerate() {
            match head {
                None if cluster.store.epoch < TAKEOVERS => steps.push(Step::TakeOver(number)),
                Some(head) if head.log.len() < RECORDS => {
                    steps.extend(
                        cluster.pushed.iter().map(|record| Step::Append(number, record.clone())),
                    );
                }
                _ => {}
            }
        }
    }

    fn next_state(&self, cluster: &Cluster, step: Step) -> Option<Cluster> {
        let mut next = cluster.clone();
        match step {
            Step::Begin(node) => next.begin(node),
            Step::ValidateAndSend(node) => next.validate_and_send(node)?,
            Step::Hear(node, batch) => next.nodes[node].log = batch,
            Step::ReadLog(node) if cluster.store.log.starts_with(&cluster.nodes[node].log) => {
                next.nodes[node].log = cluster.store.log.clone();
            }
            Step::ReadLog(_) => return None,
            Step::Cancel => {
                next.pushed
                    .insert(Record::Cancel(cluster.nodes[0].transaction.as_ref()?.id).encode());
            }
            Step::TakeOver(sequencer) => {
                next.store.epoch += 1;
                next.sequencers[sequencer] = Some(next.store.clone());
            }
            Step::Append(sequencer, record) => {
                let mut head = next.sequencers[sequencer].take()?;
                if head == cluster.store || !self.has_guard {
                    head.log.push(record);
                    next.published.insert(head.log.clone());
                    (next.store, next.sequencers[sequencer]) = (head.clone(), Some(head));
                }
            }
        }
        Some(next)
    }

    fn properties(&self) -> Vec<Property<Self>> {
        vec![
            Property::always(OUTCOMES_ARE_TRUE, |_, cluster: &Cluster| {
                let commits = commits(&cluster.store.log);
                cluster.transactions().all(|it| {
                    let stored =
                        commits.iter().find(|(id, _)| *id == it.id).map(|(_, point)| *point);
                    it.outcome.is_none_or(|told| told == stored)
                })
            }),
            Property::always(
                "each commit reads the commits before it, and commits once",
                |_, cluster: &Cluster| {
                    let read = |id| cluster.transactions().find(|it| it.id == id).map(|it| it.read);
                    let mut commits = commits(&cluster.store.log).into_iter().enumerate();
                    commits.all(|(before, (id, _))| read(id) == Some(before))
                },
            ),
            Property::sometimes("both transactions commit", |_, cluster: &Cluster| {
                cluster.transactions().filter(|it| it.outcome.flatten().is_some()).count() == 2
            }),
            Property::sometimes(
                "a transaction aborts after it has sent a request",
                |_, cluster: &Cluster| {
                    let has_sent = |id| {
                        cluster.pushed.iter().any(|it| matches!(Record::decode(it), Some(Record::Request(request)) if request.id == id))
                    };
                    cluster.transactions().any(|it| it.outcome == Some(None) && has_sent(it.id))
                },
            ),
        ]
    }
}

const OUTCOMES_ARE_TRUE: &str = "what a client is told agrees with the stored log";

#[test]
fn no_schedule_breaks_the_protocol() {
    let checker = Protocol { has_guard: true }.checker().spawn_dfs().join();
    println!("{} states", checker.unique_state_count());
    checker.assert_properties();
}

#[test]
fn without_its_guard_an_append_loses_an_acknowledged_commit() {
    let wanted = stateright::HasDiscoveries::AllOf([OUTCOMES_ARE_TRUE].into());
    let checker = Protocol { has_guard: false }.checker().finish_when(wanted).spawn_bfs().join();
    checker.assert_any_discovery(OUTCOMES_ARE_TRUE);
}
