//! The backup file: a line that names the format, and then frames.
//!
//! A frame is a 4-byte length, a `Frame`, and an 8-byte checksum. Each checksum is seeded with the
//! previous checksum. So a damaged, missing, repeated or misplaced frame fails a checksum. A truncated file
//! is detected because it lacks the end frame.

use std::io::{self, BufRead, Read, Write};

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::internal::DATA_TAGS;
use crate::{Expiry, FormatVersion, Point, USER_TAG, Version, decode, encode, limits};

const MAGIC: &str = "ordino backup ";
/// The newest backup format. It is numbered separately from the storage format.
const NEWEST: u32 = 2;
/// A frame is full once it reaches either limit: (entries, bytes).
const FULL: (usize, usize) = (1024, 1 << 20);
/// The longest frame that a reader accepts. A full frame is shorter, even with the largest entry and the
/// encoding overhead of every entry.
const FRAME_BYTES: usize = 4 << 20;
/// A commit UUID has 60 bits for a version. Past this, a restored log would soon run out of them.
const LAST_VERSION: u64 = 1 << 59;

/// Keys in order.
pub type Entries = Vec<Entry>;

/// One key of a backup.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Entry {
    /// The key, with its tag.
    pub key: Bytes,
    /// Its value.
    pub value: Bytes,
    /// The commit that wrote the value. Backup format 1 does not keep it, and gives the backup's version.
    pub version: Version,
    /// A deadline here is the time that the key has left.
    pub expiry: Option<Expiry>,
}

impl Entry {
    /// A user's key that does not expire.
    pub fn plain(untagged: &[u8], value: Bytes, version: Version) -> Self {
        Self { key: [&[USER_TAG], untagged].concat().into(), value, version, expiry: None }
    }

    /// The key without its tag, unless it is one of Ordino's own keys.
    pub fn user_key(&self) -> Option<Bytes> {
        self.key.starts_with(&[USER_TAG]).then(|| self.key.slice(1..))
    }
}

#[derive(Serialize, Deserialize)]
enum Frame {
    Start(Header),
    /// Format 1 has only users' keys, untagged, with their values.
    Pairs(Vec<(Bytes, Bytes)>),
    End {
        keys: u64,
    },
    Entries(Entries),
}

/// Says which snapshot a backup holds.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Header {
    /// The snapshot.
    pub point: Point,
    /// When it was taken, in milliseconds since 1970.
    pub time_ms: u64,
}

/// Writes a backup. Unless [`finish`](Self::finish) is called, readers refuse the file as truncated.
pub struct Writer<W> {
    out: W,
    format: u32,
    checksum: u64,
    keys: u64,
}

impl<W: Write> Writer<W> {
    /// Writes the start of the file. A cluster that has the first storage format gets the first backup format,
    /// so that every release that can run the cluster can also restore its backups.
    pub fn new(mut out: W, header: Header, storage: FormatVersion) -> io::Result<Self> {
        let format = if storage <= FormatVersion::FIRST { 1 } else { NEWEST };
        writeln!(out, "{MAGIC}{format}")?;
        let mut writer = Self { out, format, checksum: 0, keys: 0 };
        writer.frame(&Frame::Start(header)).map(|()| writer)
    }

    /// Adds entries. Their keys must sort after all the keys that were added earlier.
    pub fn add(&mut self, entries: impl IntoIterator<Item = Entry>) -> io::Result<()> {
        let (mut entries, mut frame, mut bytes) = (entries.into_iter().peekable(), Vec::new(), 0);
        while let Some(entry) = entries.next() {
            (self.keys, bytes) = (self.keys + 1, bytes + entry.key.len() + entry.value.len());
            frame.push(entry);
            if frame.len() >= FULL.0 || bytes >= FULL.1 || entries.peek().is_none() {
                self.entries(std::mem::take(&mut frame))?;
                bytes = 0;
            }
        }
        Ok(())
    }

    fn entries(&mut self, entries: Entries) -> io::Result<()> {
        if self.format > 1 {
            return self.frame(&Frame::Entries(entries));
        }
        let pair = |it: Entry| Some((it.user_key().filter(|_| it.expiry.is_none())?, it.value));
        let pairs = entries.into_iter().map(pair).collect::<Option<_>>();
        let lossy = || refusal("backup format 1 can hold only plain keys".into());
        self.frame(&Frame::Pairs(pairs.ok_or_else(lossy)?))
    }

    /// Writes the end of the file.
    pub fn finish(mut self) -> io::Result<()> {
        self.frame(&Frame::End { keys: self.keys })?;
        self.out.flush()
    }

    fn frame(&mut self, frame: &Frame) -> io::Result<()> {
        let body = encode(frame, Vec::new());
        self.checksum = xxh3_64_with_seed(&body, self.checksum);
        self.out.write_all(&(body.len() as u32).to_le_bytes())?;
        self.out.write_all(&body)?;
        self.out.write_all(&self.checksum.to_le_bytes())
    }
}

/// Reads and checks a backup. The file is known to be intact only after it is read to the end with no
/// error.
pub struct Reader<R> {
    frames: Frames<R>,
    /// What the backup is of.
    pub header: Header,
    /// The keys read so far.
    pub keys: u64,
    format: u32,
    last_key: Bytes,
}

impl<R: BufRead> Reader<R> {
    /// Reads the start of the file.
    pub fn new(mut input: R) -> io::Result<Self> {
        let mut line = Vec::new();
        (&mut input).take(32).read_until(b'\n', &mut line)?;
        let digits = str::from_utf8(&line).ok().and_then(|line| line.strip_prefix(MAGIC));
        let format = match digits.and_then(|digits| digits.strip_suffix('\n')?.parse().ok()) {
            Some(known @ 1..=NEWEST) => known,
            Some(newer) if newer > NEWEST => {
                return Err(refusal(format!(
                    "it has backup format {newer}, and this release reads up to {NEWEST}; upgrade Ordino"
                )));
            }
            _ => return Err(refusal("it is not an Ordino backup".into())),
        };
        let mut frames = Frames { input, checksum: 0, offset: line.len() as u64 };
        match frames.next()? {
            Frame::Start(header) if header.point.version.0 <= LAST_VERSION => {
                Ok(Self { frames, header, keys: 0, format, last_key: Bytes::new() })
            }
            _ => Err(frames.damaged()),
        }
    }

    /// The next entries, or `None` at the end of a file that is whole.
    pub fn next_entries(&mut self) -> io::Result<Option<Entries>> {
        match self.frames.next()? {
            Frame::Pairs(pairs) if self.format == 1 && pairs.len() <= FULL.0 => {
                let version = self.header.point.version;
                let entry = |(key, value): (Bytes, _)| Entry::plain(&key, value, version);
                self.checked(pairs.into_iter().map(entry).collect())
            }
            Frame::Entries(entries) if self.format > 1 && entries.len() <= FULL.0 => {
                self.checked(entries)
            }
            Frame::End { keys } if keys == self.keys => match self.frames.input.fill_buf()? {
                [] => Ok(None),
                _ => Err(refusal(format!("it goes on past its end, at byte {}", self.offset()))),
            },
            _ => Err(self.frames.damaged()),
        }
    }

    fn checked(&mut self, entries: Entries) -> io::Result<Option<Entries>> {
        for Entry { key, value, version, .. } in &entries {
            let fits = (2..=1 + limits::KEY_BYTES).contains(&key.len())
                && DATA_TAGS.contains(&key[0])
                && value.len() <= limits::VALUE_BYTES
                && *version <= self.header.point.version;
            if !fits || *key <= self.last_key {
                return Err(self.frames.damaged());
            }
            self.last_key = key.clone();
        }
        self.keys += entries.len() as u64;
        Ok(Some(entries))
    }

    /// The bytes read so far.
    pub fn offset(&self) -> u64 {
        self.frames.offset
    }
}

struct Frames<R> {
    input: R,
    checksum: u64,
    /// The end of the last frame that passed its checksum.
    offset: u64,
}

impl<R: Read> Frames<R> {
    fn next(&mut self) -> io::Result<Frame> {
        let (mut length, mut checksum) = ([0; 4], [0; 8]);
        self.fill(&mut length)?;
        let length = u32::from_le_bytes(length) as usize;
        if length > FRAME_BYTES {
            return Err(self.damaged());
        }
        let mut body = vec![0; length];
        self.fill(&mut body)?;
        self.fill(&mut checksum)?;
        self.checksum = xxh3_64_with_seed(&body, self.checksum);
        let frame = (self.checksum.to_le_bytes() == checksum).then(|| decode(&body)).flatten();
        let frame = frame.ok_or_else(|| self.damaged())?;
        self.offset += (4 + length + 8) as u64;
        Ok(frame)
    }

    fn fill(&mut self, buffer: &mut [u8]) -> io::Result<()> {
        self.input.read_exact(buffer).map_err(|error| match error.kind() {
            io::ErrorKind::UnexpectedEof => {
                refusal(format!("it is cut short, or damaged, after byte {}", self.offset))
            }
            _ => error,
        })
    }

    fn damaged(&self) -> io::Error {
        refusal(format!("it is damaged near byte {}", self.offset))
    }
}

fn refusal(why: String) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, why)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Stamp;

    const HEADER: Header =
        Header { point: Point { version: Version(7), stamp: Stamp(9) }, time_ms: 1000 };

    fn file(pages: &[Entries]) -> Vec<u8> {
        let mut file = Vec::new();
        let mut writer = Writer::new(&mut file, HEADER, FormatVersion::NEWEST).unwrap();
        pages.iter().for_each(|page| writer.add(page.clone()).unwrap());
        writer.finish().unwrap();
        file
    }

    fn read(file: &[u8]) -> io::Result<Entries> {
        let (mut reader, mut all) = (Reader::new(file)?, Vec::new());
        while let Some(entries) = reader.next_entries()? {
            all.extend(entries);
        }
        assert_eq!(reader.header, HEADER);
        Ok(all)
    }

    fn entry(key: &'static str) -> Entries {
        let expiry = Some(Expiry::Deadline(5));
        vec![Entry { expiry, ..Entry::plain(key.as_bytes(), "value".into(), Version(3)) }]
    }

    #[test]
    fn entries_of_any_size_and_number_come_back() {
        let sizes = [0; 3000].into_iter().chain([FULL.1 - 5000]).chain([limits::VALUE_BYTES; 3]);
        let key = |number: usize| number.to_be_bytes().repeat(limits::KEY_BYTES / 8);
        let entry = |(number, size)| Entry::plain(&key(number), vec![1; size].into(), Version(3));
        let entries: Entries = sizes.enumerate().map(entry).collect();
        assert!(read(&file(std::slice::from_ref(&entries))).unwrap() == entries);
        assert_eq!(read(&file(&[])).unwrap(), []);
    }

    #[test]
    fn any_cut_change_or_addition_is_refused() {
        let whole = file(&[entry("a"), entry("b")]);
        for at in 0..whole.len() {
            assert!(read(&whole[..at]).is_err());
            for bit in 0..8 {
                let mut flipped = whole.clone();
                flipped[at] ^= 1 << bit;
                assert!(read(&flipped).is_err());
            }
            for end in at + 1..whole.len() {
                assert!(read(&[&whole[..at], &whole[end..]].concat()).is_err());
            }
        }
        assert!(read(&[&whole[..], b"\n"].concat()).is_err());
    }

    #[test]
    fn keys_that_a_node_could_not_have_given_are_refused() {
        for pages in [[entry("b"), entry("a")], [entry("a"), entry("a")], [entry(""), entry("a")]] {
            assert!(read(&file(&pages)).is_err());
        }
        let newer = read(b"ordino backup 3\n").unwrap_err();
        assert!(newer.to_string().contains("upgrade Ordino"));
    }
}
