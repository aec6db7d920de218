//! The `Transact` stream: the calls of the `Kv` service, one after another.

use std::sync::Arc;

use futures::{Stream, stream};
use ordino_proto::v1::transact_request::Call;
use ordino_proto::v1::transact_response::Answer;
use ordino_proto::v1::*;
use tonic::{Status, Streaming};

use super::calls::Calls;
use super::scans::Scans;
use crate::gate::caller::Caller;
use crate::protocols::grpc::status;

/// Serves one stream. A request is read only after the previous answer has been taken. So a client that sends
/// without reading blocks only itself, and fills no queue.
pub(super) fn serve(
    calls: Arc<Calls>,
    caller: Caller,
    requests: Streaming<TransactRequest>,
) -> impl Stream<Item = Result<TransactResponse, Status>> {
    let session = Session { calls, caller, state: State::Idle };
    stream::try_unfold((session, requests), |(mut session, mut requests)| async {
        let (is_idle, is_large) =
            (!matches!(session.state, State::Open(_)), session.caller.end_exchange());
        let request = tokio::select! {
                    biased;
                    request = requests.message() => request?,
                    // End idle streams, which would otherwise delay the server's stop.
                    () = session.calls.stop.cancelled(), if is_idle => None,
                    // End quiet streams with large buffers, which would otherwise hold memory for ever.
                    () = session.caller.wait_until_idle_and_scarce(session.calls.open.idle_timeout), if is_large => {
        is_idle.then_some(None).ok_or_else(status::no_transaction)?
        }
                };
        let Some(request) = request else { return Ok(None) };
        let answer = Some(session.answer(request.call).await);
        Ok(Some((TransactResponse { answer }, (session, requests))))
    })
}

struct Session {
    calls: Arc<Calls>,
    caller: Caller,
    state: State,
}

enum State {
    Idle,
    /// Holds the open transaction's id.
    Open(String),
    Failed(Failure),
}

impl Session {
    async fn answer(&mut self, call: Option<Call>) -> Answer {
        if let Some(Call::Begin(_)) = call {
            self.end(State::Idle);
        }
        if let State::Failed(failure) = &self.state {
            return Answer::Failure(failure.clone());
        }
        self.call(call).await.unwrap_or_else(|status| {
            let failure = status::failure(&status);
            self.end(State::Failed(failure.clone()));
            Answer::Failure(failure)
        })
    }

    async fn call(&mut self, call: Option<Call>) -> Result<Answer, Status> {
        let call =
            call.ok_or_else(|| status::invalid("the request has no call that this release knows"))?;
        let (calls, caller) = (&self.calls, &self.caller);
        let State::Open(txn) = &self.state else {
            let Call::Begin(begin) = call else { return Err(status::no_transaction()) };
            let begun = calls.begin(caller, begin).await?;
            self.state = State::Open(begun.txn.clone());
            return Ok(Answer::Begin(begun));
        };
        macro_rules! forward {
            ($answer:ident, $method:ident, $request:ident) => {{
                $request.txn.clone_from(txn);
                Answer::$answer(calls.$method(caller, $request).await?)
            }};
        }
        let answer = match call {
            Call::Begin(_) => return Err(status::invalid("a transaction is open already")),
            Call::Get(mut request) => forward!(Get, get, request),
            Call::GetMany(mut request) => forward!(GetMany, get_many, request),
            Call::Scan(request) => {
                Answer::Scan(calls.page(caller, txn, &mut Scans::new(request, caller)?).await?)
            }
            Call::Put(mut request) => forward!(Put, put, request),
            Call::Delete(mut request) => forward!(Delete, delete, request),
            Call::ReleaseReads(mut request) => forward!(ReleaseReads, release_reads, request),
            Call::Commit(mut request) => forward!(Commit, commit, request),
            Call::Rollback(mut request) => forward!(Rollback, rollback, request),
        };
        if matches!(answer, Answer::Commit(_) | Answer::Rollback(_)) {
            self.state = State::Idle;
        }
        Ok(answer)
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
