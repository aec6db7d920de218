//! One connection, and the admission of its calls.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use hyper::HeaderMap;
use parking_lot::Mutex;
use tokio::sync::{Notify, Semaphore};

use super::active_tokens::ActiveToken;
use super::caller::{Caller, Rights};
use super::policy::Gate;
use super::quota::{Cap, QuotaShare};
use super::refusal::Refusal;
use super::tls::Tls;

/// How many concurrent calls on a connection are exempt from the fixed charge against the cap on buffered
/// bytes. Only health checks and calls that end a transaction qualify. They must work even when the cap is
/// reached.
const SPARE: usize = 4;
/// How many failed calls are allowed on a connection that has made no admitted call. The next failure closes
/// the connection. The peer may not be reading the errors, and unread errors count against no cap.
const FAILURES: usize = 64;
/// How many refusals may be delayed on a connection at a time. They count against no cap either.
const DELAYED_REFUSALS: usize = 4;

pub(crate) struct Connection {
    gate: Arc<Gate>,
    pub(super) tls: Option<Arc<Tls>>,
    counts: Mutex<ConnectionCounts>,
    spare: Arc<Semaphore>,
    delayed_refusals: Semaphore,
    has_called: AtomicBool,
    failures: AtomicUsize,
    closed: Notify,
}

/// A connection counts once for the server, and once for each token that has been used on it.
#[derive(Default)]
struct ConnectionCounts {
    server: Option<QuotaShare>,
    tokens: Vec<(Arc<ActiveToken>, QuotaShare)>,
}

/// What the gate needs to know of a call.
#[derive(Clone, Copy, Default)]
pub(crate) struct Needs {
    /// The call needs no token, if it gets one of the connection's spare places.
    pub(crate) is_public: bool,
    pub(crate) needs_admin: bool,
    /// The call may take one of the connection's [`SPARE`] places.
    pub(crate) may_be_spare: bool,
}

impl Connection {
    pub(super) fn new(gate: Arc<Gate>) -> Self {
        let (counts, has_called, failures, closed) = Default::default();
        let (tls, spare) = (gate.tls(), Arc::new(Semaphore::new(SPARE)));
        let delayed_refusals = Semaphore::new(DELAYED_REFUSALS);
        Self { gate, tls, counts, spare, delayed_refusals, has_called, failures, closed }
    }

    pub(crate) fn has_tls(&self) -> bool {
        self.tls.is_some()
    }

    pub(super) fn is_new(&self) -> bool {
        self.counts.lock().server.is_none()
    }

    pub(super) fn close(&self) {
        self.closed.notify_one();
    }

    /// Completes after `time` if the connection has made no call. Otherwise it never completes.
    pub(super) async fn silent_for(&self, time: Duration) {
        tokio::time::sleep(time).await;
        if self.has_called.load(Relaxed) {
            std::future::pending().await
        }
    }

    /// Completes when the connection must end: `close` was called, a token used on the connection was
    /// withdrawn, or an issuer of client certificates that was trusted when it opened has been removed.
    pub(super) async fn must_close(&self) {
        let mut reloads = self.gate.reloaded.subscribe();
        let withdrawn =
            async { while self.credentials_are_valid() && reloads.changed().await.is_ok() {} };
        tokio::select! {
            biased;
            () = self.closed.notified() => {}
            () = withdrawn => {}
        }
    }

    fn credentials_are_valid(&self) -> bool {
        self.gate.tls().zip(self.tls.as_ref()).is_none_or(|(now, then)| now.trusts_all_of(then))
            && !self.counts.lock().tokens.iter().any(|(token, _)| token.is_revoked())
    }

    /// Records a failed call. Closes the connection after too many failures, if it has made no admitted call.
    pub(crate) fn note_failure(&self) {
        if self.is_new() && self.failures.fetch_add(1, Relaxed) >= FAILURES {
            self.close();
        }
    }

    /// Waits for `delay`, unless too many refusals on this connection are waiting already.
    pub(crate) async fn delay_refusal(&self, delay: impl Future<Output = ()>) {
        if let Ok(_permit) = self.delayed_refusals.try_acquire() {
            delay.await;
        }
    }

    /// A caller with no rights, which holds one of the spare places.
    pub(crate) fn spare_caller(&self) -> Option<Caller> {
        let spare = Arc::clone(&self.spare).try_acquire_owned().ok()?;
        Caller::new(Rights::Nothing, &self.gate.quota, Some(spare)).ok()
    }

    pub(crate) fn admit(&self, needs: Needs, headers: &HeaderMap) -> Result<Caller, Refusal> {
        self.has_called.store(true, Relaxed);
        let spare = needs.may_be_spare.then(|| Arc::clone(&self.spare).try_acquire_owned());
        let spare = spare.and_then(Result::ok);
        if needs.is_public && spare.is_some() {
            return Caller::new(Rights::Nothing, &self.gate.quota, spare);
        }
        // Hold the read lock until `count` has recorded the token on this connection. A reload that withdraws
        // the token is then sure to close the connection.
        let tokens = self.gate.tokens.as_ref().map(|(_, tokens)| tokens.read());
        let rights = match &tokens {
            Some(tokens) => Rights::Token(tokens.authenticate(headers)?),
            None => Rights::All,
        };
        if needs.needs_admin && !rights.allow(|grants| grants.admin) {
            return Err(rights.missing_grant(format_args!("for admin calls")));
        }
        self.count(rights.token())?;
        Caller::new(rights, &self.gate.quota, spare)
    }

    fn count(&self, token: Option<&Arc<ActiveToken>>) -> Result<(), Refusal> {
        let one = |quota| {
            let mut share = QuotaShare::new(Cap::Connections, [Some(quota), None]);
            share.grow_to(1).map(|()| share)
        };
        let ConnectionCounts { server, tokens } = &mut *self.counts.lock();
        let new =
            token.filter(|token| !tokens.iter().any(|(counted, _)| Arc::ptr_eq(counted, token)));
        let token = new
            .map(|token| one(&token.quota).map(|share| (Arc::clone(token), share)))
            .transpose()?;
        if server.is_none() {
            *server = Some(one(&self.gate.quota)?);
        }
        tokens.extend(token);
        Ok(())
    }
}
