//! Splits a line into words, and quotes a key or a value so that it reads back as one word.
//!
//! Words are separated by spaces. A word that starts with a quote runs to the matching quote. Elsewhere a
//! quote is an ordinary character, so JSON needs no escaping. `#` at the start of a word begins a comment.
//! A value that is a JSON object or array with spaces in it is one word, and has no escapes.

use crate::text::escape::escape;
use crate::text::json::leading_structure;

/// What `get` prints for a key that has no value.
pub(super) const ABSENT: &str = "(none)";

/// The words of `line`, unquoted. Their other escapes are left for `unescape`.
pub(super) fn split(line: &str) -> Result<Vec<String>, &'static str> {
    let (words, is_raw) = split_as(line, false)?;
    if is_raw { split_as(line, true).map(|(words, _)| words) } else { Ok(words) }
}

/// `is_raw` says that the value's escapes will not be replaced. Also returns whether the line has the flag for that.
fn split_as(line: &str, is_raw: bool) -> Result<(Vec<String>, bool), &'static str> {
    let (mut words, mut rest, mut has_flag) = (Vec::new(), line.trim_start(), false);
    while let Some(first) = rest.chars().next().filter(|first| *first != '#') {
        let (mut word, mut chars) = (String::new(), rest[first.len_utf8()..].chars());
        let bare = rest.find(char::is_whitespace).unwrap_or(rest.len());
        let is_whole = |end: &usize| rest[*end..].chars().next().is_none_or(char::is_whitespace);
        // The first two words are a command and a key.
        let json =
            leading_structure(rest).filter(|end| words.len() >= 2 && *end > bare).filter(is_whole);
        if let Some(end) = json {
            word = if is_raw { rest[..end].into() } else { rest[..end].replace('\\', r"\\") };
            rest = &rest[end..];
        } else if let '"' | '\'' = first {
            const OPEN: &str = "a quote is not closed";
            loop {
                match chars.next().ok_or(OPEN)? {
                    c if c == first => break,
                    // Escape a leading dash, so that `clap` does not take the word for an option.
                    '-' if word.is_empty() && !(is_raw && words.len() >= 2) => {
                        word.push_str(r"\x2d")
                    }
                    '\\' => match chars.next().ok_or(OPEN)? {
                        quote @ ('"' | '\'') if quote == first || !is_raw => word.push(quote),
                        other => word.extend(['\\', other]),
                    },
                    c => word.push(c),
                }
            }
            rest = chars.as_str();
            if rest.starts_with(|c: char| !c.is_whitespace()) {
                return Err(
                    r#"a word goes on after its closing quote; write \" for a quote inside one"#,
                );
            }
        } else {
            (word, rest) = (rest[..bare].into(), &rest[bare..]);
            has_flag |= word == "--raw";
        }
        words.push(word);
        rest = rest.trim_start();
    }
    Ok((words, has_flag))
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
    fn a_value_in_json_is_one_word_as_written() {
        let json = r#"{"name": "Ana # \"Sá\"", "tags": [1, 2]}"#;
        let words = split(&format!("put u/1 {json} --ttl 1s # comment")).unwrap();
        assert_eq!(words, ["put", "u/1", &json.replace('\\', r"\\"), "--ttl", "1s"]);
        assert_eq!(split(&format!("put u/1 {json} --raw")).unwrap()[2], json);
        assert_eq!(split("put [1, 2]").unwrap(), ["put", "[1,", "2]"]);
    }

    #[test]
    fn quotes_matter_only_at_the_start_of_a_word() {
        let line = r#" put {"a":1}  'two words' "say \"hi\"\n" "" it's#1 # comment"#;
        let words = ["put", r#"{"a":1}"#, "two words", r#"say "hi"\n"#, "", "it's#1"];
        assert_eq!(split(line).unwrap(), words);
        assert!([r#"get "a"#, r#"get "a"b"#, r#"get "a\"#].iter().all(|line| split(line).is_err()));
    }
}
