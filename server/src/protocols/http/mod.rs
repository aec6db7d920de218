//! JSON over HTTP, on a node's gRPC port. `docs/http.md` describes the calls.

pub(crate) mod browsers;
pub(crate) mod execute;
mod fields;
mod reads;

use std::sync::{Arc, Once};

use bytes::{Bytes, BytesMut};
use http_body_util::{BodyExt, Full};
use hyper::body::{Body as _, Incoming};
use hyper::header::{self, HeaderValue};
use hyper::http::request::Parts;
use hyper::{Method, Request, Response, StatusCode};
use metrics::{counter, describe_counter};
use serde_json::{Value, json};
use tokio::time::timeout;
use tonic::body::Body;
use tonic::{Code, Status};

use crate::gate::caller::Caller;
use crate::gate::connection::{Connection, Needs};
use crate::gate::listener::{Protocol, STALL};
use crate::protocols::grpc::admission::{self, Grpc, is_grpc};
use crate::protocols::grpc::status;
use crate::protocols::ordino::calls::Calls;
use crate::protocols::ordino::identity::check_cluster;
use crate::text::{json, jsonl};

/// The memory that one element of a request takes once it is decoded, besides its text.
const ELEMENT_BYTES: usize = 512;
/// The depth of the objects in a request's lists. Anything deeper is a value, and is not decoded.
const DECODED_DEPTH: usize = 3;
/// An error's message is cut to this length, because it may quote the request.
pub(crate) const MESSAGE_BYTES: usize = 1024;

/// Serves the JSON calls, and passes gRPC calls on.
#[derive(Clone)]
pub(crate) struct JsonOrGrpc {
    pub(crate) calls: Arc<Calls>,
    pub(crate) grpc: Grpc,
}

/// An error, with the HTTP status to send it under.
pub(crate) struct Failure(StatusCode, pub(crate) Status);

impl<E: Into<Status>> From<E> for Failure {
    fn from(error: E) -> Self {
        let status = error.into();
        let code = match status.code() {
            Code::InvalidArgument => StatusCode::BAD_REQUEST,
            Code::Unauthenticated => StatusCode::UNAUTHORIZED,
            Code::PermissionDenied => StatusCode::FORBIDDEN,
            Code::NotFound => StatusCode::NOT_FOUND,
            Code::Aborted => StatusCode::CONFLICT,
            Code::OutOfRange => StatusCode::GONE,
            Code::FailedPrecondition => StatusCode::UNPROCESSABLE_ENTITY,
            Code::ResourceExhausted => StatusCode::TOO_MANY_REQUESTS,
            Code::Unavailable => StatusCode::SERVICE_UNAVAILABLE,
            _ => StatusCode::INTERNAL_SERVER_ERROR,
        };
        Self(code, status)
    }
}

impl Protocol for JsonOrGrpc {
    async fn call(
        self,
        connection: Arc<Connection>,
        request: Request<Incoming>,
    ) -> (Response<Body>, Option<Caller>) {
        if is_grpc(&request) {
            let method = admission::Method::at(request.uri().path());
            return self.grpc.serve(connection, request, method).await;
        }
        let ((head, body), mut caller) = (request.into_parts(), None);
        let answer = Box::pin(async {
            let caller = caller.insert(connection.admit(Needs::default(), &head.headers)?);
            browsers::refuse_pages(&head, caller.token().is_some() || connection.has_tls())?;
            self.answer(caller, &head, body).await
        });
        let response = answer.await.unwrap_or_else(|failure| {
            connection.note_failure();
            failure.into_response()
        });
        count_call(response.status());
        with_caller(&connection, response, caller)
    }
}

fn count_call(status: StatusCode) {
    static DESCRIBED: Once = Once::new();
    DESCRIBED.call_once(|| {
        describe_counter!("ordino_http_calls_total", "Calls in JSON over HTTP, by status")
    });
    counter!("ordino_http_calls_total", "status" => status.as_str().to_owned()).increment(1);
}

/// A body stays in memory until the client reads it. So a refusal keeps its body only if it gets a spare place.
pub(crate) fn with_caller(
    connection: &Connection,
    mut response: Response<Body>,
    caller: Option<Caller>,
) -> (Response<Body>, Option<Caller>) {
    let caller = caller.or_else(|| connection.spare_caller());
    if caller.is_none() {
        response.headers_mut().insert(header::CONTENT_LENGTH, 0.into());
        *response.body_mut() = Body::empty();
    }
    (response, caller)
}

impl JsonOrGrpc {
    async fn answer(
        &self,
        caller: &Caller,
        head: &Parts,
        body: Incoming,
    ) -> Result<Response<Body>, Failure> {
        let meant = head.headers.get(ordino_proto::CLUSTER_HEADER);
        check_cluster(&self.calls.node, meant.map(HeaderValue::as_bytes))?;
        let query = head.uri.query().unwrap_or_default();
        let (answer, may_have_written) = match (&head.method, head.uri.path()) {
            (&Method::GET, "/v1/get") => (reads::get(&self.calls, caller, query).await?, false),
            (&Method::GET, "/v1/scan") => (reads::scan(&self.calls, caller, query).await?, false),
            (&Method::POST, "/v1/execute") if query.is_empty() => {
                check_content_type(head)?;
                let request = receive(caller, body, self.grpc.request_bytes, DECODED_DEPTH).await?;
                (execute::run(&self.calls, caller, &request).await?, true)
            }
            (_, path) => {
                let code = match path {
                    "/v1/get" | "/v1/scan" | "/v1/execute" => StatusCode::METHOD_NOT_ALLOWED,
                    _ => StatusCode::NOT_FOUND,
                };
                let calls = "GET /v1/get?key=KEY, GET /v1/scan?prefix=PREFIX and POST /v1/execute";
                return Err(Failure(code, status::invalid(format!("the calls are {calls}"))));
            }
        };
        let text = format!("{answer}\n");
        let counted = caller.count_answer_bytes(text.len());
        counted.map_err(|full| status::answer_dropped(full.into(), may_have_written))?;
        Ok(respond(StatusCode::OK, text))
    }
}

fn check_content_type(head: &Parts) -> Result<(), Failure> {
    let kind = head.headers.get(header::CONTENT_TYPE).and_then(|it| it.to_str().ok());
    let kind = kind.and_then(|it| it.split(';').next()).unwrap_or_default();
    if kind.trim().eq_ignore_ascii_case("application/json") {
        return Ok(());
    }
    let why = "send the header Content-Type: application/json, as curl --json does";
    Err(Failure(StatusCode::UNSUPPORTED_MEDIA_TYPE, status::invalid(why)))
}

/// Reads a request's whole body, and counts it against the caps as it arrives. The JSON will be decoded to `depth`.
pub(crate) async fn receive(
    caller: &Caller,
    mut body: Incoming,
    limit: usize,
    depth: usize,
) -> Result<Bytes, Failure> {
    let mut received = BytesMut::new();
    loop {
        let size = body.size_hint().lower().saturating_add(received.len() as u64);
        if size > limit as u64 {
            return Err(Failure(StatusCode::PAYLOAD_TOO_LARGE, status::too_large(limit, size)));
        }
        let frame = timeout(STALL, body.frame()).await.map_err(|_| status::stalled())?;
        let Some(frame) = frame else { break };
        let frame = frame.map_err(|_| status::invalid("the request is cut short"))?;
        received.extend_from_slice(&frame.into_data().unwrap_or_default());
        caller.count_request(received.len())?;
    }
    caller.count_decoded(received.len() + ELEMENT_BYTES * json::separators(&received, depth))?;
    Ok(received.freeze())
}

impl Failure {
    fn into_response(self) -> Response<Body> {
        let failure = status::failure(&self.1);
        let message = &failure.message[..failure.message.floor_char_boundary(MESSAGE_BYTES)];
        let mut fields = json!({ "error": message, "reason": failure.reason });
        if let Some((name, key)) = failure.key.map(|key| jsonl::field("key", &key)) {
            fields[name] = Value::String(key);
        }
        failure.oldest_version.inspect(|oldest| fields["oldest_version"] = (*oldest).into());
        let mut response = respond(self.0, format!("{fields}\n"));
        if self.0 == StatusCode::UNAUTHORIZED {
            let scheme = HeaderValue::from_static("Bearer");
            response.headers_mut().insert(header::WWW_AUTHENTICATE, scheme);
        }
        response
    }
}

pub(crate) fn respond(code: StatusCode, text: String) -> Response<Body> {
    let length = text.len();
    let mut response = json_response(Body::new(Full::new(Bytes::from(text))));
    *response.status_mut() = code;
    response.headers_mut().insert(header::CONTENT_LENGTH, length.into());
    response
}

pub(crate) fn json_response(body: Body) -> Response<Body> {
    let mut response = Response::new(body);
    for (name, value) in [
        ("content-type", "application/json"),
        ("cache-control", "no-store"),
        // These stop a page from loading an answer as a script, an image or a frame.
        ("x-content-type-options", "nosniff"),
        ("cross-origin-resource-policy", "same-origin"),
        ("content-security-policy", "frame-ancestors 'none'"),
    ] {
        response.headers_mut().insert(name, HeaderValue::from_static(value));
    }
    response
}
