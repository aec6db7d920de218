//! Receives a call's requests. A service gets a request only once it is whole and counted against the caps.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::stream;
use http_body_util::{BodyExt, StreamBody};
use hyper::body::{Frame, Incoming};
use tokio::sync::Mutex;
use tokio::time::timeout;
use tonic::Status;
use tonic::body::Body;

use super::framing::{Framing, TooLarge};
use super::status;
use crate::gate::caller::Caller;
use crate::gate::listener::STALL;

/// How long the refusal of a stream waits for the stream's first request.
const FIRST_REQUEST: Duration = Duration::from_secs(1);

/// The requests of a call. The service reads them, and the server keeps a clone in case the call is refused.
#[derive(Clone)]
pub(super) struct Requests(Arc<Mutex<RequestBody>>);

struct RequestBody {
    body: Incoming,
    has_been_read: bool,
}

impl Requests {
    pub(super) fn new(body: Incoming) -> Self {
        Self(Arc::new(Mutex::new(RequestBody { body, has_been_read: false })))
    }

    async fn frame(&self) -> Option<hyper::Result<Frame<Bytes>>> {
        let mut requests = self.0.lock().await;
        requests.has_been_read = true;
        requests.body.frame().await
    }

    /// Waits briefly for the client to send something, unless the service has already read from the stream.
    ///
    /// A client opens a stream and then writes its first request. If a refusal arrives between the two, Python's
    /// `grpc.aio` reports a failed write in place of the refusal.
    pub(super) async fn wait_for_first(self) {
        if self.0.try_lock().is_ok_and(|requests| !requests.has_been_read) {
            let _ = timeout(FIRST_REQUEST, self.frame()).await;
        }
    }
}

struct Intake {
    body: Requests,
    caller: Caller,
    framing: Framing,
    limit: usize,
    /// The call has any number of requests, with any pause between them.
    is_stream: bool,
}

pub(super) fn checked_body(
    body: Requests,
    caller: Caller,
    limit: usize,
    nesting: usize,
    is_stream: bool,
) -> Body {
    let framing = Framing::new(limit, 1 + nesting);
    let intake = Intake { body, caller, framing, limit, is_stream };
    Body::new(StreamBody::new(stream::try_unfold(intake, |mut intake| async {
        Ok::<_, Status>(intake.next().await?.map(|bytes| (Frame::data(bytes), intake)))
    })))
}

/// Receives the request of a unary call, without its framing.
#[cfg(feature = "etcd")]
pub(crate) async fn only_message(
    body: Incoming,
    caller: Caller,
    limit: usize,
    nesting: usize,
) -> Result<Bytes, Status> {
    let (body, framing) = (Requests::new(body), Framing::new(limit, 1 + nesting));
    let mut intake = Intake { body, caller, framing, limit, is_stream: false };
    let (framed, rest) = (intake.next().await?.unwrap_or_default(), intake.next().await?);
    match framed.split_first_chunk() {
        Some((&[0, a, b, c, d], message))
            if rest.is_none() && u32::from_be_bytes([a, b, c, d]) as usize == message.len() =>
        {
            Ok(framed.slice_ref(message))
        }
        Some((&[1, ..], _)) => {
            Err(Status::unimplemented("the server takes no compressed requests"))
        }
        _ => Err(status::invalid("the call must have exactly one request")),
    }
}

impl Intake {
    async fn next(&mut self) -> Result<Option<Bytes>, Status> {
        while let Some(chunk) = self.chunk().await? {
            let (gathered, limit) = (self.framing.gathered() + chunk.len(), self.limit);
            let messages = self.framing.push(chunk);
            let messages =
                messages.map_err(|TooLarge(size)| status::too_large(limit, size as u64))?;
            self.caller.count_request(gathered)?;
            if !messages.bytes.is_empty() {
                self.caller.count_decoded(messages.decoded_bytes)?;
                return Ok(Some(messages.bytes));
            }
        }
        match self.framing.gathered() {
            0 => Ok(None),
            _ => Err(status::invalid("the request is cut short")),
        }
    }

    async fn chunk(&mut self) -> Result<Option<Bytes>, Status> {
        let frame = match self.is_stream && self.framing.gathered() == 0 {
            true => self.body.frame().await,
            false => timeout(STALL, self.body.frame()).await.map_err(|_| status::stalled())?,
        };
        let frame = frame.transpose().map_err(|error| Status::from_error(error.into()))?;
        Ok(frame.and_then(|frame| frame.into_data().ok()))
    }
}
