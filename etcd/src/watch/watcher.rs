//! What one watcher asks for, and the responses that a change makes for it.

use ordino_format::KeyRange;
use prost::Message;

use super::cursor::Change;
use crate::keys;
use crate::proto::event::EventType;
use crate::proto::watch_create_request::FilterType;
use crate::proto::{Event, ResponseHeader, WatchCreateRequest, WatchResponse};

/// The size of a fragment, unless it has only one event. It is etcd's default limit on a request.
const FRAGMENT_BYTES: usize = 3 << 19;

pub(super) struct Watcher {
    /// Unlike the id, this is unique on the node, and is never used again.
    pub(super) serial: u64,
    pub(super) id: i64,
    pub(super) keys: KeyRange,
    pub(super) request: WatchCreateRequest,
}

impl Watcher {
    pub(super) fn keys_of(request: &WatchCreateRequest) -> KeyRange {
        // In a watch, an empty key stands for the lowest key.
        keys::range(if request.key.is_empty() { &[0] } else { &request.key }, &request.range_end)
    }

    /// The responses for `change`. There are none if the filters leave no event.
    pub(super) fn responses(
        &self,
        change: &Change,
        header: Option<ResponseHeader>,
    ) -> Vec<WatchResponse> {
        let (mut responses, mut bytes) = (Vec::<WatchResponse>::new(), 0);
        for event in change.events_in_order(&self.keys).filter(|event| self.wants(event)) {
            let prev_kv = event.prev_kv.as_ref().filter(|_| self.request.prev_kv).cloned();
            let event = Event { r#type: event.r#type, kv: event.kv.clone(), prev_kv };
            let size = if self.request.fragment { event.encoded_len() } else { 0 };
            bytes += size;
            match responses.last_mut() {
                Some(last) if bytes <= FRAGMENT_BYTES => last.events.push(event),
                last => {
                    last.into_iter().for_each(|last| last.fragment = true);
                    responses.push(WatchResponse {
                        header,
                        watch_id: self.id,
                        events: vec![event],
                        ..Default::default()
                    });
                    bytes = size;
                }
            }
        }
        responses
    }

    fn wants(&self, event: &Event) -> bool {
        let filter = match event.r#type() {
            EventType::Put => FilterType::Noput,
            EventType::Delete => FilterType::Nodelete,
        };
        !self.request.filters.contains(&filter.into())
    }
}
