//! Makes gRPC calls from paths and raw bytes, for tests that try every call or that send what no client would.

use bytes::Bytes;
use futures::{StreamExt, stream};
use http_body_util::{BodyExt, StreamBody};
use prost::Message;
use prost_types::{FileDescriptorProto, FileDescriptorSet};
use tonic::body::Body;
use tonic::codegen::http::{Request, Response};
use tonic::{Code, Status};
use tower::ServiceExt;

use crate::support::Client;

/// The files of these encoded descriptor sets.
pub fn files(sets: &[&[u8]]) -> Vec<FileDescriptorProto> {
    sets.iter().flat_map(|set| FileDescriptorSet::decode(*set).unwrap().file).collect()
}

pub fn header(length: usize) -> Vec<u8> {
    [&[0][..], &(length as u32).to_be_bytes()].concat()
}

pub fn framed(message: &[u8]) -> Vec<u8> {
    [&header(message.len()), message].concat()
}

/// Starts a call, and sends `bytes`. If `ends` is false, the request stream is then left open.
pub async fn start(client: &Client, path: &str, bytes: Vec<u8>, ends: bool) -> Response<Body> {
    let chunks = stream::iter([Ok::<_, Status>(hyper::body::Frame::data(Bytes::from(bytes)))]);
    let chunks = if ends { chunks.boxed() } else { chunks.chain(stream::pending()).boxed() };
    let mut request = Request::post(path).header("content-type", "application/grpc");
    if let Some(token) = &client.token.0 {
        request = request.header("authorization", format!("Bearer {token}"));
    }
    let request = request.body(Body::new(StreamBody::new(chunks))).unwrap();
    client.channel.clone().oneshot(request).await.unwrap()
}

/// The first `count` messages of a response, or all of them if there are fewer.
pub async fn answers(response: Response<Body>, count: usize) -> Result<Vec<Vec<u8>>, Status> {
    let mut status = Status::from_header_map(response.headers());
    let (mut body, mut bytes, mut messages) = (response.into_body(), Vec::new(), Vec::new());
    while status.is_none() && messages.len() < count {
        match body.frame().await.unwrap()?.into_data() {
            Ok(data) => bytes.extend(data),
            Err(trailers) => status = Status::from_header_map(trailers.trailers_ref().unwrap()),
        }
        while let Some(([_, length @ ..], rest)) = bytes.split_first_chunk::<5>()
            && let Some((message, rest)) =
                rest.split_at_checked(u32::from_be_bytes(*length) as usize)
        {
            messages.push(message.to_vec());
            bytes = rest.to_vec();
        }
    }
    status.filter(|status| status.code() != Code::Ok).map_or(Ok(messages), Err)
}
