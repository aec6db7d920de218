//! Serves the three most frequent calls without `tonic`'s router and codec, which allocate two buffers of 8 KiB and
//! several boxes for each call.

use std::future::ready;

use bytes::{BufMut, Bytes};
use http_body_util::{BodyExt, Full};
use hyper::body::Incoming;
use hyper::header::{CONTENT_TYPE, HeaderName, HeaderValue};
use hyper::{HeaderMap, Request, Response};
use prost::Message;
use tonic::Status;
use tonic::body::Body;

use super::services::{self, AFTER_A_READ, AFTER_A_WRITE, REQUEST_BYTES, Services};
use crate::gate::caller::Caller;
use crate::gate::connection::Connection;
use crate::protocols::grpc::admission::Method;
use crate::protocols::grpc::framing::HEADER_BYTES;
use crate::protocols::grpc::intake::only_message;

#[derive(Clone, Copy)]
pub(super) enum Call {
    Range,
    Put,
    Txn,
}

impl Call {
    pub(super) fn named(method: &str) -> Option<Self> {
        match method {
            "Range" => Some(Self::Range),
            "Put" => Some(Self::Put),
            "Txn" => Some(Self::Txn),
            _ => None,
        }
    }

    pub(super) async fn serve(
        self,
        services: &Services,
        connection: &Connection,
        request: Request<Incoming>,
        method: Method,
    ) -> (Result<Response<Body>, Status>, Option<Caller>) {
        let (head, body) = request.into_parts();
        let caller = match connection.admit(method.needs, &head.headers) {
            Ok(caller) => caller,
            Err(refusal) => {
                connection.note_failure();
                return (Err(refusal.into()), None);
            }
        };
        let call = services.call(caller.clone(), &head.headers);
        drop(head);
        let answer = async {
            let message = only_message(body, caller.clone(), REQUEST_BYTES, method.nesting).await?;
            Box::pin(self.answer(services, &call?, message)).await
        };
        (answer.await, Some(caller))
    }

    async fn answer(
        self,
        services: &Services,
        call: &services::Call,
        message: Bytes,
    ) -> Result<Response<Body>, Status> {
        let (etcd, caller) = (&services.etcd, &call.caller);
        match self {
            Self::Range => {
                call.reply(etcd.range(caller, decode(message)?).await, AFTER_A_READ).map(respond)
            }
            Self::Put => {
                call.reply(etcd.put(caller, decode(message)?).await, AFTER_A_WRITE).map(respond)
            }
            Self::Txn => {
                call.reply(etcd.txn(caller, decode(message)?).await, AFTER_A_WRITE).map(respond)
            }
        }
    }
}

fn decode<M: Message + Default>(message: Bytes) -> Result<M, Status> {
    M::decode(message).map_err(|why| Status::invalid_argument(why.to_string()))
}

fn respond(message: impl Message) -> Response<Body> {
    let length = message.encoded_len();
    let Ok(declared) = u32::try_from(length) else {
        return Status::resource_exhausted("the response is over 4 GiB").into_http();
    };
    let mut framed = Vec::with_capacity(HEADER_BYTES + length);
    framed.put_u8(0);
    framed.put_u32(declared);
    // A vector always has room.
    let _ = message.encode(&mut framed);
    let succeeded = HeaderMap::from_iter([(
        HeaderName::from_static("grpc-status"),
        HeaderValue::from_static("0"),
    )]);
    let mut response = Response::new(Body::new(
        Full::new(Bytes::from(framed)).with_trailers(ready(Some(Ok(succeeded)))),
    ));
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static("application/grpc"));
    response
}
