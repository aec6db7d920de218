//! Storing the answer to a request that has an idempotency key, so that a repeat can get the answer after the
//! request's history is gone.
//!
//! An answer is stored under internal keys that have a time to live. The first key's value is stamped with the
//! point of the commit. A small answer is inside that value, and a large answer has further keys. The first key
//! sorts first, so it never outlasts the others.

use bytes::Bytes;
use ordino_format::{Deferred, Lifetime, Marks, Point, Versioned, corrupt, decode, encode, limits};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::error::Result;
use crate::transaction::Transaction;
use crate::transaction::marks::key_was_reused;

/// The largest answer that is stored in its first key.
const SMALL_BYTES: usize = 512;

#[derive(Serialize, Deserialize)]
struct FirstPart {
    /// Identifies the request.
    digest: Bytes,
    /// The answer, if it is small.
    answer: Bytes,
    further_parts: u8,
}

impl Transaction {
    /// Makes the commit store `answer`, which must be within the limit on what an `Execute` reads.
    pub(crate) fn store_answer(&mut self, marks: &Marks, answer: &impl Serialize, ttl_ms: u64) {
        let answer = Bytes::from(encode(answer, Vec::new()));
        let (answer, large) = if answer.len() <= SMALL_BYTES {
            (answer, Bytes::new())
        } else {
            (Bytes::new(), answer)
        };
        let further = large.chunks(limits::VALUE_BYTES).map(|part| large.slice_ref(part));
        let first =
            FirstPart { digest: marks.digest(), answer, further_parts: further.len() as u8 };
        let values = [encode(&first, Vec::new()).into()].into_iter().chain(further);
        let parts = values.zip(0..).map(|(value, part)| (marks.answer_key(part), value));
        self.writes.add_answer(parts.collect(), Lifetime::Milliseconds(ttl_ms));
    }

    /// The stored answer to the request of `marks`, and the point of its commit. Fails if a different request has
    /// used the idempotency key.
    pub(crate) async fn find_answer<T: DeserializeOwned>(
        &mut self,
        marks: &Marks,
    ) -> Result<Option<(T, Point)>> {
        let key = marks.answer_key(0);
        let damaged = || corrupt(&Versioned::current_key(&key), "is not a whole stored answer");
        let Some(found) = self.read_tagged(&key).await? else { return Ok(None) };
        let (first, point) = Deferred::unstamp(&found.value).ok_or_else(damaged)?;
        let FirstPart { digest, answer, further_parts } = decode(first).ok_or_else(damaged)?;
        if digest != marks.digest() {
            return Err(key_was_reused());
        }
        let mut answer = answer.to_vec();
        for part in 1..=further_parts {
            let found = self.read_tagged(&marks.answer_key(part)).await?;
            answer.extend_from_slice(&found.ok_or_else(damaged)?.value);
        }
        Ok(Some((decode(&answer).ok_or_else(damaged)?, point)))
    }
}
