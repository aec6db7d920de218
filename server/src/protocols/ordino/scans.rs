//! Splits a scan into one scan for each part of its range that the caller may read.

use std::collections::VecDeque;

use bytes::Bytes;
use ordino_node::internals::ReadMode;
use ordino_node::{Scan, Transaction};
use ordino_proto::v1::{Entry, ScanPage, ScanRequest};
use tonic::Status;

use super::requests::read_mode;
use crate::gate::caller::Caller;

pub(crate) struct Scans {
    request: ScanRequest,
    mode: ReadMode,
    /// What is left of the part under way.
    part: Scan,
    /// The prefixes of the parts that have not been started.
    prefixes: VecDeque<Bytes>,
    /// How many more keys are wanted.
    left: usize,
}

impl Scans {
    pub(crate) fn new(request: ScanRequest, caller: &Caller) -> Result<Self, Status> {
        Ok(Self {
            mode: read_mode(request.mode)?,
            part: Scan::all().limit(0),
            prefixes: caller.readable(&request.prefix)?.into(),
            left: if request.limit == 0 { usize::MAX } else { request.limit as usize },
            request,
        })
    }

    /// Returns the next page. A page is empty only if the scan has ended.
    pub(crate) async fn page(&mut self, txn: &mut Transaction) -> ordino_node::Result<ScanPage> {
        loop {
            if self.part.is_finished() {
                self.start_next_part();
            }
            let page = txn
                .next_entries(&mut self.part, !self.request.keys_only)
                .await?
                .unwrap_or_default();
            self.left -= page.len();
            let more = self.left > 0 && !(self.part.is_finished() && self.prefixes.is_empty());
            if !more || !page.is_empty() {
                let entries = page
                    .into_iter()
                    .map(|it| Entry { key: it.key, value: it.value, version: it.version })
                    .collect();
                return Ok(ScanPage { entries, more });
            }
        }
    }

    fn start_next_part(&mut self) {
        let ScanRequest { start, end, reverse, cursor, .. } = &self.request;
        let prefix = if *reverse { self.prefixes.pop_back() } else { self.prefixes.pop_front() };
        let Some(prefix) = prefix else { return };
        let scan = Scan::prefix(prefix).from(start).limit(self.left);
        let scan = scan.after(Some(cursor).filter(|cursor| !cursor.is_empty()));
        let scan = if end.is_empty() { scan } else { scan.before(end) };
        let scan = if *reverse { scan.reverse() } else { scan };
        self.part = match self.mode {
            ReadMode::Get => scan,
            ReadMode::ForUpdate => scan.for_update(),
            ReadMode::Peek => scan.peek(),
        };
    }
}
