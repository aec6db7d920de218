//! A gRPC call whose messages are already encoded.

use bytes::{Buf, BufMut, Bytes};
use futures::StreamExt;
use futures::stream::{self, BoxStream};
use ordino_proto::CLUSTER_HEADER;
use tokio::sync::mpsc;
use tokio_util::sync::CancellationToken;
use tonic::body::Body;
use tonic::client::{Grpc, GrpcService};
use tonic::codec::{Codec, DecodeBuf, Decoder, EncodeBuf, Encoder};
use tonic::{Request, Status};

use crate::stream::{Call, Requests, UNANSWERED};

pub(crate) type RawRequest = Request<BoxStream<'static, Bytes>>;

/// Starts a call of `service`. If there is no `request`, the call takes a stream of requests. `prepare` adds the
/// headers.
pub(crate) fn start<S>(
    service: S,
    connection: &CancellationToken,
    (path, request): (&str, Option<&[u8]>),
    prepare: impl FnOnce(&mut RawRequest) -> Result<(), Status>,
) -> Result<Call, Status>
where
    S: GrpcService<Body, ResponseBody = Body, Future: Send, Error: Send> + Send + 'static,
{
    let (requests, messages, capacity) = match request {
        // A watcher that is not read must not fill the memory.
        Some(only) => (Requests::None, stream::iter([Bytes::copy_from_slice(only)]).boxed(), 1),
        None => {
            let (queue, mut queued) = mpsc::unbounded_channel();
            let messages = stream::poll_fn(move |context| queued.poll_recv(context));
            (Requests::Queue(queue), messages.boxed(), UNANSWERED)
        }
    };
    let mut request = Request::new(messages);
    prepare(&mut request)?;
    let path = path.parse().map_err(|_| Status::invalid_argument("the path is not valid"))?;
    let mut call = Call::spawn(connection, capacity, |answers| async move {
        let mut grpc = Grpc::new(service);
        grpc.ready().await.map_err(|error| Status::from_error(error.into()))?;
        let response = grpc.streaming(request, path, Encoded).await?;
        let cluster = response.metadata().get(CLUSTER_HEADER).and_then(|name| name.to_str().ok());
        cluster.map(|name| answers.cluster.set(name.into()));
        let mut messages = response.into_inner();
        while let Some(message) = messages.message().await? {
            let _ = answers.messages.send(Ok(message)).await;
        }
        Ok(())
    });
    call.requests = requests;
    Ok(call)
}

/// Passes messages through unchanged.
struct Encoded;

impl Codec for Encoded {
    type Encode = Bytes;
    type Decode = Bytes;
    type Encoder = Self;
    type Decoder = Self;

    fn encoder(&mut self) -> Self {
        Self
    }

    fn decoder(&mut self) -> Self {
        Self
    }
}

impl Encoder for Encoded {
    type Item = Bytes;
    type Error = Status;

    fn encode(&mut self, message: Bytes, buffer: &mut EncodeBuf<'_>) -> Result<(), Status> {
        buffer.put(message);
        Ok(())
    }
}

impl Decoder for Encoded {
    type Item = Bytes;
    type Error = Status;

    fn decode(&mut self, buffer: &mut DecodeBuf<'_>) -> Result<Option<Bytes>, Status> {
        Ok(Some(buffer.copy_to_bytes(buffer.remaining())))
    }
}
