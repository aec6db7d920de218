//! Keys and values in JSON: `{"key": "a", "value": "b"}`. A key or value that is not UTF-8 goes in
//! `key_base64` or `value_base64` instead. `export` and `--json` write this format, and `import` reads it.

use base64::prelude::{BASE64_STANDARD, Engine};
use bytes::Bytes;
use serde::de::{MapAccess, Visitor};
use serde::{Deserialize, Deserializer};
use serde_json::value::RawValue;
use serde_json::{Map, Value};

/// The limit on a line. It fits the largest key and value, even if every byte needs a six-byte escape.
pub(crate) const LINE_BYTES: usize = 16 << 20;

const EXAMPLE: &str = r#"a line reads like {"key": "a", "value": "b"}"#;

/// Returns the name and text of the JSON field for `bytes`. Bytes that are not UTF-8 are put in base64.
pub(crate) fn field(name: &str, bytes: &[u8]) -> (String, String) {
    match str::from_utf8(bytes) {
        Ok(text) => (name.into(), text.into()),
        Err(_) => (format!("{name}_base64"), BASE64_STANDARD.encode(bytes)),
    }
}

/// Returns a key alone as a JSON object.
pub(crate) fn key(key: &[u8]) -> Value {
    let (name, text) = field("key", key);
    Map::from_iter([(name, text.into())]).into()
}

/// Returns a key and its value as a JSON object. If `value` is `None`, the `value` field is null.
pub(crate) fn entry(key: &[u8], value: Option<&[u8]>) -> Value {
    let (key, value) = (field("key", key), value.map(|value| field("value", value)));
    let value = value.map_or(("value".into(), Value::Null), |(name, text)| (name, text.into()));
    Map::from_iter([(key.0, key.1.into()), value]).into()
}

/// A point in JSON. The stamp is in hexadecimal, because many readers of JSON round a 64-bit number.
pub(crate) fn point(version: u64, stamp: u64) -> Value {
    serde_json::json!({ "version": version, "stamp": format!("{stamp:016x}") })
}

/// The fields of a JSON object, in order, and with any repeats.
pub(crate) struct Object<'a>(pub(crate) Vec<(String, &'a RawValue)>);

impl<'a> Deserialize<'a> for Object<'a> {
    fn deserialize<D: Deserializer<'a>>(json: D) -> Result<Self, D::Error> {
        json.deserialize_map(Self(Vec::new()))
    }
}

impl<'a> Visitor<'a> for Object<'a> {
    type Value = Self;

    fn expecting(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        f.write_str("a JSON object")
    }

    fn visit_map<M: MapAccess<'a>>(mut self, mut map: M) -> Result<Self, M::Error> {
        while let Some(field) = map.next_entry()? {
            self.0.push(field);
        }
        Ok(self)
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Line<'a> {
    #[serde(borrow, default, deserialize_with = "even_null")]
    key: Option<&'a RawValue>,
    key_base64: Option<String>,
    #[serde(borrow, default, deserialize_with = "even_null")]
    value: Option<&'a RawValue>,
    value_base64: Option<String>,
}

fn even_null<'a, D: Deserializer<'a>>(field: D) -> Result<Option<&'a RawValue>, D::Error> {
    Deserialize::deserialize(field).map(Some)
}

/// Parses a line into a key and a value, and checks their sizes. A value that is not a JSON string is kept as
/// written.
pub(crate) fn parse(line: &str) -> Result<(Bytes, Bytes), String> {
    if !line.trim_start().starts_with('{') {
        return Err(format!("this is not a JSON object; {EXAMPLE}"));
    }
    let Line { key, key_base64, value, value_base64 } =
        serde_json::from_str(line).map_err(|error| format!("{}; {EXAMPLE}", in_line(&error)))?;
    if key.is_some_and(|key| key.get().starts_with(['{', '[', 't', 'f'])) {
        return Err("a key is a string or a number".into());
    }
    let (key, value) = (bytes("key", key, key_base64)?, bytes("value", value, value_base64)?);
    ordino_node::internals::check_write(&key, Some(&value)).map_err(|error| error.to_string())?;
    Ok((key, value))
}

/// The bytes that a field stands for. `base64` is the field whose name ends in `_base64`.
pub(crate) fn bytes(
    name: &str,
    json: Option<&RawValue>,
    base64: Option<String>,
) -> Result<Bytes, String> {
    match (json.map(RawValue::get), base64) {
        (Some("null"), None) => Err(format!("the {name} is null; leave the line out, or quote it")),
        (Some(string), None) if string.starts_with('"') => serde_json::from_str::<String>(string)
            .map(Bytes::from)
            .map_err(|_| format!("the {name} has half of a surrogate pair")),
        (Some(other), None) => Ok(Bytes::copy_from_slice(other.as_bytes())),
        (None, Some(base64)) => BASE64_STANDARD
            .decode(base64)
            .map(Bytes::from)
            .map_err(|why| format!("{name}_base64: {why}")),
        (Some(_), Some(_)) => Err(format!("there are both {name} and {name}_base64")),
        (None, None) => Err(format!("there is no {name}; {EXAMPLE}")),
    }
}

/// Removes the line number from the message. `serde_json` sees one line at a time, so it always says 1.
fn in_line(error: &serde_json::Error) -> String {
    error.to_string().replace(" at line 1 column ", " at column ")
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::cli::output::Format;

    #[test]
    fn other_json_is_kept_as_written() {
        let parsed = parse(r#" {"value": {"n": 12345678901234567890.10}, "key": 7} "#).unwrap();
        assert_eq!(parsed, ("7".into(), r#"{"n": 12345678901234567890.10}"#.into()));
    }

    #[test]
    fn a_line_that_could_be_misread_is_refused() {
        for (line, why) in [
            (r#"["a", "b"]"#, "not a JSON object"),
            (r#"{"key": "a"}"#, "no value"),
            (r#"{"key": "a", "value": null}"#, "the value is null"),
            (r#"{"key": "", "value": "b"}"#, "at least 1 byte"),
            (r#"{"key": {}, "value": "b"}"#, "a string or a number"),
            (r#"{"key": "a", "value": "b", "ttl": 5}"#, "unknown field `ttl`"),
            (r#"{"key": "a", "key": "b", "value": "b"}"#, "duplicate field"),
            (r#"{"key": "a", "value": "b", "value_base64": ""}"#, "both"),
            (r#"{"key": "a", "value_base64": "!"}"#, "value_base64"),
            (r#"{"key": "a", "value": "\ud800"}"#, "surrogate"),
            (r#"{"key": "a", "value": "b"},"#, "at column 27"),
        ] {
            assert!(parse(line).unwrap_err().contains(why), "{line}: {:?}", parse(line));
        }
    }

    proptest! {
        #[test]
        fn what_is_printed_reads_back(key in "(?s).{1,20}", text: String, binary: Vec<u8>) {
            for value in [text.as_bytes(), &binary, "\u{9b}\u{202e}\u{7f}".as_bytes()] {
                let line = Format::Json.line(String::new, || entry(key.as_bytes(), Some(value)));
                prop_assert!(!line.trim_end().contains(crate::text::escape::is_hazard));
                prop_assert_eq!(parse(&line).unwrap(), (key.clone().into(), value.to_vec().into()));
            }
        }
    }
}
