//! A Postgres server.

use std::fs;
use std::os::unix::fs::{PermissionsExt, chown};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use rustix::process::{Signal, geteuid};
use tempfile::TempDir;

use crate::{Process, free_port};

const READY: &str = "ready to accept connections";
/// Postgres refuses to run as root.
const NOBODY: u32 = 65534;

/// A server of its own, with default settings. Its user is `ordino`, with the password `hunter2`.
pub struct Postgres {
    pub process: Process,
    pub port: u16,
    /// Holds its data, and its Unix socket.
    pub directory: TempDir,
}

impl Postgres {
    pub fn start() -> Self {
        Self::start_with(&[], &[])
    }

    /// With `name=value` settings, and files to put in its data directory.
    pub fn start_with(settings: &[&str], files: &[(&str, &str)]) -> Self {
        let (port, directory) = (free_port(), TempDir::new().unwrap());
        let (data, password) = (directory.path().join("data"), directory.path().join("password"));
        hand_over(directory.path(), 0o700);
        write_private(&password, "hunter2");
        let mut init = program("initdb", directory.path());
        init.args([
            "--no-sync",
            "--locale=C",
            "--username=ordino",
            "--auth=scram-sha-256",
            "--pwfile",
        ]);
        init.arg(password).arg(&data);
        let mut init = Process::spawn(init);
        assert!(init.wait().success());
        files.iter().for_each(|(name, content)| write_private(&data.join(name), content));

        let mut command = program("postgres", directory.path());
        command
            .args(["-h", "127.0.0.1", "-p", &port.to_string(), "-k"])
            .arg(directory.path())
            .arg("-D")
            .arg(data);
        command.args(settings.iter().flat_map(|setting| ["-c", setting]));
        let mut process = Process::spawn(command);
        process.wait_for(READY);
        Self { process, port, directory }
    }

    pub fn url(&self) -> String {
        format!("postgres://ordino:hunter2@127.0.0.1:{}/postgres", self.port)
    }

    pub fn restart(&mut self) {
        self.process.restart();
        self.process.wait_for(READY);
    }
}

impl Drop for Postgres {
    fn drop(&mut self) {
        // Unlike a kill, this frees its shared memory.
        self.process.resume();
        self.process.signal(Signal::QUIT);
        self.process.wait();
    }
}

/// Debian keeps the server's programs off the path.
fn program(name: &str, directory: &Path) -> Command {
    let versions = fs::read_dir("/usr/lib/postgresql").into_iter().flatten().flatten();
    let found = versions
        .map(|version| version.path().join("bin").join(name))
        .filter(|path| path.exists())
        .max();
    let mut command = Command::new(found.unwrap_or(PathBuf::from(name)));
    command.current_dir(directory);
    if geteuid().is_root() {
        command.uid(NOBODY).gid(NOBODY);
    }
    command
}

fn write_private(path: &Path, content: &str) {
    fs::write(path, content).unwrap();
    hand_over(path, 0o600);
}

fn hand_over(path: &Path, mode: u32) {
    fs::set_permissions(path, fs::Permissions::from_mode(mode)).unwrap();
    if geteuid().is_root() {
        chown(path, Some(NOBODY), Some(NOBODY)).unwrap();
    }
}
