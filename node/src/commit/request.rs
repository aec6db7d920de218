//! From a transaction's writes to its write set and its request.

use bytes::Bytes;
use ordino_format::{CommitId, ConflictSet, KeyWrite, Piece, Point, Request, Row, WrittenValue};
use ordino_repository::Write;

use crate::options::Tuning;

/// The request, with its conflict set still to be filled in, and the rows of the write set.
pub(super) fn build_request(
    id: CommitId,
    valid_at: Point,
    writes: Vec<(Bytes, Option<Bytes>)>,
    time_ms: u64,
    tuning: &Tuning,
) -> (Request, Write) {
    let mut placed = Vec::with_capacity(writes.len());
    let (mut pieces, mut piece, mut piece_bytes) = (Vec::new(), Vec::new(), 0);
    let (mut inline_bytes, mut stored_bytes) = (0, 0);
    for (key, value) in writes {
        if piece_bytes >= tuning.piece_bytes {
            pieces.push(std::mem::take(&mut piece));
            piece_bytes = 0;
        }
        let size = value.as_ref().map_or(0, Bytes::len);
        let place = match &value {
            None => WrittenValue::Deleted,
            Some(value)
                if size <= tuning.inline_value_bytes
                    && inline_bytes + size <= tuning.inline_bytes =>
            {
                inline_bytes += size;
                WrittenValue::Inline(value.clone())
            }
            Some(_) => {
                stored_bytes += size as u32;
                WrittenValue::Stored { piece: pieces.len() as u32 }
            }
        };
        piece_bytes += key.len() + size;
        placed.push(KeyWrite { key: key.clone(), value: place });
        piece.push((key, value));
    }
    pieces.push(piece);

    let (mut write_set, of) = (Write::default(), pieces.len() as u32);
    for (number, writes) in (0..).zip(pieces) {
        Piece { time_ms, of, writes }.put(Piece::key(id, number), &mut write_set);
    }
    let (conflicts, benign) = (ConflictSet::Withheld, Vec::new());
    (
        Request {
            id,
            valid_at,
            writes: placed,
            pieces: of,
            stored_bytes,
            conflicts,
            benign,
            releases: None,
        },
        write_set,
    )
}
