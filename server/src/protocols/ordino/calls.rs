//! The calls on one transaction. Unary calls and the `Transact` stream both use them.

use std::sync::Arc;
use std::time::Duration;

use ordino_node::internals::EarlyId;
use ordino_node::{Node, Point, Transaction, Value, limits};
use ordino_proto::v1::*;
use prost::Message;
use tokio_util::sync::CancellationToken;
use tonic::{Code, Status};

use super::operations;
use super::requests::{begin_options, execute_options, read_mode};
use super::scans::Scans;
use crate::gate::caller::Caller;
use crate::gate::quota::Cap;
use crate::protocols::grpc::status;
use crate::session::failure::Failure;
use crate::session::ids;
use crate::session::open::{Open, OpenTransactions};

/// A commit may carry a whole transaction. The rest is room for its framing.
pub(super) const REQUEST_BYTES: usize = limits::WRITE_BYTES + (4 << 20);
/// An answer to `GetMany` takes no further value once it has this many bytes.
const ANSWER_BYTES: usize = 1 << 20;
/// What a value adds to an answer besides its own bytes, at most.
const FRAMING_BYTES: usize = 10;
/// What a key adds to a read set besides its own bytes.
const READ_BYTES: usize = 9;

pub(crate) struct Calls {
    pub(crate) node: Node,
    pub(super) open: OpenTransactions,
    /// Cancelled when the server is told to stop.
    pub(super) stop: CancellationToken,
}

impl Calls {
    pub(super) fn new(node: Node, idle_timeout: Duration, stop: CancellationToken) -> Arc<Self> {
        let calls = Arc::new(Self { node, open: OpenTransactions::new(idle_timeout), stop });
        let weak = Arc::downgrade(&calls);
        let oldest = move |count| weak.upgrade().map_or_else(Vec::new, |it| it.open.oldest(count));
        calls.node.report_transactions_with(Box::new(oldest));
        calls
    }

    pub(super) async fn begin(
        &self,
        caller: &Caller,
        request: BeginRequest,
        early_id: Option<EarlyId>,
    ) -> Result<BeginResponse, Status> {
        let (begin, share) = (begin_options(&request)?, caller.count_one(Cap::Transactions)?);
        let mut txn =
            self.node.begin_with(begin).await.map_err(|error| caller.status_for(error))?;
        early_id.map_or(Ok(()), |id| txn.take_id(id)).map_err(|error| caller.status_for(error))?;
        txn.set_owner(caller.token_name());
        let (Point { version, stamp }, name) =
            (txn.snapshot(), ids::for_client(txn.id(), caller, &self.node));
        self.open.insert(caller, txn, share);
        Ok(BeginResponse { txn: name, version: version.0, stamp: stamp.0, next_txn: String::new() })
    }

    pub(super) async fn get(
        &self,
        caller: &Caller,
        request: GetRequest,
    ) -> Result<GetResponse, Status> {
        let GetRequest { txn, key, mode } = request;
        caller.may_read(&key)?;
        let (mode, growth) = (read_mode(mode)?, key.len() + READ_BYTES);
        let get = async move |txn: &mut Transaction| {
            let (version, value) = txn.read_versioned(&key, mode).await?.unzip();
            Ok(GetResponse { version: version.unwrap_or(0), ..found(value) })
        };
        caller.count_answer(self.open.call(caller, &txn, growth, get).await?)
    }

    pub(super) async fn get_many(
        &self,
        caller: &Caller,
        request: GetManyRequest,
    ) -> Result<GetManyResponse, Status> {
        let GetManyRequest { txn, keys, mode } = request;
        keys.iter().try_for_each(|key| caller.may_read(key))?;
        let (mode, growth) =
            (read_mode(mode)?, keys.iter().map(|key| key.len() + READ_BYTES).sum());
        let get_many = async move |txn: &mut Transaction| {
            let mut bytes = 0;
            let is_enough = |value: &Option<Value>| {
                bytes += FRAMING_BYTES + value.as_ref().map_or(0, |value| value.len());
                bytes >= ANSWER_BYTES
            };
            let values = txn.read_many(&keys, mode, is_enough).await?;
            Ok(GetManyResponse { values: values.into_iter().map(found).collect() })
        };
        caller.count_answer(self.open.call(caller, &txn, growth, get_many).await?)
    }

    pub(super) async fn page(
        &self,
        caller: &Caller,
        txn: &str,
        scans: &mut Scans,
    ) -> Result<ScanPage, Status> {
        let page = async move |txn: &mut Transaction| scans.page(txn).await;
        caller.count_answer(self.open.call(caller, txn, 2 * limits::KEY_BYTES, page).await?)
    }

    pub(super) async fn count(
        &self,
        caller: &Caller,
        request: ScanRequest,
    ) -> Result<CountResponse, Status> {
        let (txn, mut count) = (request.txn.clone(), 0);
        let mut scans = Scans::new(ScanRequest { keys_only: true, ..request }, caller)?;
        loop {
            let page = async |txn: &mut Transaction| scans.page(txn).await;
            let ScanPage { entries, more } =
                self.open.call(caller, &txn, 2 * limits::KEY_BYTES, page).await?;
            count += entries.len() as u64;
            if !more {
                return Ok(CountResponse { count });
            }
            // A long count of cached keys would otherwise never yield.
            tokio::task::yield_now().await;
        }
    }

    pub(super) async fn apply(
        &self,
        caller: &Caller,
        request: ApplyRequest,
    ) -> Result<ApplyResponse, Status> {
        let growth = request.encoded_len();
        let ApplyRequest { txn, operations } = request;
        let applied = async {
            let actions = operations.into_iter().map(|it| operations::action(it, caller));
            let (actions, mut deleted) = (actions.collect::<Result<Vec<_>, _>>()?, 0);
            let apply = async |txn: &mut Transaction| {
                for action in actions {
                    deleted += txn.apply(action).await?;
                }
                Ok(())
            };
            self.open.call(caller, &txn, growth, apply).await?;
            // The size of a range was not known in advance. This fails if it has taken the caller past a cap.
            if deleted > 0 {
                caller.share(Cap::Bytes).grow_to(1)?;
            }
            Ok::<_, Status>(ApplyResponse { deleted })
        };
        let applied = applied.await;
        // Some of the operations may have been buffered. A conflict has ended the transaction already.
        if applied.as_ref().is_err_and(|status| status.code() != Code::Aborted) {
            let _ = self.open.take(caller, &txn).await;
        }
        applied
    }

    pub(super) async fn put(
        &self,
        caller: &Caller,
        request: PutRequest,
    ) -> Result<PutResponse, Status> {
        let PutRequest { txn, key, value } = request;
        caller.may_write(&key)?;
        let growth = key.len() + value.len();
        self.open.call(caller, &txn, growth, async move |txn| txn.put(key, value)).await?;
        Ok(PutResponse {})
    }

    pub(super) async fn delete(
        &self,
        caller: &Caller,
        request: DeleteRequest,
    ) -> Result<DeleteResponse, Status> {
        let DeleteRequest { txn, key } = request;
        caller.may_write(&key)?;
        self.open.call(caller, &txn, key.len(), async move |txn| txn.delete(key)).await?;
        Ok(DeleteResponse {})
    }

    pub(super) async fn release_reads(
        &self,
        caller: &Caller,
        request: ReleaseReadsRequest,
    ) -> Result<ReleaseReadsResponse, Status> {
        let release = async |txn: &mut Transaction| {
            txn.release_reads();
            Ok(ReleaseReadsResponse {})
        };
        Ok(self.open.call(caller, &request.txn, 0, release).await?)
    }

    pub(super) async fn commit(
        &self,
        caller: &Caller,
        request: CommitRequest,
    ) -> Result<CommitResponse, Status> {
        let CommitRequest { txn, writes, sequencer_wait_ms } = request;
        // From here the transaction ends, whatever happens: a bad write rolls all of it back.
        let open = match self.open.take(caller, &txn).await {
            Err(Failure::NoSuchTransaction) => {
                return Box::pin(self.commit_again(caller, &txn)).await;
            }
            open => open?,
        };
        let Open { txn, share, memory, .. } = open.map_err(|error| caller.status_for(error))?;
        writes.iter().try_for_each(|write| caller.may_write(&write.key))?;
        self.wait_for_sequencer(sequencer_wait_ms).await?;
        let writes = writes.into_iter().map(|Write { key, value }| (key, value));
        let Point { version, stamp } =
            spawn_commit(caller, (share, memory), txn.commit_with(writes)).await?;
        Ok(CommitResponse { version: version.0, stamp: stamp.0 })
    }

    /// Answers the commit of a transaction that is not open here. An earlier copy of the call may have committed,
    /// or may be on its way. So the answer says that nothing was applied only once that is final.
    pub(super) async fn commit_again(
        &self,
        caller: &Caller,
        txn: &str,
    ) -> Result<CommitResponse, Status> {
        let id = ids::verify(txn, caller, &self.node)?;
        let unknown = |why: &str| {
            status::unknown_outcome(format!(
                "the transaction is not open here, and may have committed; resolve it: {why}"
            ))
        };
        // It counts as a call that waits, because a commit must work on a node that is at its cap on transactions.
        let _share = caller.count_one(Cap::Watchers);
        let _share = _share.map_err(|full| unknown(Status::from(full).message()))?;
        match self.node.resolve(id).await {
            Ok(ordino_node::Outcome::Committed(Point { version, stamp })) => {
                Ok(CommitResponse { version: version.0, stamp: stamp.0 })
            }
            Ok(ordino_node::Outcome::Aborted) => Err(status::no_transaction()),
            Ok(_) => Err(unknown("it began too long ago to tell")),
            Err(error) => Err(unknown(caller.status_for(error).message())),
        }
    }

    pub(crate) async fn execute(
        &self,
        caller: &Caller,
        request: ExecuteRequest,
    ) -> Result<ExecuteResponse, Status> {
        let sequencer_wait_ms = request.sequencer_wait_ms;
        let ((execute, options), share) =
            (execute_options(request, caller)?, caller.count_one(Cap::Transactions)?);
        let (node, writes) = (self.node.clone(), execute.has_writes());
        self.wait_for_sequencer(sequencer_wait_ms.filter(|_| writes)).await?;
        let run = async move { node.execute_as(&execute, &options).await };
        let executed = spawn_commit(caller, share, run).await?;
        let values = executed.values.into_iter().zip(executed.versions);
        let answer = caller.count_answer(ExecuteResponse {
            applied: executed.applied,
            version: executed.point.version.0,
            stamp: executed.point.stamp.0,
            values: values.map(|(value, version)| GetResponse { value, version }).collect(),
            counts: executed.counts,
            key_scans: executed.keys.into_iter().map(|keys| Keys { keys }).collect(),
            failed_conditions: executed.failed_conditions.iter().map(|&it| it as u32).collect(),
            repeated: executed.repeated,
        });
        answer.map_err(|full| status::answer_dropped(full, writes))
    }

    /// Lets a client that has little time learn for certain that nothing was applied.
    async fn wait_for_sequencer(&self, wait_ms: Option<u64>) -> Result<(), Status> {
        let Some(wait_ms) = wait_ms else { return Ok(()) };
        self.node
            .wait_for_sequencer(Duration::from_millis(wait_ms))
            .await
            .map_err(status::from_node)
    }

    pub(super) async fn rollback(
        &self,
        caller: &Caller,
        request: RollbackRequest,
    ) -> Result<RollbackResponse, Status> {
        let open = self.open.take(caller, &request.txn).await?;
        if request.check_reads {
            let mut open = open.map_err(|error| caller.status_for(error))?;
            open.txn.check_reads().await.map_err(|error| caller.status_for(error))?;
        }
        Ok(RollbackResponse {})
    }
}

/// Runs a commit in its own task, because a call's future is dropped if its client goes away. The call and
/// `held` count against the caps until the commit ends.
async fn spawn_commit<T: Send + 'static>(
    caller: &Caller,
    held: impl Send + 'static,
    commit: impl Future<Output = ordino_node::Result<T>> + Send + 'static,
) -> Result<T, Status> {
    let held = (held, caller.clone());
    // The box saves copying the large future into the task, and out of it again.
    let commit = Box::pin(commit);
    let ended = tokio::spawn(async move { (commit.await, held).0 }).await;
    let interrupted = |_| status::unknown_outcome("the commit was interrupted; resolve it");
    ended.map_err(interrupted)?.map_err(|error| caller.status_for(error))
}

fn found(value: Option<Value>) -> GetResponse {
    GetResponse { value: value.map(Into::into), version: 0 }
}
