//! Settings from flags, variables and a file.

use std::fs;
use std::process::Command;

use ordino_tests::{Process, Redis};
use tempfile::TempDir;

use crate::command_line::{fails, succeeds};
use crate::support::{Client, ordino};

const CLEAN: &str = "# Olá\nrepository = \"redis://app:hunter2@db:6379/2\"\ncache_size = \"512MiB\"\nidle-timeout = '45s'\nmax_transactions = 1_000\nwithhold_reads = true\n";

struct Folder(TempDir);

impl Folder {
    fn new() -> Self {
        Self(TempDir::new().unwrap())
    }

    /// Writes `file` to `ordino.toml`, and returns the command `ordino WORDS --config ordino.toml`.
    fn command(&self, words: &[&str], file: impl AsRef<[u8]>) -> Command {
        fs::write(self.0.path().join("ordino.toml"), file).unwrap();
        let mut command = ordino(words);
        command.args(["--config", "ordino.toml"]).current_dir(self.0.path());
        command
    }
}

#[test]
fn a_flag_beats_a_variable_which_beats_the_file() {
    let folder = Folder::new();
    let mut command = folder.command(&["config", "--cache-size", "1GiB"], CLEAN);
    command.env("ORDINO_CACHE_SIZE", "2GiB").env("ORDINO_IDLE_TIMEOUT", "1m");
    let printed = succeeds(command).split_whitespace().collect::<Vec<_>>().join(" ");
    for expected in [
        r#"cache_size = "1GiB" # flag"#,
        r#"idle_timeout = "1m" # ORDINO_IDLE_TIMEOUT"#,
        r#"max_transactions = "1000" # file"#,
        r#"repository = "redis://app:***@db:6379/2" # file"#,
        r#"history = "10m" # default"#,
    ] {
        assert!(printed.contains(expected), "{printed}");
    }
    let sequencer = succeeds(folder.command(&["config", "sequencer"], CLEAN));
    assert!(
        sequencer.contains("127.0.0.1:7410") && !sequencer.contains("cache_size"),
        "{sequencer}"
    );
}

#[test]
fn a_file_reads_the_same_however_it_was_saved() {
    let folder = Folder::new();
    let expected = succeeds(folder.command(&["config"], CLEAN));
    let (windows, marked) = (CLEAN.replace('\n', "\r\n"), format!("\u{feff}{CLEAN}"));
    let utf16 =
        |text: &str, order: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(order).collect();
    let variants: [Vec<u8>; 6] = [
        utf16(&marked, u16::to_be_bytes),
        utf16(&format!("\u{feff}{windows}"), u16::to_le_bytes),
        utf16(CLEAN, u16::to_le_bytes),
        CLEAN.replace('\n', "\r").into(),
        windows.into(),
        marked.into(),
    ];
    for variant in variants {
        assert_eq!(succeeds(folder.command(&["config"], variant)), expected);
    }
}

#[test]
fn a_mistake_is_named_by_file_and_line() {
    let folder = Folder::new();
    for (line, message) in [
        (&b"cahce_size = '1GiB'"[..], "unknown key \"cahce_size\"; the nearest is cache_size"),
        (b"cache_size = '1 bucket'", "bad value for cache_size: write a size such as 512MiB"),
        (b"cache_size = 512", "bad value for cache_size: write a size such as 512MiB"),
        (b"timeout = 30", "bad value for timeout: write a duration such as"),
        (b"timeout = '0s'", "bad value for timeout: it must be more than 0"),
        (
            b"history = 'forver'",
            "bad value for history: write a duration such as 500ms, 30s, 10m or 2h, or forever",
        ),
        (b"withhold_reads = 'yes'", "bad value for withhold_reads: write true or false"),
        (b"log = 'debgu'", "bad value for log: write error, warn"),
        (b"listen = ['a']", "listen takes a string"),
        (b"namespace = 'My Shop'", "bad value for namespace: a namespace must be"),
        (b"[node]", "there are no sections"),
        (
            b"repository = 'postgress://me:hunter2@db'",
            "bad value for repository: invalid repository URL: unknown scheme \"postgress\"; use redis://",
        ),
        (b"repository = redis://me:hunter2@db", ""),
        (b"repository = 'redis://me:hunter2@db", ""),
        (b"# Ol\xe1", "this is not UTF-8 or UTF-16"),
    ] {
        let command = folder.command(&["config"], [b"# A comment\r\n\r\n", line].concat());
        assert!(!fails(command, &format!("ordino.toml, line 3: {message}")).contains("hunter2"));
    }
    fails(
        ordino(&["node", "--config", "/nowhere.toml"]),
        "cannot read /nowhere.toml: No such file",
    );
}

#[test]
fn help_and_usage_errors_show_no_password() {
    let (folder, url) = (Folder::new(), "redis://me:hunter2@db");
    for words in [
        &["serve", "--help"][..],
        &["node", url],
        &["node", &format!("--listen={url}")],
        &["node", "--timeout", "soon"],
    ] {
        let mut command = folder.command(words, CLEAN);
        command.env("ORDINO_REPOSITORY", url);
        let mut process = Process::spawn(command);
        process.wait();
        assert!(
            process.output().contains("--help") && !process.output().contains("hunter2"),
            "{}",
            process.output()
        );
    }
}

#[tokio::test]
async fn one_line_of_the_file_changes_the_store() {
    let (folder, redis) = (Folder::new(), Redis::start());
    let urls = ["file:data".to_owned(), redis.url()];
    for (url, found) in urls.iter().cycle().zip([false, false, true, true]) {
        let mut server = Process::spawn(
            folder.command(&["serve"], format!("listen = '127.0.0.1:0'\nrepository = '{url}'")),
        );
        let client = Client::new(&server.address());
        assert_eq!(client.get("store").await.unwrap().as_ref(), found.then_some(url));
        client.put("store", url).await.unwrap();
        assert!(server.terminate().success());
    }
}
