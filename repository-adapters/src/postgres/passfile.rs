//! The password file of `libpq`. Each line is `host:port:database:user:password`.

use std::os::unix::fs::PermissionsExt;
use std::path::Path;

/// The password for a host, port, database and user. A file that is missing has no passwords.
///
/// The error says why a file that exists was ignored.
pub(super) fn look_up(path: &Path, wanted: [&str; 4]) -> Result<Option<Vec<u8>>, String> {
    let Ok(metadata) = path.metadata() else { return Ok(None) };
    let ignored = |reason: &str| format!("the password file {} {reason}", path.display());
    if !metadata.is_file() {
        return Err(ignored("is not a plain file"));
    }
    if metadata.permissions().mode() & 0o077 != 0 {
        return Err(ignored("is ignored because other users can read it; run chmod 600 on it"));
    }
    let content =
        std::fs::read(path).map_err(|error| ignored(&format!("is unreadable: {error}")))?;
    Ok(find(&content, wanted))
}

fn find(content: &[u8], wanted: [&str; 4]) -> Option<Vec<u8>> {
    let content = content.strip_prefix("\u{feff}".as_bytes()).unwrap_or(content);
    let mut lines = content.split(|byte| b"\r\n".contains(byte));
    lines.find_map(|mut line| {
        if line.starts_with(b"#") {
            return None;
        }
        for value in wanted {
            line = match line.strip_prefix(b"*:") {
                Some(rest) => rest,
                None => match split_field(line) {
                    (field, Some(rest)) if field == value.as_bytes() => rest,
                    _ => return None,
                },
            };
        }
        Some(split_field(line).0)
    })
}

/// The first field without its escapes, and what follows its colon.
fn split_field(mut line: &[u8]) -> (Vec<u8>, Option<&[u8]>) {
    let mut field = Vec::new();
    loop {
        match line {
            [] => return (field, None),
            [b':', rest @ ..] => return (field, Some(rest)),
            [b'\\', byte, rest @ ..] | [byte, rest @ ..] => {
                field.push(*byte);
                line = rest;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_first_line_that_matches_gives_the_password() {
        let file = b"#db:5432:shop:ana:no\r\ndb:5432\r\ndb:*:shop:ana:a\\:b\\\\\r\n\\:\\:1:*:*:*:six\n*:*:*:bo:c";
        assert_eq!(find(file, ["db", "5432", "shop", "ana"]).unwrap(), b"a:b\\");
        assert_eq!(find(file, ["::1", "1", "other", "bo"]).unwrap(), b"six");
        assert_eq!(find(file, ["db", "1", "other", "bo"]).unwrap(), b"c");
        assert_eq!(find(file, ["db", "5432", "other", "ana"]), None);
    }
}
