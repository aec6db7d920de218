//! The `Transact` stream: the calls of the `Kv` service, one after another.

use std::sync::Arc;

use futures::{Stream, stream};
use ordino_node::internals::EarlyId;
use ordino_node::{CommitId, Value};
use ordino_proto::v1::transact_request::Call;
use ordino_proto::v1::transact_response::Answer;
use ordino_proto::v1::*;
use tonic::{Code, Status, Streaming};

use super::calls::Calls;
use super::scans::Scans;
use crate::gate::caller::Caller;
use crate::protocols::grpc::meters::CallTimer;
use crate::protocols::grpc::status;
use crate::session::ids;

/// Serves one stream. A request is read only after the previous answer has been taken. So a client that sends
/// without reading blocks only itself, and fills no queue.
pub(super) fn serve(
    calls: Arc<Calls>,
    caller: Caller,
    requests: Streaming<TransactRequest>,
) -> impl Stream<Item = Result<TransactResponse, Status>> {
    let (cluster, session) = (calls.node.cluster_id(), Session::new(calls, caller));
    stream::try_unfold((session, requests), move |(mut session, mut requests)| async move {
        let (is_idle, is_large) =
            (!matches!(session.state, State::Open(_)), session.caller.end_exchange());
        let scarce = session.caller.wait_until_idle_and_scarce(session.calls.open.idle_timeout);
        let request = tokio::select! {
            biased;
            request = requests.message() => request?,
            // End idle streams, which would otherwise delay the server's stop.
            () = session.calls.stop.cancelled(), if is_idle => None,
            // End quiet streams with large buffers, which would otherwise hold memory for ever.
            () = scarce, if is_large => is_idle.then_some(None).ok_or_else(status::no_transaction)?,
        };
        let Some(request) = request else { return Ok(None) };
        // The client's cluster is checked only when a stream opens. So end the stream if the node has moved to another.
        if request.call.as_ref().is_some_and(is_between_transactions)
            && session.calls.node.cluster_id() != cluster
        {
            return Ok(None);
        }
        let answer = Some(session.answer(request.call).await);
        Ok(Some((TransactResponse { answer }, (session, requests))))
    })
}

fn is_between_transactions(call: &Call) -> bool {
    matches!(call, Call::Begin(_) | Call::Write(_) | Call::Claim(_))
}

/// The name under which the metrics count a call.
fn method_of(call: &Call) -> &'static str {
    match call {
        Call::Apply(_) => "Apply",
        Call::Begin(_) => "Begin",
        Call::Claim(_) => "Claim",
        Call::Commit(_) => "Commit",
        Call::Count(_) => "Count",
        Call::Delete(_) => "Delete",
        Call::Get(_) => "Get",
        Call::GetMany(_) => "GetMany",
        Call::Put(_) => "Put",
        Call::ReleaseReads(_) => "ReleaseReads",
        Call::Rollback(_) => "Rollback",
        Call::Scan(_) => "Scan",
        Call::Write(_) => "Write",
    }
}

pub(super) struct Session {
    calls: Arc<Calls>,
    caller: Caller,
    state: State,
    /// The id that the next `Write` takes, and the name under which the client knows it.
    next_id: Option<(EarlyId, String)>,
    /// The answer to the last transaction's commit, for a client that repeats the commit.
    committed: Option<CommitResponse>,
    last_id: Option<CommitId>,
}

enum State {
    Idle,
    /// Holds the open transaction's id.
    Open(String),
    Failed(Failure),
}

impl Session {
    pub(super) fn new(calls: Arc<Calls>, caller: Caller) -> Self {
        Self { calls, caller, state: State::Idle, next_id: None, committed: None, last_id: None }
    }

    /// Makes a plain get, if that needs no waiting.
    pub(super) fn cached(&self, key: &[u8]) -> Option<Option<Value>> {
        let State::Open(txn) = &self.state else { return None };
        self.calls.open.try_call(txn, |txn| txn.get_if_cached(key))
    }

    pub(super) async fn answer(&mut self, call: Option<Call>) -> Answer {
        match (&call, self.committed) {
            (Some(call), _) if is_between_transactions(call) => {
                (self.committed, self.last_id) = (None, None);
                self.end(State::Idle);
            }
            (Some(Call::Commit(CommitRequest { txn, .. })), _) if self.is_foreign(txn) => {
                let first = Box::pin(self.calls.commit_again(&self.caller, txn)).await;
                return first
                    .map_or_else(|it| Answer::Failure(status::failure(&it)), Answer::Commit);
            }
            (Some(Call::Commit(_)), Some(first)) => return Answer::Commit(first),
            _ => {}
        }
        if let State::Failed(failure) = &self.state {
            return Answer::Failure(failure.clone());
        }
        let timer = call.as_ref().map(|call| CallTimer::on_stream(method_of(call)));
        let answer = self.call(call).await;
        let code = answer.as_ref().map_or_else(Status::code, |_| Code::Ok);
        timer.into_iter().for_each(|timer| timer.stop(code));
        answer.unwrap_or_else(|status| {
            let failure = status::failure(&status);
            self.end(State::Failed(failure.clone()));
            Answer::Failure(failure)
        })
    }

    /// Whether a commit that names `txn` is a repeat from some other stream or call.
    fn is_foreign(&self, txn: &str) -> bool {
        !matches!(self.state, State::Open(_))
            && ids::parse(txn).is_ok_and(|id| Some(id) != self.last_id)
    }

    async fn call(&mut self, call: Option<Call>) -> Result<Answer, Status> {
        let call =
            call.ok_or_else(|| status::invalid("the request has no call that this release knows"))?;
        let (calls, caller) = (&self.calls, &self.caller);
        let State::Open(txn) = &self.state else {
            return match call {
                Call::Begin(request) => self.begin(request, None).await.map(Answer::Begin),
                Call::Write(request) => self.write(request).await.map(Answer::Write),
                Call::Claim(request) => calls.claim(caller, request).await.map(Answer::Claim),
                _ => Err(status::no_transaction()),
            };
        };
        macro_rules! forward {
            ($answer:ident, $method:ident, $request:ident) => {{
                $request.txn.clone_from(txn);
                Answer::$answer(calls.$method(caller, $request).await?)
            }};
        }
        let answer = match call {
            Call::Begin(_) | Call::Write(_) | Call::Claim(_) => {
                return Err(status::invalid("a transaction is open already"));
            }
            Call::Get(mut request) => forward!(Get, get, request),
            Call::GetMany(mut request) => forward!(GetMany, get_many, request),
            Call::Scan(request) => {
                Answer::Scan(calls.page(caller, txn, &mut Scans::new(request, caller)?).await?)
            }
            Call::Put(mut request) => forward!(Put, put, request),
            Call::Delete(mut request) => forward!(Delete, delete, request),
            Call::Count(mut request) => forward!(Count, count, request),
            Call::Apply(mut request) => forward!(Apply, apply, request),
            Call::ReleaseReads(mut request) => forward!(ReleaseReads, release_reads, request),
            Call::Commit(mut request) => forward!(Commit, commit, request),
            Call::Rollback(mut request) => forward!(Rollback, rollback, request),
        };
        if let Answer::Commit(first) = answer {
            self.committed = Some(first);
        }
        if matches!(answer, Answer::Commit(_) | Answer::Rollback(_)) {
            self.state = State::Idle;
        }
        Ok(answer)
    }

    async fn begin(
        &mut self,
        request: BeginRequest,
        early_id: Option<EarlyId>,
    ) -> Result<BeginResponse, Status> {
        let is_optimistic = request.optimistic;
        let mut begun = self.calls.begin(&self.caller, request, early_id).await?;
        (self.state, self.last_id) = (State::Open(begun.txn.clone()), ids::parse(&begun.txn).ok());
        if is_optimistic {
            let next = self.calls.node.early_id();
            begun.next_txn = ids::for_client(next.id(), &self.caller, &self.calls.node);
            self.next_id = Some((next, begun.next_txn.clone()));
        }
        Ok(begun)
    }

    async fn write(&mut self, request: WriteRequest) -> Result<WriteResponse, Status> {
        let WriteRequest { txn, operations, writes } = request;
        let Some((id, _)) = self.next_id.take_if(|(_, name)| *name == txn) else {
            return Err(status::invalid("the txn of a write must be the stream's last next_txn"));
        };
        let begin = BeginRequest { optimistic: true, ..BeginRequest::default() };
        let BeginResponse { next_txn, .. } = self.begin(begin, Some(id)).await?;
        if !operations.is_empty() {
            self.calls.apply(&self.caller, ApplyRequest { txn: txn.clone(), operations }).await?;
        }
        let request = CommitRequest { txn, writes, sequencer_wait_ms: None };
        let commit = self.calls.commit(&self.caller, request).await?;
        (self.state, self.committed) = (State::Idle, Some(commit));
        Ok(WriteResponse { commit: Some(commit), next_txn })
    }

    /// Rolls back the transaction, if one is open.
    fn end(&mut self, next: State) {
        if let State::Open(txn) = std::mem::replace(&mut self.state, next) {
            self.calls.open.discard(&txn);
        }
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        self.end(State::Idle);
    }
}
