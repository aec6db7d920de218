//! Keys and values as text. What is printed can be typed back in, and cannot control a terminal.

use bytes::Bytes;

/// Whether `c` controls a terminal, or the direction of the text around it.
pub(crate) fn is_hazard(c: char) -> bool {
    c.is_control() || matches!(c, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// Leaves printable UTF-8 unchanged, except for backslashes. Backslashes and all other bytes are escaped.
pub(crate) fn escape(bytes: &[u8]) -> String {
    fn hex(text: &mut String, bytes: &[u8]) {
        text.extend(bytes.iter().map(|byte| format!("\\x{byte:02x}")));
    }
    let mut text = String::new();
    for chunk in bytes.utf8_chunks() {
        for c in chunk.valid().chars() {
            match c {
                '\\' | '\n' | '\r' | '\t' => text.extend(c.escape_default()),
                _ if is_hazard(c) => hex(&mut text, c.encode_utf8(&mut [0; 4]).as_bytes()),
                _ => text.push(c),
            }
        }
        hex(&mut text, chunk.invalid());
    }
    text
}

/// The start of `text` in quotes, for a message.
pub(crate) fn excerpt(text: &str) -> String {
    let end = text.floor_char_boundary(60);
    format!("{:?}{}", &text[..end], if end < text.len() { "..." } else { "" })
}

/// The reverse of [`escape`].
pub(crate) fn unescape(text: &str) -> Result<Bytes, &'static str> {
    const HELP: &str =
        r"a backslash starts \\, \n, \r, \t or \xNN; write \\ for a backslash itself";
    let digit = |byte: Option<u8>| byte.and_then(|byte| char::from(byte).to_digit(16)).ok_or(HELP);
    let (mut input, mut bytes) = (text.bytes(), Vec::new());
    while let Some(byte) = input.next() {
        bytes.push(match (byte == b'\\').then(|| input.next()) {
            None | Some(Some(b'\\')) => byte,
            Some(Some(b'n')) => b'\n',
            Some(Some(b'r')) => b'\r',
            Some(Some(b't')) => b'\t',
            Some(Some(b'x')) => (digit(input.next())? * 16 + digit(input.next())?) as u8,
            Some(_) => return Err(HELP),
        });
    }
    Ok(bytes.into())
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn text_stays_readable_and_controls_do_not_get_through() {
        assert_eq!(escape("olá \"x\"\t\u{1b}[2J\\".as_bytes()), r#"olá "x"\t\x1b[2J\\"#);
        assert_eq!(escape(b"\xff\xc2\x9b"), r"\xff\xc2\x9b");
        assert!([r"C:\data", r"\x1", r"\x+1", r"end\"].iter().all(|text| unescape(text).is_err()));
    }

    proptest! {
        #[test]
        fn what_is_printed_reads_back(bytes: Vec<u8>, text: String) {
            for bytes in [bytes, text.into_bytes()] {
                prop_assert!(!escape(&bytes).contains(char::is_control));
                prop_assert_eq!(unescape(&escape(&bytes)).unwrap(), bytes);
            }
        }
    }
}
