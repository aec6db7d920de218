//! One connection, and the admission of its calls.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use hyper::HeaderMap;
use parking_lot::Mutex;
use tokio::sync::{Notify, Semaphore};

use super::caller::{Caller, Rights};
use super::passes::Pass;
use super::policy::Gate;
use super::quota::{Cap, Held};
use super::refusal::Refusal;
use super::tls::Tls;

/// The calls at once, of those that ask about health or end a transaction, that need no room. They must
/// work when there is none.
const SPARE: usize = 4;
/// A stranger's calls that fail before it is closed. It may not be reading the errors, which nothing counts.
const FAILURES: usize = 64;

pub(crate) struct Connection {
    gate: Arc<Gate>,
    pub(super) tls: Option<Arc<Tls>>,
    seats: Mutex<Seats>,
    spare: Arc<Semaphore>,
    has_called: AtomicBool,
    failures: AtomicUsize,
    closed: Notify,
}

/// A connection counts once for the server, and once for each token that has been used on it.
#[derive(Default)]
struct Seats {
    server: Option<Held>,
    tokens: Vec<(Arc<Pass>, Held)>,
}

/// What the gate needs to know of a call.
#[derive(Clone, Copy, Default)]
pub(crate) struct Needs {
    /// It needs no token, if it has a spare place.
    pub(crate) is_public: bool,
    pub(crate) needs_admin: bool,
    /// It may take one of the connection's [`SPARE`] places.
    pub(crate) may_be_spare: bool,
}

impl Connection {
    pub(super) fn new(gate: Arc<Gate>) -> Self {
        let (seats, has_called, failures, closed) = Default::default();
        let (tls, spare) = (gate.tls(), Arc::new(Semaphore::new(SPARE)));
        Self { gate, tls, seats, spare, has_called, failures, closed }
    }

    pub(super) fn is_stranger(&self) -> bool {
        self.seats.lock().server.is_none()
    }

    pub(super) fn close(&self) {
        self.closed.notify_one();
    }

    /// Completes if there has been no call by then.
    pub(super) async fn silent_for(&self, time: Duration) {
        tokio::time::sleep(time).await;
        if self.has_called.load(Relaxed) {
            std::future::pending().await
        }
    }

    /// Completes once it has been closed, or has lost a token or the issuer of its certificate.
    pub(super) async fn unwelcome(&self) {
        let mut reloads = self.gate.reloaded.subscribe();
        let withdrawn = async { while self.is_welcome() && reloads.changed().await.is_ok() {} };
        tokio::select! {
            biased;
            () = self.closed.notified() => {}
            () = withdrawn => {}
        }
    }

    fn is_welcome(&self) -> bool {
        self.gate.tls().zip(self.tls.as_ref()).is_none_or(|(now, then)| now.trusts_all_of(then))
            && !self.seats.lock().tokens.iter().any(|(pass, _)| pass.is_withdrawn())
    }

    /// Takes note that a call has failed. A stranger gets only so many.
    pub(crate) fn note_failure(&self) {
        if self.is_stranger() && self.failures.fetch_add(1, Relaxed) >= FAILURES {
            self.close();
        }
    }

    pub(crate) fn admit(&self, needs: Needs, headers: &HeaderMap) -> Result<Caller, Refusal> {
        self.has_called.store(true, Relaxed);
        let spare = needs.may_be_spare.then(|| Arc::clone(&self.spare).try_acquire_owned());
        let spare = spare.and_then(Result::ok);
        if needs.is_public && spare.is_some() {
            return Caller::new(Rights::Nothing, &self.gate.quota, spare);
        }
        // Held until the connection is seated, so that a reload that withdraws the pass finds it there.
        let passes = self.gate.passes.as_ref().map(|(_, passes)| passes.read());
        let rights = match &passes {
            Some(passes) => Rights::Token(passes.of(headers)?),
            None => Rights::All,
        };
        if needs.needs_admin && !rights.allow(|grants| grants.admin) {
            return Err(rights.lack(format_args!("of admin")));
        }
        self.seat(rights.pass())?;
        Caller::new(rights, &self.gate.quota, spare)
    }

    fn seat(&self, pass: Option<&Arc<Pass>>) -> Result<(), Refusal> {
        let one = |quota| {
            let mut seat = Held::new(Cap::Connections, [Some(quota), None]);
            seat.grow_to(1).map(|()| seat)
        };
        let Seats { server, tokens } = &mut *self.seats.lock();
        let new = pass.filter(|pass| !tokens.iter().any(|(seated, _)| Arc::ptr_eq(seated, pass)));
        let token =
            new.map(|pass| one(&pass.quota).map(|seat| (Arc::clone(pass), seat))).transpose()?;
        if server.is_none() {
            *server = Some(one(&self.gate.quota)?);
        }
        tokens.extend(token);
        Ok(())
    }
}
