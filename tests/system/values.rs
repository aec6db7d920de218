//! Values on the command line that are not escaped: `--raw`, `--file`, and JSON in the shell.

use crate::command_line::{fails, succeeds};
use crate::support::{Server, on, piped};

const JSON: &str = r#"{"bio":"two\nlines \"C:\\\""}"#;

#[tokio::test]
async fn raw_values_and_files_are_stored_and_printed_unchanged() {
    let node = Server::start("serve", "memory:", &[]).await;
    let raw = |key| on(&node, &["get", key, "--raw"]).output().unwrap().stdout;
    succeeds(on(&node, &["put", "j", JSON, "--raw"]));
    assert_eq!(raw("j"), JSON.as_bytes());

    let (binary, file) = (Vec::from_iter(0..=255), tempfile::NamedTempFile::new().unwrap());
    std::fs::write(&file, &binary).unwrap();
    succeeds(on(&node, &["put", "file", "--file", file.path().to_str().unwrap()]));
    assert!(piped(on(&node, &["put", "piped", "--file", "-"]), &binary).0);
    assert_eq!([raw("file"), raw("piped")], [&binary[..]; 2]);

    succeeds(on(&node, &["push", "jobs", JSON, "--raw"]));
    let claimed = succeeds(on(&node, &["claim", "jobs", "--json"]));
    assert_eq!(crate::support::json_lines(&claimed)[0]["value"], JSON);
    fails(on(&node, &["put", "k", "--file", "/dev/zero"]), "the limit on the bytes in a value");
    fails(on(&node, &["put", "k", "--file", "/nowhere"]), "cannot read /nowhere");
}

#[tokio::test]
async fn escapes_that_spoil_json_get_a_warning() {
    let node = Server::start("serve", "memory:", &[]).await;
    let put = |value| piped(on(&node, &["put", "j", value]), "");
    let (succeeded, _, warning) = put(r#"{"bio":"two\nlines"}"#);
    assert!(
        succeeded && warning.starts_with("warning: ") && warning.contains("--raw"),
        "{warning}"
    );
    assert_eq!([put(r"two\nlines").2, put(r#"{"bio":"two\\nlines"}"#).2], ["", ""]);
    let (succeeded, _, error) = put(JSON);
    assert!(!succeeded && error.contains("--raw"), "{error}");
}

#[tokio::test]
async fn the_shell_takes_json_with_spaces() {
    let node = Server::start("serve", "memory:", &[]).await;
    let values = [r#"{"name": "Ana Sá"}"#, JSON, r#"[1, "\u00e1\n"]"#];
    let script = format!(
        "put u/0 {}\nput u/1 {} --raw\nput u/2 {} --ttl 1h\n",
        values[0], values[1], values[2]
    );
    assert_eq!(piped(on(&node, &["shell"]), script).2, "");
    for (number, value) in values.into_iter().enumerate() {
        assert_eq!(succeeds(on(&node, &["get", &format!("u/{number}"), "--raw"])), value);
    }
    assert!(piped(on(&node, &["shell"]), "put k --file -\nexit\n").2.contains("name a file"));
}
