//! etcd's API in JSON over HTTP, with `/version` and `/health`. A call in JSON becomes a call of the gRPC service.

mod json;

use std::sync::Arc;

use bytes::Bytes;
use futures::stream::{self, BoxStream};
use futures::{FutureExt, StreamExt, future};
use http_body_util::StreamBody;
use hyper::body::{Frame, Incoming};
use hyper::http::request::Parts;
use hyper::http::uri::PathAndQuery;
use hyper::{Method, Request, Response, StatusCode};
use ordino_etcd::Error;
use ordino_node::Node;
use prost_reflect::{DescriptorPool, DynamicMessage, MethodDescriptor};
use serde_json::json;
use tokio::sync::oneshot;
use tonic::body::Body;
use tonic::metadata::MetadataValue;
use tonic::{Code, Status};

use self::json::Transcoder;
use super::errors::in_etcds_words;
use super::membership::{CLUSTER_VERSION, Origin, VERSION};
use super::methods::{self, DEEPEST, Served};
use crate::gate::caller::Caller;
use crate::gate::connection::{Connection, Needs};
use crate::protocols::grpc::admission::Grpc;
use crate::protocols::http::browsers::refuse_pages;
use crate::protocols::http::{MESSAGE_BYTES, json_response, receive, respond, with_caller};

/// The limit on a request that needs no token.
const PUBLIC_BYTES: usize = 4096;

pub(super) struct Gateway {
    node: Node,
    has_tokens: bool,
    descriptors: DescriptorPool,
}

impl Gateway {
    pub(super) fn new(node: Node, has_tokens: bool) -> anyhow::Result<Self> {
        Ok(Self {
            node,
            has_tokens,
            descriptors: DescriptorPool::decode(ordino_etcd::proto::FILE_DESCRIPTOR_SET)?,
        })
    }

    pub(super) async fn call(
        &self,
        grpc: Grpc,
        connection: Arc<Connection>,
        request: Request<Incoming>,
        is_anonymous: bool,
    ) -> (Response<Body>, Option<Caller>) {
        let ((head, body), mut caller) = (request.into_parts(), None);
        let served = methods::at_json_path(head.uri.path()).filter(|_| head.method == Method::POST);
        let needs = match served {
            Some(served) => served.count_call(is_anonymous).needs,
            None => Needs { is_public: true, may_be_spare: true, needs_admin: false },
        };
        let answer = async {
            let caller = caller.insert(connection.admit(needs, &head.headers)?);
            // A page that has rebound its name can learn nothing from a server that asks for tokens.
            refuse_pages(&head, self.has_tokens || connection.has_tls())?;
            match served {
                Some(served) => {
                    self.transcode(grpc, (&connection, caller), served, (&head, body)).await
                }
                None => self.page(&head),
            }
        };
        let response = answer.await.unwrap_or_else(|status| {
            connection.note_failure();
            let status = in_etcds_words(status, is_anonymous);
            let (code, message) = (i32::from(status.code()), short_message(&status));
            respond(
                http_status(&status),
                json!({ "error": message, "code": code, "message": message }).to_string(),
            )
        });
        with_caller(&connection, response, caller)
    }

    /// Answers a request that is not a call of a method.
    fn page(&self, head: &Parts) -> Result<Response<Body>, Status> {
        let is_ready = self.node.is_ready();
        let health = if is_ready { StatusCode::OK } else { StatusCode::SERVICE_UNAVAILABLE };
        let (code, fields) = match head.uri.path() {
            "/version" => {
                (StatusCode::OK, json!({ "etcdserver": VERSION, "etcdcluster": CLUSTER_VERSION }))
            }
            "/health" | "/readyz" => {
                let reason = if is_ready { "" } else { "the node cannot commit" };
                (health, json!({ "health": is_ready.to_string(), "reason": reason }))
            }
            "/livez" => (StatusCode::OK, json!({ "health": "true", "reason": "" })),
            path if methods::at_json_path(path).is_some() => (
                StatusCode::METHOD_NOT_ALLOWED,
                json!({ "error": "send a POST", "code": 12, "message": "send a POST" }),
            ),
            path if path.starts_with("/v3") => return Err(methods::unimplemented(path)),
            _ => {
                return Err(Status::not_found(
                    "this port serves etcd's v3 API, /version and /health",
                ));
            }
        };
        Ok(respond(code, fields.to_string()))
    }

    async fn transcode(
        &self,
        grpc: Grpc,
        (connection, caller): (&Arc<Connection>, &Caller),
        served: &Served,
        (head, body): (&Parts, Incoming),
    ) -> Result<Response<Body>, Status> {
        let method = self.method(served)?;
        let (failed, failure) = oneshot::channel();
        let requests: BoxStream<'static, DynamicMessage> = if method.is_client_streaming() {
            json::requests(body, method.input(), caller.clone(), failed).boxed()
        } else {
            drop(failed);
            // Base64 takes four bytes for every three.
            let limit = if served.is_public { PUBLIC_BYTES } else { grpc.request_bytes / 2 * 3 };
            let text = receive(caller, body, limit, DEEPEST).await.map_err(|failure| failure.1)?;
            stream::iter([json::parse(method.input(), &text)?]).boxed()
        };
        let mut request = tonic::Request::new(requests);
        request.extensions_mut().insert(caller.clone());
        request.extensions_mut().insert(Origin::of(connection, &head.uri, &head.headers));
        if head.headers.get("grpc-metadata-hasleader").is_some_and(|it| it == "true") {
            request.metadata_mut().insert("hasleader", MetadataValue::from_static("true"));
        }
        let mut client =
            tonic::client::Grpc::new(grpc.routes).max_decoding_message_size(usize::MAX);
        let (path, codec) = (PathAndQuery::from_static(served.path), Transcoder(method.output()));
        let mut responses = client.streaming(request, path, codec).await?.into_inner();

        if method.is_server_streaming() {
            let failure = failure.into_stream().filter_map(|it| future::ready(it.ok().map(Err)));
            return Ok(lines(caller.clone(), stream::select(responses, failure).boxed()));
        }
        let text = json::print(&responses.message().await?.ok_or(Error::TimedOut)?)?;
        // The request may have written, so this cannot be a plain refusal.
        caller.count_answer_bytes(text.len()).map_err(|_| Error::TimedOut)?;
        Ok(respond(StatusCode::OK, text))
    }

    fn method(&self, served: &Served) -> Result<MethodDescriptor, Status> {
        let (service, name) = served.names();
        let service = self.descriptors.get_service_by_name(service);
        service
            .and_then(|it| it.methods().find(|it| it.name() == name))
            .ok_or_else(|| methods::unimplemented(served.path))
    }
}

/// A stream is one line of JSON for each response. An error is its last line.
fn lines(
    caller: Caller,
    responses: BoxStream<'static, Result<DynamicMessage, Status>>,
) -> Response<Body> {
    let lines = stream::unfold(Some((caller, responses)), |open| async {
        let (caller, mut responses) = open?;
        let text = responses.next().await?.and_then(|response| json::print(&response));
        let counted =
            text.and_then(|text| Ok(caller.count_answer_bytes(text.len()).map(|()| text)?));
        let (line, open) = match counted {
            Ok(text) => (format!("{{\"result\":{text}}}\n"), Some((caller, responses))),
            Err(status) => (error_line(&in_etcds_words(status, false)), None),
        };
        Some((Ok::<_, Status>(Frame::data(Bytes::from(line))), open))
    });
    json_response(Body::new(StreamBody::new(lines)))
}

fn error_line(status: &Status) -> String {
    let http = http_status(status);
    let error = json!({
        "grpc_code": i32::from(status.code()),
        "http_code": http.as_u16(),
        "message": short_message(status),
        "http_status": http.canonical_reason(),
    });
    format!("{}\n", json!({ "error": error }))
}

/// The message may quote the request.
fn short_message(status: &Status) -> &str {
    &status.message()[..status.message().floor_char_boundary(MESSAGE_BYTES)]
}

fn http_status(status: &Status) -> StatusCode {
    match status.code() {
        Code::InvalidArgument | Code::OutOfRange | Code::FailedPrecondition => {
            StatusCode::BAD_REQUEST
        }
        Code::Unauthenticated => StatusCode::UNAUTHORIZED,
        Code::PermissionDenied => StatusCode::FORBIDDEN,
        Code::NotFound => StatusCode::NOT_FOUND,
        Code::ResourceExhausted => StatusCode::TOO_MANY_REQUESTS,
        Code::Unimplemented => StatusCode::NOT_IMPLEMENTED,
        Code::Unavailable => StatusCode::SERVICE_UNAVAILABLE,
        _ => StatusCode::INTERNAL_SERVER_ERROR,
    }
}
