//! Templates for keys, such as `users/{id}`.

use anyhow::Result;
use bytes::Bytes;

use crate::text::escape::unescape;

#[derive(Clone)]
pub(super) struct Template {
    /// Each column's name, with the text before it.
    parts: Vec<(Bytes, String)>,
    end: Bytes,
}

impl Template {
    pub(super) fn parse(mut text: &str) -> Result<Self, &'static str> {
        const HELP: &str = r"put each column's name in braces, as in users/{id}; \x7b and \x7d are the braces themselves";
        let literal = |text: &str| if text.contains('}') { Err(HELP) } else { unescape(text) };
        let mut parts = Vec::new();
        while let Some((before, rest)) = text.split_once('{') {
            let name;
            (name, text) = rest.split_once('}').filter(|(name, _)| !name.is_empty()).ok_or(HELP)?;
            parts.push((literal(before)?, name.into()));
        }
        if parts.is_empty() { Err(HELP) } else { Ok(Self { parts, end: literal(text)? }) }
    }

    pub(super) fn columns(&self) -> impl Iterator<Item = &str> {
        self.parts.iter().map(|(_, name)| &**name)
    }

    /// `cell` gives the content of a column.
    pub(super) fn fill<T: AsRef<[u8]>>(&self, cell: impl Fn(&str) -> Result<T>) -> Result<Bytes> {
        let mut key = Vec::new();
        for (before, name) in &self.parts {
            key.extend_from_slice(before);
            key.extend_from_slice(cell(name)?.as_ref());
        }
        key.extend_from_slice(&self.end);
        Ok(key.into())
    }
}
