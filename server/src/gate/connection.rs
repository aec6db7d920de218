//! One connection, and the admission of its calls.

use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use bytes::{Buf, Bytes};
use http_body_util::BodyExt;
use hyper::body::{Body, Frame, Incoming};
use hyper::{HeaderMap, Request, Response};
use parking_lot::Mutex;
use tokio::sync::{Notify, Semaphore};
use tonic::Status;
use tonic::service::Routes;
use tower::ServiceExt;

use super::caller::Rights;
use super::tls::Tls;
use super::{Caller, Cap, Gate, Held, Pass, intake};

/// The calls at once, of those that ask about health or end a transaction, that need no room. They must
/// work when there is none.
const SPARE: usize = 4;
/// A stranger's calls that fail before it is closed. It may not be reading the errors, which nothing counts.
const FAILURES: usize = 64;
/// The largest request that carries no user's data.
const SMALL_REQUEST_BYTES: usize = 4096;

pub(super) struct Connection {
    gate: Arc<Gate>,
    routes: Routes,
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
#[derive(Default)]
struct Method {
    is_public: bool,
    needs_admin: bool,
    may_be_spare: bool,
    is_large: bool,
    is_stream: bool,
}

impl Method {
    fn at(path: &str) -> Self {
        let (plain, (service, name)) = (Self::default(), path.rsplit_once('/').unwrap_or_default());
        match service {
            "/grpc.health.v1.Health" => Self { is_public: true, may_be_spare: true, ..plain },
            "/ordino.v1.Kv" => Self {
                may_be_spare: matches!(name, "Commit" | "Rollback" | "Resolve"),
                is_large: true,
                is_stream: name == "Transact",
                ..plain
            },
            "/ordino.store.v1.Store" => Self { needs_admin: true, is_large: true, ..plain },
            _ if name == "ServerReflectionInfo" && service.starts_with("/grpc.reflection.") => {
                Self { is_stream: true, ..plain }
            }
            _ => Self { needs_admin: true, ..plain },
        }
    }
}

impl Connection {
    pub(super) fn new(gate: Arc<Gate>, routes: Routes) -> Self {
        let (seats, has_called, failures, closed) = Default::default();
        let (tls, spare) = (gate.tls(), Arc::new(Semaphore::new(SPARE)));
        Self { gate, routes, tls, seats, spare, has_called, failures, closed }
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

    pub(super) async fn call(
        self: Arc<Self>,
        request: Request<Incoming>,
    ) -> Result<Response<impl Body<Data = Answer, Error = Status>>, Infallible> {
        self.has_called.store(true, Relaxed);
        let method = Method::at(request.uri().path());
        let limit = if method.is_large { self.gate.request_bytes } else { SMALL_REQUEST_BYTES };
        let (response, caller) = match self.admit(&method, request.headers()) {
            Ok(caller) => {
                let mut request =
                    request.map(|body| intake::of(body, caller.clone(), limit, method.is_stream));
                request.extensions_mut().insert(caller.clone());
                (self.routes.clone().oneshot(request).await?, Some(caller))
            }
            Err(refusal) => (refusal.into_http(), None),
        };
        let has_failed = response.body().is_end_stream();
        if has_failed && self.is_stranger() && self.failures.fetch_add(1, Relaxed) >= FAILURES {
            self.close();
        }
        let hold = move |frame: Frame<Bytes>| {
            frame.map_data(|bytes| {
                let _held =
                    caller.as_ref().map(|caller| (caller.clone(), caller.queues(bytes.len())));
                Answer { bytes, _held }
            })
        };
        Ok(response.map(|body| body.map_frame(hold)))
    }

    fn admit(&self, method: &Method, headers: &HeaderMap) -> Result<Caller, Status> {
        let spare = method.may_be_spare.then(|| Arc::clone(&self.spare).try_acquire_owned());
        let spare = spare.and_then(Result::ok);
        if method.is_public && spare.is_some() {
            return Caller::new(Rights::Nothing, &self.gate.quota, spare);
        }
        // Held until the connection is seated, so that a reload that withdraws the pass finds it there.
        let passes = self.gate.passes.as_ref().map(|(_, passes)| passes.read());
        let rights = match &passes {
            Some(passes) => Rights::Token(passes.of(headers)?),
            None => Rights::All,
        };
        if method.needs_admin && !rights.allow(|grants| grants.admin) {
            return Err(rights.lack(format_args!("of admin")));
        }
        self.seat(rights.pass())?;
        Caller::new(rights, &self.gate.quota, spare)
    }

    fn seat(&self, pass: Option<&Arc<Pass>>) -> Result<(), Status> {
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

/// Bytes on their way out. Their call is counted until they have been written.
pub(super) struct Answer {
    bytes: Bytes,
    _held: Option<(Caller, Option<Held>)>,
}

impl Buf for Answer {
    fn remaining(&self) -> usize {
        self.bytes.remaining()
    }

    fn chunk(&self) -> &[u8] {
        self.bytes.chunk()
    }

    fn advance(&mut self, count: usize) {
        self.bytes.advance(count);
    }
}
