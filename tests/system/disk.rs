//! Embedded stores on a disk that fills, and on files that are damaged.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use ordino_repository::{Read, Repository, Space, Write, Written};
use tempfile::TempDir;

use crate::adapters::EMBEDDED;
use crate::support::{Server, SmallDisk, eventually, open, piped, rows};

/// Bytes that no store can compress.
fn noise(length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    rand::fill(&mut bytes[..]);
    bytes
}

async fn put(
    repository: &dyn Repository,
    key: u32,
    length: usize,
) -> Result<Written, ordino_repository::Error> {
    let mut write = Write::default();
    write.put(Space::Current.key(key.to_string()), noise(length));
    repository.write(write).await
}

#[tokio::test(flavor = "multi_thread")]
async fn writes_resume_after_the_disk_has_been_full() {
    for scheme in EMBEDDED {
        let disk = SmallDisk::new(200);
        let repository = open(&format!("{scheme}:{}", disk.path("store").display())).await;
        let mut stored = Vec::new();
        for round in 0..2 {
            disk.fill();
            // RocksDB has preallocated some space, so the first writes may succeed.
            for key in round * 1000.. {
                match put(&*repository, key, 1 << 20).await {
                    Ok(_) => stored.push(key),
                    Err(_) => break,
                }
            }
            repository.read(Read::default().get(Space::Current.key("0"))).await.unwrap();
            disk.free();
            let key = round * 1000 + 999;
            eventually("writes resume", async || put(&*repository, key, 9).await.is_ok()).await;
            stored.push(key);
        }
        for key in stored {
            let read = Read::default().get(Space::Current.key(key.to_string()));
            assert!(repository.read(read).await.unwrap().values[0].is_some(), "{scheme} {key}");
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn commits_resume_after_the_disk_has_been_full() {
    for scheme in EMBEDDED {
        let disk = SmallDisk::new(200);
        let mut server =
            Server::start("serve", &format!("{scheme}:{}", disk.path("store").display()), &[])
                .await;
        let client = server.client();
        client.put("k", "before").await.unwrap();
        disk.fill();
        let refusal = client.put("k", "x".repeat(100_000)).await.unwrap_err();
        assert!(refusal.message().contains("disk is nearly full"), "{refusal}");
        assert_eq!(client.get("k").await.unwrap().as_deref(), Some("before"));
        disk.free();
        server.serving().await;
        eventually("commits resume", async || client.put("k", "after").await.is_ok()).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn clients_cannot_take_the_last_of_the_disk() {
    let disk = SmallDisk::new(64);
    let server =
        Server::start("serve", &format!("file:{}", disk.path("store").display()), &[]).await;
    let client = server.client();
    let value =
        || String::from_iter(noise(200_000).into_iter().map(|byte| char::from(b'0' + byte % 64)));
    for key in 0.. {
        if let Err(refusal) = client.put(&key.to_string(), value()).await {
            assert!(refusal.message().contains("disk is nearly full"), "{refusal}");
            break;
        }
    }
    fs::write(disk.path("proof of room"), noise(1 << 20)).unwrap();
    assert!(client.get("0").await.unwrap().is_some());
}

/// Makes 200 writes to a new store, and closes it. Returns its directory, the path of its journal, and how many
/// bytes of the journal are used.
async fn written(scheme: &str) -> (TempDir, PathBuf, usize) {
    let directory = TempDir::new().unwrap();
    let repository = open(&format!("{scheme}:{}", directory.path().display())).await;
    for key in 0..200 {
        assert_eq!(put(&*repository, key, 900).await.unwrap(), Written::Applied);
    }
    drop(repository);
    let is_journal = |path: &PathBuf| path.extension().is_some_and(|it| it == "jnl" || it == "log");
    let (journal, content) =
        files(directory.path()).into_iter().find(|(path, _)| is_journal(path)).unwrap();
    (directory, journal, content.iter().rposition(|byte| *byte != 0).unwrap() + 1)
}

fn files(directory: &Path) -> BTreeMap<PathBuf, Vec<u8>> {
    let paths = directory.read_dir().unwrap().map(|entry| entry.unwrap().path());
    let contents = |path: PathBuf| match path.is_dir() {
        true => files(&path),
        false => [(path.clone(), fs::read(path).unwrap())].into(),
    };
    paths.flat_map(contents).collect()
}

fn overwrite(path: &Path, at: usize, bytes: &[u8]) {
    use std::os::unix::fs::FileExt;
    fs::File::options().write(true).open(path).unwrap().write_all_at(bytes, at as u64).unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn a_journal_that_is_damaged_in_the_middle_is_refused_and_left_alone() {
    for scheme in EMBEDDED {
        for (at, damage) in
            [(65_536, vec![0; 512]), (0, vec![0; 4096]), (99_000, noise(4)), (-2_000, noise(600))]
        {
            let (directory, journal, length) = written(scheme).await;
            let at = if at < 0 { length.strict_add_signed(at) } else { at as usize };
            overwrite(&journal, at, &damage);
            let (url, before) =
                (format!("{scheme}:{}", directory.path().display()), files(directory.path()));
            let opened = ordino_repository::open(&url.parse().unwrap(), &Default::default()).await;
            let refusal = opened
                .err()
                .unwrap_or_else(|| panic!("{scheme} opened, damaged at {at}"))
                .to_string();
            assert!(
                refusal.contains("is damaged") && refusal.contains("restore a backup"),
                "{refusal}"
            );
            assert!(files(directory.path()) == before, "{scheme} changed a file");

            // Besides restoring a backup, the error suggests a shell command. Run that command.
            let mut shell = Command::new("sh");
            shell.args(["-c", refusal.split('`').nth(1).unwrap()]).current_dir(directory.path());
            assert!(piped(shell, "").0);
            let kept = rows(&*open(&url).await, Space::Current).await;
            assert!(kept.abs_diff(200 * at / length) <= 1, "{scheme} kept {kept}, damaged at {at}");
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_torn_last_write_is_dropped() {
    for scheme in EMBEDDED {
        // Either the end of the last write never reached the disk, or a sector in its middle did not.
        for (before_end, zeros) in [(300, 300), (700, 512)] {
            let (directory, journal, length) = written(scheme).await;
            overwrite(&journal, length - before_end, &vec![0; zeros]);
            let url = format!("{scheme}:{}", directory.path().display());
            assert_eq!(put(&*open(&url).await, 777, 9).await.unwrap(), Written::Applied);
            assert_eq!(rows(&*open(&url).await, Space::Current).await, 200, "{scheme}");
        }
    }
}
