//! The tokens file. It holds a hash of each token, never the token.

use anyhow::Result;
use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use bytes::Bytes;
use ordino_node::limits::KEY_BYTES;
use serde::{Deserialize, Serialize};
use toml::Spanned;

use super::grants::Grants;
use super::quota::{Cap, Caps};
use crate::text::escape::unescape;
use crate::text::small_file::{LineError, SmallFile};
use crate::text::units::size;

/// The prefix of every token, so that people and secret scanners can recognize a token.
const MARK: &str = "ordino_";
const NAME_BYTES: usize = 64;

/// A token's SHA-256. A token has 256 random bits, so a slow hash or a salt would add nothing.
pub(super) type Digest = [u8; 32];

pub(super) fn digest(token: &[u8]) -> Digest {
    let digest = ring::digest::digest(&ring::digest::SHA256, token);
    std::array::from_fn(|place| digest.as_ref()[place])
}

/// Returns a new token, and its hash in the form that the tokens file uses.
pub(crate) fn generate() -> (String, String) {
    let token = format!("{MARK}{}", BASE64_URL_SAFE_NO_PAD.encode(rand::random::<[u8; 32]>()));
    let hash = hex(&digest(token.as_bytes()));
    (token, hash)
}

fn hex(digest: &Digest) -> String {
    digest.iter().map(|byte| format!("{byte:02x}")).collect()
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct File {
    #[serde(default)]
    token: Vec<Spanned<Written>>,
}

/// One `[[token]]`, as it is written.
#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Written {
    pub(crate) name: String,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(crate) read: Vec<String>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(crate) write: Vec<String>,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub(crate) admin: bool,
    pub(crate) max_connections: Option<u32>,
    pub(crate) max_transactions: Option<u32>,
    pub(crate) max_watchers: Option<u32>,
    pub(crate) max_buffered: Option<String>,
    /// This field is written last, so that a partly written entry is not a valid token.
    pub(crate) sha256: String,
}

/// A `[[token]]` entry that has been validated.
#[derive(Debug)]
pub(crate) struct Entry {
    pub(super) name: String,
    pub(super) digest: Digest,
    pub(super) grants: Grants,
    pub(super) caps: Caps,
}

impl Written {
    pub(crate) fn check(&self) -> Result<Entry, String> {
        let is_plain = |c: char| c.is_ascii_alphanumeric() || "_-.@".contains(c);
        if !(1..=NAME_BYTES).contains(&self.name.len()) || !self.name.chars().all(is_plain) {
            return Err(format!("a token's name is 1 to {NAME_BYTES} of a-z, A-Z, 0-9 and _-.@"));
        }
        let byte = |at: usize| u8::from_str_radix(self.sha256.get(2 * at..2 * at + 2)?, 16).ok();
        let digest = std::array::from_fn(|at| byte(at).unwrap_or(0));
        if !hex(&digest).eq_ignore_ascii_case(&self.sha256) {
            return Err("sha256 is 64 hexadecimal digits; `ordino token new` writes it".into());
        }
        let buffered = self.max_buffered.as_deref().map(size).transpose();
        let count = |limit: Option<u32>| limit.map(|limit| limit as usize);
        let caps = Caps::NONE
            .with(Cap::Connections, count(self.max_connections))
            .with(Cap::Transactions, count(self.max_transactions))
            .with(Cap::Watchers, count(self.max_watchers))
            .with(Cap::Bytes, buffered.map_err(|why| format!("max_buffered: {why}"))?);
        let grants = Grants::new(prefixes(&self.read)?, prefixes(&self.write)?, self.admin);
        Ok(Entry { name: self.name.clone(), digest, grants, caps })
    }
}

fn prefixes(written: &[String]) -> Result<Vec<Bytes>, String> {
    let prefix = |text: &String| match unescape(text)? {
        prefix if prefix.len() <= KEY_BYTES => Ok(prefix),
        prefix => Err(format!(
            "the limit on a prefix is {KEY_BYTES} bytes, and this has {}",
            prefix.len()
        )),
    };
    written.iter().map(prefix).collect()
}

pub(crate) fn parse(file: &SmallFile) -> Result<Vec<Entry>> {
    Ok(parse_as_written(file)?.into_iter().map(|(_, entry)| entry).collect())
}

/// Like [`parse`], and also returns each entry as it is written.
pub(crate) fn parse_as_written(file: &SmallFile) -> Result<Vec<(Written, Entry)>> {
    file.parse(|text| {
        let File { token } = toml::from_str(text).map_err(|error| {
            // The parser's message quotes a value of the wrong type, and that value could be a token.
            let what = Some(error.message()).filter(|message| !message.contains(MARK));
            let what = what.unwrap_or("a token itself does not belong in this file");
            LineError::at(text, error.span().map_or(0, |span| span.start), what)
        })?;
        let mut entries = Vec::<(Written, Entry)>::new();
        for written in token {
            let mistake = |what: String| LineError::at(text, written.span().start, what);
            let entry = written.get_ref().check().map_err(mistake)?;
            if let Some((same, _)) = entries.iter().find(|(_, other)| other.digest == entry.digest)
            {
                return Err(mistake(format!("{} has the same sha256", same.name)));
            }
            entries.push((written.into_inner(), entry));
        }
        Ok(entries)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(text: &str) -> Result<Vec<Entry>> {
        parse(&SmallFile { path: "tokens.toml".into(), bytes: text.into() })
    }

    #[test]
    fn a_mistake_is_named_by_its_line_and_no_token_is_repeated() {
        let (token, hash) = generate();
        let good = format!("[[token]]\nname = 'a'\nwrite = ['a\\xff']\nsha256 = '{hash}'\n");
        let entry = read(&good).unwrap().remove(0);
        assert!(entry.digest == digest(token.as_bytes()) && entry.grants.read.cover(b"a\xff/1"));
        for (text, why) in [
            (good.replace("write", "writes"), "line 3: unknown field `writes`"),
            (good.replace("token", "tokens"), "line 1: unknown field `tokens`"),
            (good.replace(&hash, &token), "line 1: sha256 is 64"),
            (good.replace(&hash, &hash[1..]), "line 1: sha256 is 64"),
            (good.replace("'a'", "'a b'"), "line 1: a token's name"),
            (good.replace("xff", "q"), "line 1: a backslash"),
            (format!("{good}admin = '{token}'"), "line 5: a token itself"),
            (format!("{good}max_buffered = '5'"), "max_buffered: write a size"),
            (good.repeat(2), "line 5: a has the same sha256"),
        ] {
            let error = read(&text).unwrap_err().to_string();
            assert!(error.contains(why) && !error.contains(&token), "{error}");
        }
    }
}
