//! Passing each gRPC call through the gate, on its way to its service.

use std::convert::Infallible;
use std::sync::Arc;

use bytes::{Buf, Bytes};
use http_body_util::BodyExt;
use hyper::body::{Body, Frame, Incoming};
use hyper::{Request, Response};
use tonic::Status;
use tonic::service::Routes;
use tower::ServiceExt;

use super::intake::{self, Requests};
use crate::gate::caller::Caller;
use crate::gate::connection::{Connection, Needs};
use crate::gate::listener::{AnswerBody, Protocol};
use crate::gate::quota::QuotaShare;
use crate::gate::refusal::Refusal;

/// The largest request that carries no user's data.
const SMALL_REQUEST_BYTES: usize = 4096;

#[derive(Clone)]
pub(super) struct Grpc {
    pub(super) routes: Routes,
    /// The largest request that carries users' data.
    pub(super) request_bytes: usize,
}

impl Protocol for Grpc {
    async fn call(
        self,
        connection: Arc<Connection>,
        request: Request<Incoming>,
    ) -> Result<Response<impl AnswerBody>, Infallible> {
        let method = Method::at(request.uri().path());
        let limit = if method.is_large { self.request_bytes } else { SMALL_REQUEST_BYTES };
        let request = request.map(Requests::new);
        let stream = method.is_stream.then(|| request.body().clone());
        let (response, caller) = match connection.admit(method.needs, request.headers()) {
            Ok(caller) => {
                let mut request = request.map(|body| {
                    intake::checked_body(body, caller.clone(), limit, method.is_stream)
                });
                request.extensions_mut().insert(caller.clone());
                (self.routes.oneshot(request).await?, Some(caller))
            }
            Err(refusal) => {
                // Free the headers before any wait.
                drop(request);
                (Status::from(refusal).into_http(), None)
            }
        };
        // A successful call has at least trailers, so a body that has already ended means a failure.
        if response.body().is_end_stream() {
            connection.note_failure();
            if let Some(stream) = stream {
                connection.delay_refusal(stream.wait_for_first()).await;
            }
        }
        let hold = move |frame: Frame<Bytes>| {
            frame.map_data(|bytes| {
                let _held = caller
                    .as_ref()
                    .map(|caller| (caller.clone(), caller.count_queued(bytes.len())));
                Answer { bytes, _held }
            })
        };
        Ok(response.map(|body| body.map_frame(hold)))
    }
}

/// What kind of call a path names.
#[derive(Default)]
struct Method {
    needs: Needs,
    /// The method's requests carry users' data.
    is_large: bool,
    /// A call of the method can have any number of requests.
    is_stream: bool,
}

impl Method {
    fn at(path: &str) -> Self {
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
                is_stream: name == "Transact",
            },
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

/// Bytes on their way out. Their call is counted until they have been written.
struct Answer {
    bytes: Bytes,
    _held: Option<(Caller, Option<QuotaShare>)>,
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
