//! One admitted call: what it may do, and the bytes that it holds.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::OwnedSemaphorePermit;

use super::active_tokens::ActiveToken;
use super::grants::Grants;
use super::quota::{Cap, Caps, Quota, QuotaShare};
use super::refusal::Refusal;

/// The size of each call's request buffer, and of its answer buffer. A message that fits is not counted, so a
/// transaction can be ended on its stream even when the cap on buffered bytes is reached.
const SMALL_BYTES: usize = 8 << 10;
/// The most bytes that a protocol sends at a time, when it sends only small answers.
const BATCH_BYTES: usize = (32 << 10) + SMALL_BYTES;
/// The fixed memory cost of a call: its two buffers and its task.
const CALL_BYTES: usize = 2 * SMALL_BYTES + (4 << 10);

pub(crate) enum Rights {
    /// The server has no tokens.
    All,
    Token(Arc<ActiveToken>),
    /// The caller's token, if any, was not checked. The call is only a health check, or has been refused.
    Nothing,
}

/// Clones stand for the same call, which is counted until the last is dropped.
#[derive(Clone)]
pub(crate) struct Caller(Arc<Call>);

struct Call {
    rights: Rights,
    server: Arc<Quota>,
    bytes: Mutex<(Usage, QuotaShare)>,
    /// One of the connection's spare places. While the call has it, the call's fixed cost is not counted.
    spare: Option<OwnedSemaphorePermit>,
}

/// A stream keeps the buffers of its largest request and its largest answer.
#[derive(Clone, Copy, Default)]
struct Usage {
    request: usize,
    answer: usize,
    /// The memory that the current request's fields take once they are decoded.
    fields: usize,
}

impl Rights {
    pub(super) fn token(&self) -> Option<&Arc<ActiveToken>> {
        if let Self::Token(token) = self { Some(token) } else { None }
    }

    pub(crate) fn allow(&self, test: impl FnOnce(&Grants) -> bool) -> bool {
        match self {
            Self::All => true,
            Self::Token(token) => test(&token.grants),
            Self::Nothing => false,
        }
    }

    /// Builds the refusal for a missing grant. In the message, `what` follows "no grant".
    pub(crate) fn missing_grant(&self, what: std::fmt::Arguments) -> Refusal {
        let name = self.token().map_or("", |token| &token.name);
        Refusal::Denied(format!("the token {name} has no grant {what}"))
    }
}

impl Caller {
    pub(super) fn new(
        rights: Rights,
        server: &Arc<Quota>,
        spare: Option<OwnedSemaphorePermit>,
    ) -> Result<Self, Refusal> {
        let held =
            QuotaShare::new(Cap::Bytes, [rights.token().map(|token| &token.quota), Some(server)]);
        let (server, bytes) = (Arc::clone(server), Mutex::new((Usage::default(), held)));
        let caller = Self(Arc::new(Call { rights, server, bytes, spare }));
        caller.count(|_| {}).map(|()| caller)
    }

    /// A caller inside this process, which may do anything.
    pub(crate) fn without_limits() -> Result<Self, Refusal> {
        Self::new(Rights::All, &Arc::new(Quota::new(String::new(), Caps::NONE)), None)
    }

    pub(crate) fn rights(&self) -> &Rights {
        &self.0.rights
    }

    /// `None` if the server has no tokens.
    pub(crate) fn token(&self) -> Option<&Arc<ActiveToken>> {
        self.0.rights.token()
    }

    pub(crate) fn token_name(&self) -> Option<&str> {
        self.token().map(|token| &*token.name)
    }

    /// Returns an empty share of the caller's quotas, which can grow later.
    pub(crate) fn share(&self, cap: Cap) -> QuotaShare {
        QuotaShare::new(cap, [self.token().map(|token| &token.quota), Some(&self.0.server)])
    }

    /// Counts one more transaction or watcher. Fails if the cap is reached.
    pub(crate) fn count_one(&self, cap: Cap) -> Result<QuotaShare, Refusal> {
        let mut share = self.share(cap);
        share.grow_to(1).map(|()| share)
    }

    /// Counts the `bytes` of a request that have arrived.
    pub(crate) fn count_request(&self, bytes: usize) -> Result<(), Refusal> {
        if bytes <= SMALL_BYTES {
            return Ok(());
        }
        self.count(|usage| usage.request = usage.request.max(bytes))
    }

    /// Counts the memory that a decoded request takes. This replaces the count for the previous request.
    pub(crate) fn count_decoded(&self, bytes: usize) -> Result<(), Refusal> {
        if bytes <= SMALL_BYTES {
            return Ok(());
        }
        self.count(|usage| usage.fields = bytes)
    }

    /// Counts an answer of this many bytes, until the client has taken it.
    pub(crate) fn count_answer_bytes(&self, bytes: usize) -> Result<(), Refusal> {
        if bytes <= SMALL_BYTES {
            return Ok(());
        }
        self.count(|usage| usage.answer = usage.answer.max(bytes))
    }

    /// Counts `bytes` of small answers, many of which can be waiting to be sent.
    pub(crate) fn count_queued(&self, bytes: usize) -> Option<QuotaShare> {
        let mut held = (bytes <= BATCH_BYTES).then(|| self.share(Cap::Bytes))?;
        held.set(bytes);
        Some(held)
    }

    /// Ends one exchange on a stream. Returns whether the stream keeps large buffers.
    pub(crate) fn end_exchange(&self) -> bool {
        let (usage, held) = &mut *self.0.bytes.lock();
        usage.fields = 0;
        held.set(self.total(usage));
        usage.request + usage.answer > 0
    }

    /// Waits for `idle`, and then until the server or the token has used over half of its cap on bytes.
    pub(crate) async fn wait_until_idle_and_scarce(&self, idle: Duration) {
        tokio::time::sleep(idle).await;
        while !self.0.bytes.lock().1.is_scarce() {
            tokio::time::sleep(Duration::from_secs(1)).await;
        }
    }

    fn count(&self, change: impl FnOnce(&mut Usage)) -> Result<(), Refusal> {
        let (usage, held) = &mut *self.0.bytes.lock();
        let mut changed = *usage;
        change(&mut changed);
        held.grow_to(self.total(&changed))?;
        *usage = changed;
        Ok(())
    }

    fn total(&self, usage: &Usage) -> usize {
        let itself = if self.0.spare.is_some() { 0 } else { CALL_BYTES };
        itself + usage.request + usage.answer + usage.fields
    }
}
