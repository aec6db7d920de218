//! From a transaction's writes to its request, and to the rows of its write set.

use bytes::Bytes;
use ordino_format::{
    CommitId, ConflictSet, Deferred, KeyWrite, Piece, Point, Request, Row, WrittenValue, integer,
};
use ordino_repository::Write;

use crate::commit::write_set::PlainWrite;
use crate::options::Tuning;

/// How a write set is to be stored.
#[derive(Clone, Copy)]
pub(super) struct Storing<'a> {
    /// Whether a request that holds every value may do without rows for its write set.
    pub(super) may_skip_rows: bool,
    pub(super) time_ms: u64,
    pub(super) tuning: &'a Tuning,
}

/// The request, with its conflict set and deferred writes still to be filled in, and the rows of the write set if it
/// needs any.
pub(super) fn build_request(
    id: CommitId,
    valid_at: Point,
    writes: Vec<PlainWrite>,
    Storing { may_skip_rows, time_ms, tuning }: Storing,
) -> (Request, Option<Write>) {
    let mut placed = Vec::with_capacity(writes.len());
    // How many writes each piece has, and the bytes in the last piece.
    let (mut lengths, mut piece_bytes) = (vec![0], 0);
    let (mut inline_bytes, mut stored_bytes, mut is_whole) = (0, 0, true);
    for PlainWrite { key, value, lifetime } in &writes {
        if piece_bytes >= tuning.piece_bytes {
            lengths.push(0);
            piece_bytes = 0;
        }
        let (size, piece) = (value.as_ref().map_or(0, Bytes::len), lengths.len() - 1);
        let value = match value {
            None => WrittenValue::Deleted,
            // The verdict on another request's counter may need an integer.
            Some(value)
                if (size <= tuning.inline_value_bytes
                    && inline_bytes + size <= tuning.inline_bytes)
                    || integer(Some(value)).is_some() =>
            {
                inline_bytes += size;
                WrittenValue::Inline(value.clone())
            }
            Some(_) => {
                (stored_bytes, is_whole) = (stored_bytes + size as u32, false);
                WrittenValue::Stored { piece: piece as u32 }
            }
        };
        piece_bytes += key.len() + size;
        lengths[piece] += 1;
        placed.push(KeyWrite { key: key.clone(), value, lifetime: *lifetime });
    }

    let pieces = if may_skip_rows && is_whole { 0 } else { lengths.len() as u32 };
    let rows = (pieces > 0).then(|| {
        let (mut rows, mut writes) = (Write::default(), writes.into_iter());
        for (number, length) in (0..).zip(lengths) {
            let writes =
                writes.by_ref().take(length).map(|write| (write.key, write.value)).collect();
            Piece { time_ms, of: pieces, writes }.put(Piece::key(id, number), &mut rows);
        }
        rows
    });
    let (conflicts, benign) = (ConflictSet::Withheld, Vec::new());
    (
        Request {
            id,
            valid_at,
            writes: placed,
            pieces,
            stored_bytes,
            conflicts,
            benign,
            releases: None,
            deferred: Deferred::default(),
        },
        rows,
    )
}
