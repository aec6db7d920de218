//! A `Transact` stream to an embedded node. A call runs on the Python thread until it has to wait, so most calls
//! never reach the runtime.

use std::collections::VecDeque;
use std::sync::Arc;

use bytes::Bytes;
use futures::FutureExt;
use ordino::DirectStream;
use ordino_node::Value;
use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;

use crate::stream::Answers;

/// `None` once the stream has ended.
pub(crate) struct Direct(Mutex<Option<State>>);

struct State {
    /// `None` while some thread or task is answering the requests.
    idle: Option<(DirectStream, Answers)>,
    requests: VecDeque<Bytes>,
}

impl Direct {
    pub(crate) fn new(stream: DirectStream, answers: Answers) -> Arc<Self> {
        let state = State { idle: Some((stream, answers)), requests: VecDeque::new() };
        Arc::new(Self(Mutex::new(Some(state))))
    }

    pub(crate) fn send(self: &Arc<Self>, request: Bytes, cancelled: &CancellationToken) {
        let idle = self.0.lock().as_mut().and_then(|state| {
            state.requests.push_back(request);
            state.idle.take()
        });
        let Some(idle) = idle else { return };
        let mut answering = Box::pin(Arc::clone(self).answer_all(idle));
        if (&mut answering).now_or_never().is_none() {
            tokio::spawn(cancelled.clone().run_until_cancelled_owned(answering));
        }
    }

    async fn answer_all(self: Arc<Self>, (mut stream, answers): (DirectStream, Answers)) {
        let mut answer = None;
        loop {
            let request = {
                let mut state = self.0.lock();
                let Some(state) = &mut *state else { return };
                // The lock makes the stream idle before Python can act on its last answer. The channel has room for
                // every call that can be unanswered.
                answer.take().map(|answer| answers.messages.try_send(Ok(answer)));
                let Some(request) = state.requests.pop_front() else {
                    state.idle = Some((stream, answers));
                    return;
                };
                request
            };
            answer = Some(stream.answer(request).await);
        }
    }

    pub(crate) fn cached(&self, key: &[u8]) -> Option<Option<Value>> {
        self.0.lock().as_ref()?.idle.as_ref()?.0.cached(key)
    }

    /// Rolls back the open transaction, and lets go of the node.
    pub(crate) fn end(&self) {
        let state = self.0.lock().take();
        drop(state);
    }
}
