//! The head row: the end of the log, and the lease on appending to it.
//!
//! Every append rewrites this row. While Postgres holds an old snapshot, as it does for `pg_dump`, it keeps
//! every version of a row, and walks through them to update the row. So in format 2 the head moves to a new key
//! every few writes, and a reader asks for the last row in the range of those keys. There is always exactly one
//! head row.

use bytes::Bytes;
use ordino_repository::{Condition, Key, Read, Space, View, Write};
use serde::{Deserialize, Serialize};

use crate::{Error, FormatVersion, Point, Row, corrupt};

/// The head's key in format 1, and the start of its key in later formats.
const NAME: &str = "head";
/// How many writes the head stays under one key.
const WRITES_PER_KEY: u64 = 64;

/// The end of the log, and the lease on appending to it. Every change is guarded on the whole row.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Head {
    /// The last record.
    pub end: Point,
    /// Raised by each takeover.
    pub epoch: u64,
    /// Raised by each write, so that standbys see a leader at work even when the log is idle.
    pub beat: u64,
    /// `None` while the lease is free.
    pub leader: Option<Leader>,
    /// The format of the repository, and so of the records that may be appended.
    #[serde(skip)]
    pub format: FormatVersion,
}

impl Row for Head {
    fn encode_body(&self) -> Vec<u8> {
        self.format.encode_row(self, &())
    }

    fn decode_body(key: &Key, body: &[u8]) -> Result<Self, Error> {
        let (head, format, ()) = FormatVersion::decode_row(key, body)?;
        Ok(Self { format, ..head })
    }
}

impl Head {
    /// The key of this row.
    pub fn key(&self) -> Key {
        match self.format {
            FormatVersion::FIRST => Space::Meta.key(NAME),
            _ => Space::Meta.key(format!("{NAME}/{:016x}", self.beat / WRITES_PER_KEY)),
        }
    }

    /// Whether `key` is a key that the head can have.
    pub fn is_key(key: &Key) -> bool {
        key.space == Space::Meta && key.bytes.starts_with(NAME.as_bytes())
    }

    /// Adds to `read` a search for the head in any format. The search must be the read's last get and its first
    /// scan.
    ///
    /// The key of format 1 has a get of its own, because a scan of an embedded store passes every recent version
    /// of a row. The scan goes backwards, so that it does not pass the keys that the head has left.
    pub fn search(read: Read) -> Read {
        // `0` follows `/`.
        let moving = Space::Meta.scan(1).from("head/").before("head0");
        read.get(Space::Meta.key(NAME)).scan(moving.reverse(true))
    }

    /// The key and the undecoded row that a [`search`](Self::search) found.
    pub fn found_row(view: &View) -> Option<(Key, &Bytes)> {
        let moving = view.pages.first().and_then(|page| page.rows.first());
        let fixed = || Some((Space::Meta.key(NAME), view.values.last()?.as_ref()?));
        moving.map(|(key, row)| (Space::Meta.key(key.clone()), row)).or_else(fixed)
    }

    /// Reads the answer to a [`search`](Self::search), if the head may be absent.
    pub fn find(view: &View) -> Result<Option<Self>, Error> {
        let Some((key, row)) = Self::found_row(view) else { return Ok(None) };
        match Self::from_row(&key, row)? {
            head if head.key() == key => Ok(Some(head)),
            // No write could replace such a head.
            _ => Err(corrupt(&key, "is not under the key that its contents name")),
        }
    }

    /// Reads the answer to a [`search`](Self::search), if the head must exist.
    pub fn from_view(view: &View) -> Result<Self, Error> {
        Self::find(view)?.ok_or_else(|| corrupt(&Space::Meta.key(NAME), "is missing"))
    }

    /// Makes `write` replace this head with `new`, and adds a guard that the head is still this one.
    pub fn replace(&self, new: &Self, write: &mut Write) {
        let key = self.key();
        write.guard(key.clone(), Condition::Equals(self.to_row(&key))).delete(key);
        new.put(new.key(), write);
    }
}

/// The sequencer that holds the lease, or the node that holds it as a lock for one append.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Leader {
    /// Chosen at random when the process starts.
    pub id: u64,
    /// The `HOST:PORT` to which nodes push requests. The sequencer publishes on the next port. The address
    /// is empty if a node holds the lease as a lock.
    pub address: String,
    /// How long the head must stay unchanged before a standby takes over.
    pub lease_ms: u64,
}

impl Leader {
    /// Whether the holder is a node, which frees the lease after its append.
    pub fn is_lock(&self) -> bool {
        self.address.is_empty()
    }
}
