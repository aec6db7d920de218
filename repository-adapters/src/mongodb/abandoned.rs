//! Aborting the transactions of processes that have died or stopped.
//!
//! MongoDB keeps such a transaction open for a minute, with its rows locked. A sequencer that was killed in the middle
//! of an append would stop all commits for that long. So a write that keeps conflicting looks for this namespace's open
//! transactions, and ends those that have made no call since its previous look. If their process is alive after all,
//! it finds its transaction aborted, and runs the transaction again. A large upload over a slow network looks idle each
//! time. So after each abort the time between looks doubles, which lets such a transaction through in the end.

use std::collections::HashMap;
use std::time::Duration;

use futures::TryStreamExt;
use mongodb::bson::{Bson, Document, doc};
use tokio::sync::Mutex;
use tokio::time::{Instant, timeout};

use super::MongoDb;
use super::failure::{Failure, UNAUTHORIZED};

/// How long a write conflicts before it looks, and the least time between two looks.
const PATIENCE: Duration = Duration::from_millis(250);
/// The time between looks doubles at most this many times. That is enough for the largest command at 2 MiB a second.
const MOST_DOUBLINGS: u32 = 4;
/// After this long with no abort, the time between looks is [`PATIENCE`] again.
const ABORTS_COUNT_FOR: Duration = Duration::from_secs(20);
/// The time limit of a look. It asks every shard, including those that the write does not need.
const LOOK: Duration = Duration::from_secs(1);

pub(super) const MISSING_RIGHT: &str = "a process that dies in the middle of a write can stop all commits for over a \
    minute; give Ordino's MongoDB user the action `inprog` on the cluster, as the role clusterMonitor does";

pub(super) struct Sweeper {
    /// The name under which every process of this namespace connects.
    application: String,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    next_look: Option<Instant>,
    idle: HashMap<Vec<u8>, Progress>,
    /// The time of the latest abort, and how many aborts have closely followed each other up to then.
    aborts: Option<(Instant, u32)>,
    has_warned: bool,
}

impl State {
    fn recent_aborts(&self) -> u32 {
        self.aborts.filter(|(at, _)| at.elapsed() < ABORTS_COUNT_FOR).map_or(0, |(_, count)| count)
    }
}

/// How far a session's transaction has come on all the shards together. Any call changes it.
#[derive(Clone, Default, PartialEq)]
pub(super) struct Progress {
    session: Bson,
    is_active: bool,
    /// The transaction's number, and its microseconds of work, on each shard.
    work: Vec<(i64, i64)>,
}

impl Sweeper {
    pub(super) fn new(application: String) -> Self {
        Self { application, state: Mutex::default() }
    }
}

impl MongoDb {
    /// Takes one look, if a look is due for a write that has been conflicting since `since`.
    pub(super) async fn abort_abandoned_transactions(&self, since: Instant) {
        let Ok(mut state) = self.sweeper.state.try_lock() else { return };
        let now = Instant::now();
        if now < since + PATIENCE || state.next_look.is_some_and(|due| now < due) {
            return;
        }
        state.next_look = Some(now + 2 * LOOK);
        let Ok(swept) = timeout(LOOK, self.sweep(&mut state)).await else { return };
        // If the server is far away or busy, a live transaction has long pauses too.
        let pause = (PATIENCE * (1 << state.recent_aborts())).max(2 * now.elapsed());
        state.next_look = Some(Instant::now() + pause);
        match swept {
            Err(failure) if failure.code == Some(UNAUTHORIZED) && !state.has_warned => {
                state.has_warned = true;
                tracing::warn!("{MISSING_RIGHT}");
            }
            Err(failure) => {
                tracing::debug!("cannot abort abandoned transactions: {}", failure.error)
            }
            Ok(()) => {}
        }
    }

    async fn sweep(&self, state: &mut State) -> Result<(), Failure> {
        let mut open = self.open_transactions().await?;
        open.retain(|_, progress| !progress.is_active);
        let earlier = std::mem::replace(&mut state.idle, open);
        let stuck = state.idle.iter().filter(|(session, now)| earlier.get(*session) == Some(now));
        let sessions = Vec::from_iter(stuck.map(|(_, it)| doc! { "id": it.session.clone() }));
        if !sessions.is_empty() {
            tracing::info!("aborting {} abandoned transaction(s) in MongoDB", sessions.len());
            state.aborts = Some((Instant::now(), MOST_DOUBLINGS.min(state.recent_aborts() + 1)));
            self.admin().run_command(doc! { "killSessions": sessions }).await?;
        }
        Ok(())
    }

    /// This namespace's open transactions, by the id of their session.
    pub(super) async fn open_transactions(&self) -> Result<HashMap<Vec<u8>, Progress>, Failure> {
        let pipeline = [
            // A router's connections to its shards do not belong to Ordino's user.
            doc! { "$currentOp": { "idleSessions": true, "allUsers": self.is_sharded } },
            doc! { "$match": { "appName": &self.sweeper.application, "transaction": { "$exists": true } } },
            doc! { "$project": { "lsid": 1, "active": 1, "transaction": 1 } },
        ];
        let operations: Vec<_> = self.admin().aggregate(pipeline).await?.try_collect().await?;
        let mut open = HashMap::<_, Progress>::new();
        for operation in &operations {
            let Some((session @ Bson::Binary(id), transaction)) = parts_of(operation) else {
                continue;
            };
            let number =
                transaction.get_document("parameters").and_then(|it| it.get_i64("txnNumber"));
            let progress = open.entry(id.bytes.clone()).or_default();
            progress.session = session.clone();
            // A prepared transaction is ended by its coordinator, and not by its client.
            progress.is_active |= operation.get_bool("active").unwrap_or(true)
                || transaction.contains_key("timePreparedMicros");
            let micros = transaction.get_i64("timeActiveMicros");
            progress.work.push((number.unwrap_or_default(), micros.unwrap_or_default()));
            progress.work.sort_unstable();
        }
        Ok(open)
    }
}

fn parts_of(operation: &Document) -> Option<(&Bson, &Document)> {
    Some((
        operation.get_document("lsid").ok()?.get("id")?,
        operation.get_document("transaction").ok()?,
    ))
}
