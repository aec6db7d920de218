//! Converting etcd's messages to and from JSON, as etcd's own gateway writes them.

use bytes::{Buf, BytesMut};
use futures::stream::{self, Stream};
use http_body_util::BodyExt;
use hyper::body::Incoming;
use prost::Message;
use prost_reflect::{DeserializeOptions, DynamicMessage, MessageDescriptor, SerializeOptions};
use serde::de::IgnoredAny;
use tokio::sync::oneshot;
use tokio::time::timeout;
use tonic::Status;
use tonic::codec::{Codec, DecodeBuf, Decoder, EncodeBuf, Encoder};

use crate::gate::caller::Caller;
use crate::gate::listener::STALL;
use crate::protocols::grpc::status;

/// The limit on one request of a stream. It holds two of the longest keys.
const STREAMED_BYTES: usize = 8 << 10;

/// An empty text is an empty message. Like etcd, this ignores the fields that it does not know.
pub(super) fn parse(kind: MessageDescriptor, text: &[u8]) -> Result<DynamicMessage, Status> {
    let mut json = serde_json::Deserializer::from_slice(if text.trim_ascii().is_empty() {
        b"{}"
    } else {
        text
    });
    let options = DeserializeOptions::new().deny_unknown_fields(false);
    DynamicMessage::deserialize_with_options(kind, &mut json, &options)
        .and_then(|message| json.end().map(|()| message))
        .map_err(|why| {
            Status::invalid_argument(format!("{why}; keys and values must be in base64"))
        })
}

pub(super) fn print(message: &DynamicMessage) -> Result<String, Status> {
    let mut json = serde_json::Serializer::new(Vec::new());
    let printed = message
        .serialize_with_options(&mut json, &SerializeOptions::new().use_proto_field_name(true));
    let text = printed.ok().and_then(|()| String::from_utf8(json.into_inner()).ok());
    text.ok_or_else(|| Status::internal("the response cannot be written as JSON"))
}

/// The requests of a stream, which are JSON objects one after another. A failure ends them, and goes to `failed`.
pub(super) fn requests(
    body: Incoming,
    kind: MessageDescriptor,
    caller: Caller,
    failed: oneshot::Sender<Status>,
) -> impl Stream<Item = DynamicMessage> {
    let reader = Reader { body, kind, caller, unread: BytesMut::new() };
    stream::unfold((reader, failed), |(mut reader, failed)| async {
        match reader.next().await {
            Ok(request) => Some((request?, (reader, failed))),
            Err(status) => failed.send(status).ok().and(None),
        }
    })
}

struct Reader {
    body: Incoming,
    kind: MessageDescriptor,
    caller: Caller,
    unread: BytesMut,
}

impl Reader {
    async fn next(&mut self) -> Result<Option<DynamicMessage>, Status> {
        loop {
            self.unread.advance(self.unread.len() - self.unread.trim_ascii_start().len());
            let start = &self.unread[..self.unread.len().min(STREAMED_BYTES)];
            let mut values = serde_json::Deserializer::from_slice(start).into_iter::<IgnoredAny>();
            match values.next() {
                Some(Ok(_)) => {
                    let length = values.byte_offset();
                    return parse(self.kind.clone(), &self.unread.split_to(length)).map(Some);
                }
                Some(Err(why)) if !why.is_eof() => {
                    return Err(Status::invalid_argument(why.to_string()));
                }
                _ if start.len() == STREAMED_BYTES => {
                    return Err(status::too_large(STREAMED_BYTES, self.unread.len() as u64));
                }
                _ => {}
            }
            let frame = match self.unread.is_empty() {
                true => self.body.frame().await,
                false => timeout(STALL, self.body.frame()).await.map_err(|_| status::stalled())?,
            };
            match frame {
                Some(Ok(frame)) => {
                    self.unread.extend_from_slice(&frame.into_data().unwrap_or_default())
                }
                None if self.unread.is_empty() => return Ok(None),
                _ => return Err(Status::invalid_argument("the request is cut short")),
            }
            self.caller.count_request(self.unread.len())?;
        }
    }
}

/// Encodes any message for a gRPC service, and decodes the service's responses, which are of this kind.
#[derive(Clone)]
pub(super) struct Transcoder(pub(super) MessageDescriptor);

impl Codec for Transcoder {
    type Encode = DynamicMessage;
    type Decode = DynamicMessage;
    type Encoder = Self;
    type Decoder = Self;

    fn encoder(&mut self) -> Self {
        self.clone()
    }

    fn decoder(&mut self) -> Self {
        self.clone()
    }
}

impl Encoder for Transcoder {
    type Item = DynamicMessage;
    type Error = Status;

    fn encode(
        &mut self,
        message: DynamicMessage,
        buffer: &mut EncodeBuf<'_>,
    ) -> Result<(), Status> {
        message.encode(buffer).map_err(|why| Status::internal(why.to_string()))
    }
}

impl Decoder for Transcoder {
    type Item = DynamicMessage;
    type Error = Status;

    fn decode(&mut self, buffer: &mut DecodeBuf<'_>) -> Result<Option<DynamicMessage>, Status> {
        DynamicMessage::decode(self.0.clone(), buffer)
            .map(Some)
            .map_err(|why| Status::internal(why.to_string()))
    }
}
