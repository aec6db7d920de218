//! Postgres servers, and a pooler.

use std::fs;
use std::os::unix::fs::{PermissionsExt, chown};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use rustix::process::{Signal, geteuid};
use tempfile::TempDir;

use crate::{Process, free_port, wait_until};

/// The start of the log line that says that a server is ready. On a standby, it ends in
/// "read-only connections".
const READY: &str = "ready to accept ";
/// The user `nobody`. Postgres refuses to run as root, so tests that run as root start Postgres as this user.
const NOBODY: u32 = 65534;

/// A private Postgres server with default settings. Its user is `ordino`, with the password `hunter2`.
pub struct Postgres {
    pub process: Process,
    pub port: u16,
    /// Holds the server's data and its Unix socket.
    pub directory: TempDir,
}

impl Postgres {
    pub fn start() -> Self {
        Self::start_with(&[], &[])
    }

    /// Starts a server with these `name=value` settings, and with these files in its data directory.
    pub fn start_with(settings: &[&str], files: &[(&str, &str)]) -> Self {
        let (port, directory) = (free_port(), TempDir::new().unwrap());
        let (data, password) = (directory.path().join("data"), directory.path().join("password"));
        set_owner_and_mode(directory.path(), 0o700);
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
        Self::run(port, directory, settings)
    }

    /// Starts a standby that replicates this server.
    pub fn start_standby(&self) -> Self {
        let directory = TempDir::new().unwrap();
        set_owner_and_mode(directory.path(), 0o700);
        let mut copy = program("pg_basebackup", directory.path());
        copy.args(["--no-sync", "--checkpoint=fast", "--write-recovery-conf", "-D", "data", "-d"]);
        copy.arg(self.url());
        assert!(Process::spawn(copy).wait().success());
        Self::run(free_port(), directory, &[])
    }

    /// Makes a planned switchover. This primary stops cleanly, `standby` is promoted, and this server restarts
    /// as the new primary's standby.
    pub fn switch_over_to(&mut self, standby: &mut Self) {
        let streaming = "SELECT count(*) FROM pg_stat_replication WHERE state = 'streaming'";
        wait_until("the standby is streaming", || self.sql(streaming) == "1");
        self.process.signal(Signal::INT);
        assert!(self.process.wait().success());
        assert_eq!(standby.sql("SELECT pg_promote()"), "t");
        let data = self.directory.path().join("data");
        write_private(&data.join("standby.signal"), "");
        write_private(
            &data.join("postgresql.auto.conf"),
            &format!("primary_conninfo = '{}'", standby.url()),
        );
        self.restart();
    }

    /// What `psql` prints for `query`.
    pub fn sql(&self, query: &str) -> String {
        psql(&self.url(), query)
    }

    fn run(port: u16, directory: TempDir, settings: &[&str]) -> Self {
        let mut command = program("postgres", directory.path());
        command
            .args(["-h", "127.0.0.1", "-p", &port.to_string(), "-k"])
            .arg(directory.path())
            .arg("-D")
            .arg(directory.path().join("data"))
            .args(["-c", "wal_keep_size=1GB", "-c", "wal_retrieve_retry_interval=200ms"]);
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
        // Unlike SIGKILL, SIGQUIT lets Postgres free its shared memory.
        self.process.resume();
        self.process.signal(Signal::QUIT);
        self.process.wait();
    }
}

/// PgBouncer in transaction mode. All its clients share one connection to the server.
pub struct PgBouncer {
    pub port: u16,
    _process: Process,
    _directory: TempDir,
}

impl PgBouncer {
    pub fn start(server_port: u16) -> Self {
        let (port, directory) = (free_port(), TempDir::new().unwrap());
        set_owner_and_mode(directory.path(), 0o700);
        write_private(&directory.path().join("users"), "\"ordino\" \"hunter2\"\n");
        let settings = format!(
            "[databases]\n* = host=127.0.0.1 port={server_port}\n[pgbouncer]\nlisten_addr = 127.0.0.1\n\
             listen_port = {port}\nunix_socket_dir =\nauth_type = scram-sha-256\nauth_file = users\n\
             pool_mode = transaction\ndefault_pool_size = 1\nserver_login_retry = 1\n"
        );
        write_private(&directory.path().join("pgbouncer.ini"), &settings);
        let mut command = program("pgbouncer", directory.path());
        command.arg("pgbouncer.ini");
        let mut process = Process::spawn(command);
        process.wait_for("process up");
        Self { port, _process: process, _directory: directory }
    }

    pub fn url(&self) -> String {
        format!("postgres://ordino:hunter2@127.0.0.1:{}/postgres", self.port)
    }
}

/// What `psql` prints for `query`, without headings.
pub fn psql(url: &str, query: &str) -> String {
    let ended =
        program("psql", Path::new("/")).args(["-XAtq", "-d", url, "-c", query]).output().unwrap();
    assert!(ended.status.success(), "{query}: {}", String::from_utf8_lossy(&ended.stderr));
    String::from_utf8(ended.stdout).unwrap().trim().to_owned()
}

/// The path of one of Postgres's programs. Debian does not put the server's programs on `PATH`.
pub fn postgres_program(name: &str) -> PathBuf {
    let versions = fs::read_dir("/usr/lib/postgresql").into_iter().flatten().flatten();
    let found = versions
        .map(|version| version.path().join("bin").join(name))
        .chain([Path::new("/usr/sbin").join(name)])
        .filter(|path| path.exists())
        .max();
    found.unwrap_or(PathBuf::from(name))
}

fn program(name: &str, directory: &Path) -> Command {
    let mut command = Command::new(postgres_program(name));
    run_in(&mut command, directory);
    command
}

/// Makes `command` run in `directory` as a user that may run Postgres, and gives the directory to that user.
pub fn run_as_postgres_user(command: &mut Command, directory: &Path) {
    set_owner_and_mode(directory, 0o700);
    run_in(command, directory);
}

fn run_in(command: &mut Command, directory: &Path) {
    command.current_dir(directory);
    if geteuid().is_root() {
        command.uid(NOBODY).gid(NOBODY);
    }
}

fn write_private(path: &Path, content: &str) {
    fs::write(path, content).unwrap();
    set_owner_and_mode(path, 0o600);
}

fn set_owner_and_mode(path: &Path, mode: u32) {
    fs::set_permissions(path, fs::Permissions::from_mode(mode)).unwrap();
    if geteuid().is_root() {
        chown(path, Some(NOBODY), Some(NOBODY)).unwrap();
    }
}
