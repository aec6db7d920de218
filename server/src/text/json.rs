//! Looking at JSON text without parsing it.

/// Each byte of `json`, and whether the byte is part of a string.
fn bytes_and_places(json: &[u8]) -> impl Iterator<Item = (u8, bool)> {
    let (mut is_in_string, mut is_escaped) = (false, false);
    json.iter().map(move |&byte| {
        let was_in_string = is_in_string;
        is_in_string ^= byte == b'"' && !is_escaped;
        is_escaped = byte == b'\\' && !is_escaped;
        (byte, was_in_string || is_in_string)
    })
}

/// Removes the white space between tokens. Numbers and strings stay exactly as they are written.
pub(crate) fn compact(json: &str) -> Vec<u8> {
    let is_kept = |&(byte, is_in_string): &(u8, bool)| is_in_string || !byte.is_ascii_whitespace();
    bytes_and_places(json.as_bytes()).filter(is_kept).map(|(byte, _)| byte).collect()
}

/// The number of commas in the arrays and objects that are at most `deepest` levels down. The outermost is level 1.
pub(crate) fn separators(json: &[u8], deepest: usize) -> usize {
    let (mut depth, mut count) = (0usize, 0);
    for (byte, _) in bytes_and_places(json).filter(|(_, is_in_string)| !is_in_string) {
        match byte {
            b'[' | b'{' => depth += 1,
            b']' | b'}' => depth = depth.saturating_sub(1),
            b',' if depth <= deepest => count += 1,
            _ => {}
        }
    }
    count
}

/// Whether `bytes` is one JSON value.
pub(crate) fn is_valid(bytes: &[u8]) -> bool {
    serde_json::from_slice::<&serde_json::value::RawValue>(bytes).is_ok()
}

/// The length of the object or array at the start of `text`, if there is a valid one.
pub(crate) fn leading_structure(text: &str) -> Option<usize> {
    let mut values = serde_json::Deserializer::from_str(text).into_iter::<serde::de::IgnoredAny>();
    (text.starts_with(['{', '[']) && values.next()?.is_ok()).then(|| values.byte_offset())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn strings_and_numbers_are_left_alone() {
        let json = r#"{ "a \" , b" : [ 1.10 , "\\" , " " ] }"#;
        assert_eq!(compact(json), br#"{"a \" , b":[1.10,"\\"," "]}"#);
        assert_eq!([1, 2].map(|deepest| separators(json.as_bytes(), deepest)), [0, 2]);
        assert_eq!(leading_structure(&format!("{json} --ttl 1s")), Some(json.len()));
        assert_eq!(leading_structure("[not JSON]"), None);
    }
}
