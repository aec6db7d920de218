//! Keeps a call counted against the caps until its answer has been written to the socket.

use bytes::{Buf, Bytes};
use http_body_util::BodyExt;
use hyper::body::{Body, Frame};

use super::caller::Caller;
use super::quota::QuotaShare;

/// `caller` is `None` if the call was refused.
pub(super) fn counted<B: Body<Data = Bytes>>(
    body: B,
    caller: Option<Caller>,
) -> impl Body<Data = Answer, Error = B::Error> {
    body.map_frame(move |frame: Frame<Bytes>| {
        frame.map_data(|bytes| {
            let _held =
                caller.as_ref().map(|caller| (caller.clone(), caller.count_queued(bytes.len())));
            Answer { bytes, _held }
        })
    })
}

/// Bytes on their way out.
pub(super) struct Answer {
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
