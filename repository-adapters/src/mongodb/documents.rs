//! How a row is stored in documents.

use std::collections::HashMap;

use bytes::Bytes;
use mongodb::bson::spec::BinarySubtype;
use mongodb::bson::{Binary, Bson, Document, doc};

use crate::{Error, Key, Scan, Space};

/// A document holds at most 16 MiB. A larger value than this is split into parts of this size.
pub(super) const PART_BYTES: usize = 4 << 20;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Collection {
    Control,
    Data,
}

impl Collection {
    /// The control collection is first, so that its shard coordinates each transaction.
    pub(super) const BOTH: [Self; 2] = [Self::Control, Self::Data];

    pub(super) fn of(space: Space) -> Self {
        if matches!(space, Space::Current | Space::History) { Self::Data } else { Self::Control }
    }
}

/// A row's `_id` is a digit for its space, and then one character for each byte of its key. Such strings sort as the
/// keys do, whereas binary values sort by their length first.
pub(super) fn id_of(key: &Key) -> String {
    id_in(key.space.id(), &key.bytes)
}

fn id_in(space: u8, bytes: &[u8]) -> String {
    [b'0' + space].iter().chain(bytes).copied().map(char::from).collect()
}

/// The filter that matches the rows in the range of `scan`.
pub(super) fn range_of(scan: &Scan) -> Document {
    let space = scan.space.id();
    let end = scan.end.as_ref().map_or_else(|| id_in(space + 1, &[]), |end| id_in(space, end));
    doc! { "_id": { "$gte": id_in(space, &scan.start), "$lt": end } }
}

/// The `_id` of a part of a large value. Parts are in the same collection as their row, and outside every space.
fn part_id(row: &str, number: usize) -> String {
    format!("part/{number}/{row}")
}

fn binary(bytes: &[u8]) -> Binary {
    Binary { subtype: BinarySubtype::Generic, bytes: bytes.to_vec() }
}

/// The documents that store `value`, with the row's own document first. `mark` is new for each transaction,
/// because MongoDB skips a write that changes nothing, and then locks nothing.
pub(super) fn encode(id: &str, value: &[u8], mark: i64) -> Vec<Document> {
    let mut parts = value.chunks(PART_BYTES).map(binary);
    let first = parts.next().unwrap_or_else(|| binary(&[]));
    let row = doc! { "_id": id, "size": value.len() as i64, "mark": mark, "value": first };
    let rest = (1..).zip(parts).map(|(number, part)| {
        doc! { "_id": part_id(id, number), "mark": mark, "value": part }
    });
    [row].into_iter().chain(rest).collect()
}

/// A projection for [`Row::decode`]. It includes a row's value only if the expression `condition` holds.
pub(super) fn with_value_if(condition: Document) -> Document {
    doc! { "size": 1, "value": { "$cond": [condition, "$value", "$$REMOVE"] } }
}

/// What a query has found of a row.
#[derive(Clone)]
pub(super) struct Row {
    pub(super) id: String,
    pub(super) size: usize,
    /// The value or, if it has several parts, its first part. `None` if the query left it out.
    pub(super) first_part: Option<Bytes>,
}

impl Row {
    pub(super) fn decode(mut document: Document) -> Result<Self, Error> {
        let size = document.get_i64("size").ok().and_then(|size| usize::try_from(size).ok());
        let size = size.filter(|size| *size <= 2 * crate::Write::MAX_BYTES);
        let (Some(Bson::String(id)), Some(size)) = (document.remove("_id"), size) else {
            return Err(damaged());
        };
        Ok(Self { id, size, first_part: take_value(&mut document) })
    }

    /// The key, without its space.
    pub(super) fn key(&self) -> Result<Bytes, Error> {
        self.id.chars().skip(1).map(|char| u8::try_from(char).map_err(|_| damaged())).collect()
    }

    /// The value, if the query has found all of it.
    pub(super) fn whole_value(&self) -> Option<Bytes> {
        self.first_part.clone().filter(|part| part.len() == self.size)
    }

    /// The `_id` of each document that holds a part of the value, in order.
    pub(super) fn ids(&self) -> impl Iterator<Item = String> {
        [self.id.clone()].into_iter().chain(self.later_ids())
    }

    /// Like [`ids`](Self::ids), without the row's own.
    pub(super) fn later_ids(&self) -> impl Iterator<Item = String> {
        (1..self.size.div_ceil(PART_BYTES)).map(|number| part_id(&self.id, number))
    }

    /// Joins the parts of the value. `parts` has the documents that [`ids`](Self::ids) names.
    pub(super) fn join(&self, parts: &Parts) -> Result<Bytes, Error> {
        let parts = self.ids().map(|id| parts.0.get(&id).map(|part| &part[..]));
        let value = parts.collect::<Option<Vec<_>>>().ok_or_else(damaged)?.concat();
        if value.len() == self.size { Ok(value.into()) } else { Err(damaged()) }
    }
}

/// The values of some documents, by `_id`.
#[derive(Default)]
pub(super) struct Parts(HashMap<String, Bytes>);

impl Parts {
    pub(super) fn add(&mut self, documents: Vec<Document>) {
        self.0.extend(documents.into_iter().filter_map(|mut document| {
            Some((document.get_str("_id").ok()?.to_owned(), take_value(&mut document)?))
        }));
    }
}

fn take_value(document: &mut Document) -> Option<Bytes> {
    match document.remove("value")? {
        Bson::Binary(binary) => Some(binary.bytes.into()),
        _ => None,
    }
}

fn damaged() -> Error {
    Error::corrupt(
        "MongoDB: a document of this namespace is damaged or missing; find out what changed it, and restore a \
         backup into an empty namespace",
    )
}
