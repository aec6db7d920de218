//! Passing each gRPC call through the gate, on its way to its service.

use std::sync::Arc;

use hyper::body::{Body as _, Incoming};
use hyper::header::CONTENT_TYPE;
use hyper::{Request, Response, Version};
use tonic::Status;
use tonic::body::Body;
use tonic::service::Routes;
use tower::ServiceExt;

use super::intake::{self, Requests};
use super::meters::CallTimer;
use crate::gate::caller::Caller;
use crate::gate::connection::{Connection, Needs};
use crate::gate::listener::Protocol;
use crate::gate::refusal::Refusal;

/// The largest request that carries no user's data.
const SMALL_REQUEST_BYTES: usize = 4096;

#[derive(Clone)]
pub(crate) struct Grpc {
    pub(crate) routes: Routes,
    /// The largest request that carries users' data.
    pub(crate) request_bytes: usize,
}

/// Whether a request is meant as a gRPC call. A web page cannot send such a request to another origin without
/// asking first, and a node never agrees.
pub(crate) fn is_grpc(request: &Request<Incoming>) -> bool {
    let kind = request.headers().get(CONTENT_TYPE);
    request.version() == Version::HTTP_2
        && kind.is_some_and(|kind| kind.as_bytes().starts_with(b"application/grpc"))
}

impl Protocol for Grpc {
    async fn call(
        self,
        connection: Arc<Connection>,
        request: Request<Incoming>,
    ) -> (Response<Body>, Option<Caller>) {
        let method = Method::at(request.uri().path());
        if is_grpc(&request) {
            return self.serve(connection, request, method).await;
        }
        let refusal = connection.admit(method.needs, request.headers()).err();
        connection.note_failure();
        let refusal = refusal.unwrap_or(Refusal::Denied("this is not a gRPC call".into()));
        (Status::from(refusal).into_http(), None)
    }
}

impl Grpc {
    /// Admits and answers a request for which [`is_grpc`] holds.
    pub(crate) async fn serve(
        self,
        connection: Arc<Connection>,
        request: Request<Incoming>,
        method: Method,
    ) -> (Response<Body>, Option<Caller>) {
        let limit = if method.is_large { self.request_bytes } else { SMALL_REQUEST_BYTES };
        let timer = CallTimer::at(request.uri().path());
        let admitted = connection.admit(method.needs, request.headers());
        let request = request.map(Requests::new);
        let stream = method.is_stream.then(|| request.body().clone());
        let (response, caller) = match admitted {
            Ok(caller) => {
                let mut request = request.map(|body| {
                    intake::checked_body(
                        body,
                        caller.clone(),
                        limit,
                        method.nesting,
                        method.is_stream,
                    )
                });
                request.extensions_mut().insert(caller.clone());
                let Ok(response) = self.routes.oneshot(request).await;
                (response, Some(caller))
            }
            Err(refusal) => {
                // Free the headers before any wait.
                drop(request);
                (Status::from(refusal).into_http(), None)
            }
        };
        timer.into_iter().for_each(|timer| timer.stop_at(&response));
        // A successful call has at least trailers, so a body that has already ended means a failure.
        if response.body().is_end_stream() {
            connection.note_failure();
            if let Some(stream) = stream {
                connection.delay_refusal(stream.wait_for_first()).await;
            }
        }
        (response, caller)
    }
}

/// What kind of call a path names.
#[derive(Default)]
pub(crate) struct Method {
    pub(crate) needs: Needs,
    /// The method's requests carry users' data.
    pub(crate) is_large: bool,
    /// How many levels of messages inside a request can hold lists.
    pub(crate) nesting: usize,
    /// A call of the method can have any number of requests.
    pub(crate) is_stream: bool,
}

impl Method {
    pub(crate) fn at(path: &str) -> Self {
        let (plain, (service, name)) = (Self::default(), path.rsplit_once('/').unwrap_or_default());
        let admin = Needs { needs_admin: true, ..plain.needs };
        match service {
            "/grpc.health.v1.Health" => Self {
                needs: Needs { is_public: true, may_be_spare: true, ..plain.needs },
                ..plain
            },
            "/ordino.v1.Kv" => Self {
                needs: Needs {
                    may_be_spare: matches!(name, "Commit" | "Rollback" | "Resolve" | "RenewLease"),
                    ..plain.needs
                },
                is_large: true,
                // On the stream, each request wraps a unary call's request.
                nesting: usize::from(name == "Transact"),
                is_stream: name == "Transact",
            },
            "/ordino.v1.Admin" if name == "CopyEtcd" => {
                Self { needs: admin, is_large: true, nesting: 1, ..plain }
            }
            "/ordino.store.v1.Store" => Self { needs: admin, is_large: true, ..plain },
            _ if name == "ServerReflectionInfo" && service.starts_with("/grpc.reflection.") => {
                Self { is_stream: true, ..plain }
            }
            _ => Self { needs: admin, ..plain },
        }
    }
}

impl Caller {
    /// Splits an admitted request into its caller and its message.
    pub(crate) fn split<T>(request: tonic::Request<T>) -> Result<(Self, T), Refusal> {
        let (_, mut extensions, message) = request.into_parts();
        let caller = extensions
            .remove()
            .ok_or_else(|| Refusal::Denied("the call was not admitted".into()))?;
        Ok((caller, message))
    }

    /// Counts an answer's bytes until the client has taken it. If a cap is reached, the answer is dropped and
    /// an error is returned, so `message` must be safe to drop.
    pub(crate) fn count_answer<M: prost::Message>(&self, message: M) -> Result<M, Status> {
        self.count_answer_bytes(message.encoded_len())?;
        Ok(message)
    }

    /// The status for a node's error, without any key that the caller may not read.
    pub(crate) fn status_for(&self, error: ordino_node::Error) -> Status {
        self.redact(error).into()
    }
}
