//! Splits a line into words, and quotes a key or a value so that it reads back as one word.
//!
//! Words are separated by spaces. A word that starts with a quote runs to the matching quote. Elsewhere a
//! quote is an ordinary character, so JSON needs no escaping. `#` at the start of a word begins a comment.

use crate::text::escape::escape;

/// What `get` prints for a key that has no value.
pub(super) const ABSENT: &str = "(none)";

/// The words of `line`, unquoted. Their other escapes are left for `unescape`.
pub(super) fn split(line: &str) -> Result<Vec<String>, &'static str> {
    let (mut words, mut chars) = (Vec::new(), line.chars().peekable());
    while let Some(first) = chars.find(|c| !c.is_whitespace()).filter(|first| *first != '#') {
        let mut word = String::new();
        if let '"' | '\'' = first {
            const OPEN: &str = "a quote is not closed";
            loop {
                match chars.next().ok_or(OPEN)? {
                    c if c == first => break,
                    // Escape a leading dash, so that `clap` does not take the word for an option.
                    '-' if word.is_empty() => word.push_str(r"\x2d"),
                    '\\' => match chars.next().ok_or(OPEN)? {
                        quote @ ('"' | '\'') => word.push(quote),
                        other => word.extend(['\\', other]),
                    },
                    c => word.push(c),
                }
            }
            if chars.peek().is_some_and(|c| !c.is_whitespace()) {
                return Err(
                    r#"a word goes on after its closing quote; write \" for a quote inside one"#,
                );
            }
        } else {
            word.push(first);
            word.extend(std::iter::from_fn(|| chars.next_if(|c| !c.is_whitespace())));
        }
        words.push(word);
    }
    Ok(words)
}

/// `bytes` as one word.
pub(crate) fn quote(bytes: &[u8]) -> String {
    let text = escape(bytes);
    let is_number = text.parse::<i64>().is_ok();
    let is_bare = !text.is_empty()
        && text != ABSENT
        && !text.contains(char::is_whitespace)
        && (is_number || !text.starts_with(['"', '\'', '#', '-']));
    match (is_bare, text.contains('"') && !text.contains('\'')) {
        (true, _) => text,
        (false, true) => format!("'{text}'"),
        (false, false) => format!("\"{}\"", text.replace('"', "\\\"")),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn quotes_matter_only_at_the_start_of_a_word() {
        let line = r#" put {"a":1}  'two words' "say \"hi\"\n" "" it's#1 # comment"#;
        let words = ["put", r#"{"a":1}"#, "two words", r#"say "hi"\n"#, "", "it's#1"];
        assert_eq!(split(line).unwrap(), words);
        assert!([r#"get "a"#, r#"get "a"b"#, r#"get "a\"#].iter().all(|line| split(line).is_err()));
    }
}
