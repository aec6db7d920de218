//! Tests Postgres URLs and `PG*` variables. Most cases also check that `psql` behaves the same.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use tempfile::TempDir;

use crate::support::{Certificates, Postgres, Process, ordino, piped, wait_until};

/// A home directory, and a server.
struct Machine {
    home: TempDir,
    postgres: Postgres,
}

impl Machine {
    fn write(&self, name: &str, content: &str, mode: u32) -> String {
        let path = self.home.path().join(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(&path, content).unwrap();
        fs::set_permissions(&path, fs::Permissions::from_mode(mode)).unwrap();
        path.display().to_string()
    }

    /// `variables` are `NAME=VALUE` words. `PORT` stands for the server's port.
    fn spawn(&self, mut command: Command, url: &str, variables: &str) -> Process {
        let port = self.postgres.port.to_string();
        let variables = variables.replace("=PORT", &format!("={port}"));
        command.arg(url.replace("PORT", &port)).env("HOME", self.home.path());
        command.envs(variables.split(' ').filter_map(|pair| pair.split_once('=')));
        Process::spawn(command)
    }

    /// Checks that Ordino connects or, if `refusal` is given, that it fails with that message.
    fn check_ordino(&self, url: &str, variables: &str, refusal: Option<&str>) {
        let command =
            ordino(&["node", "--listen", "127.0.0.1:0", "--startup-wait", "0s", "--repository"]);
        let mut node = self.spawn(command, url, variables);
        wait_until("it starts or fails", || {
            !node.is_running() || node.output().contains("is listening on")
        });
        let (is_running, output) = (node.is_running(), node.output());
        let is_right = refusal.map_or(is_running, |why| !is_running && output.contains(why));
        assert!(is_right && !output.contains("hunter2"), "{variables} {url}: {output}");
    }

    /// Like `check_ordino`, but also checks that `psql` succeeds or fails in the same case.
    fn check(&self, url: &str, variables: &str, refusal: Option<&str>) {
        let mut psql = Command::new("psql");
        psql.env_clear().env("PATH", std::env::var_os("PATH").unwrap());
        psql.args(["-Xw", "-c", "", "-d"]);
        let mut psql = self.spawn(psql, url, variables);
        assert_eq!(psql.wait().success(), refusal.is_none(), "psql, with {variables} {url}");
        self.check_ordino(url, variables, refusal);
    }
}

fn machine(settings: &[&str], files: &[(&str, &str)]) -> Machine {
    Machine { home: TempDir::new().unwrap(), postgres: Postgres::start_with(settings, files) }
}

const BY_NAME: &str = "postgres://ordino:hunter2@localhost:PORT/postgres";
const BY_ADDRESS: &str = "postgres://ordino:hunter2@127.0.0.1:PORT/postgres";

#[test]
fn variables_and_default_files_decide_what_is_verified() {
    let (ours, other) = (Certificates::generate(), Certificates::generate());
    let files = [("server.crt", &*ours.pem("cert")), ("server.key", &ours.pem("key"))];
    let machine = machine(&["ssl=on"], &files);
    let (ca, wrong_ca) = (ours.path("ca"), other.path("ca"));
    let untrusted = Some("invalid peer certificate");
    let full = |roots: &str| format!("PGSSLMODE=verify-full PGSSLROOTCERT={roots}");

    machine.check(BY_NAME, &full(&wrong_ca), untrusted);
    machine.check(BY_NAME, &full(&ca), None);
    machine.check(BY_ADDRESS, &full(&ca), Some("not valid for name"));
    machine.check(&format!("{BY_NAME}?hostaddr=127.0.0.1"), &full(&ca), None);
    machine.check(BY_NAME, &full("/nowhere"), Some("PGSSLROOTCERT) /nowhere"));
    machine.check(BY_NAME, "PGSSLMODE=verify-full", untrusted);
    machine.check(BY_NAME, "PGSSLMODE=yes", Some("PGSSLMODE"));
    machine.check(&format!("{BY_ADDRESS}?sslmode=disable"), &full(&wrong_ca), None);
    machine.check(BY_NAME, "PGSSLMODE=disable PGCHANNELBINDING=require", Some("channel binding"));
    machine.check(BY_NAME, "PGSSLMODE=require PGSSLMAXPROTOCOLVERSION=TLSv1.2", None);
    let socket = machine.postgres.directory.path().display().to_string().replace('/', "%2F");
    machine.check(&BY_NAME.replace("localhost", &socket), &full(&wrong_ca), None);

    machine.write(".postgresql/root.crt", &other.pem("ca"), 0o600);
    machine.check(BY_NAME, "PGSSLMODE=require", untrusted);
    machine.check(BY_NAME, "PGREQUIRESSL=1", untrusted);
    machine.check(BY_NAME, "", None);
    machine.write(".postgresql/root.crt", &ours.pem("ca"), 0o600);
    machine.check(BY_NAME, "PGSSLMODE=verify-full", None);
}

/// A certificate and its key, made as the Postgres manual says.
fn self_signed(name: &str) -> (String, String) {
    let folder = TempDir::new().unwrap();
    let mut openssl = Command::new("openssl");
    openssl.args("req -new -x509 -days 365 -nodes -text -out crt -keyout key -subj".split(' '));
    openssl.arg(format!("/CN={name}")).current_dir(folder.path());
    assert!(piped(openssl, "").0);
    let read = |name| fs::read_to_string(folder.path().join(name)).unwrap();
    (read("crt"), read("key"))
}

#[test]
fn a_self_signed_certificate_can_be_its_own_root() {
    let (certificate, key) = self_signed("localhost");
    let machine = machine(&["ssl=on"], &[("server.crt", &certificate), ("server.key", &key)]);
    let ours = machine.write("ours.crt", &certificate, 0o600);
    let other = machine.write("other.crt", &self_signed("localhost").0, 0o600);
    let url = |base, mode, root| format!("{base}?sslmode={mode}&sslrootcert={root}");
    machine.check(&url(BY_NAME, "verify-full", &ours), "", None);
    machine.check(&url(BY_ADDRESS, "verify-ca", &ours), "", None);
    machine.check(&url(BY_ADDRESS, "verify-full", &ours), "", Some("not valid for name"));
    machine.check(&url(BY_NAME, "verify-ca", &other), "", Some("invalid peer certificate"));
}

#[test]
fn a_version_1_certificate_and_the_dates_of_its_root_are_checked() {
    // Make a root certificate, and a server certificate with no extensions, as the Postgres manual does.
    let script = "openssl req -new -x509 -days 365 -nodes -subj /CN=root -out root.crt -keyout root.key
        openssl req -new -x509 -days 365 -nodes -subj /CN=root -out other.crt -keyout other.key
        openssl x509 -in root.crt -signkey root.key -days -1 -out expired.crt
        openssl req -new -nodes -subj /CN=localhost -out server.csr -keyout server.key
        openssl x509 -req -in server.csr -days 365 -CA root.crt -CAkey root.key -CAcreateserial -out server.crt";
    let (folder, mut shell) = (TempDir::new().unwrap(), Command::new("sh"));
    shell.args(["-ec", script]).current_dir(folder.path());
    assert!(piped(shell, "").0);
    let read = |name| fs::read_to_string(folder.path().join(name)).unwrap();
    let machine = machine(
        &["ssl=on"],
        &[("server.crt", &read("server.crt")), ("server.key", &read("server.key"))],
    );
    let full =
        |root| format!("PGSSLMODE=verify-full PGSSLROOTCERT={}/{root}", folder.path().display());
    machine.check(BY_NAME, "PGSSLMODE=require PGSSLMAXPROTOCOLVERSION=TLSv1.2", None);
    machine.check(BY_NAME, &full("root.crt"), None);
    machine.check(BY_ADDRESS, &full("root.crt"), Some("not valid for name"));
    machine.check(BY_NAME, &full("other.crt"), Some("invalid peer certificate"));
    machine.check(BY_NAME, &full("expired.crt"), Some("valid today"));

    machine.write(".postgresql/postgresql.crt", &read("server.crt"), 0o600);
    machine.check(BY_NAME, "", None);
    machine.check(BY_NAME, "PGSSLMODE=require", Some("postgresql.key"));
}

#[test]
fn variables_and_files_say_where_and_who() {
    let machine = machine(&[], &[]);
    let place = "PGHOST=127.0.0.1 PGPORT=PORT PGUSER=ordino PGDATABASE=postgres";
    machine.check("postgres://", &format!("{place} PGPASSWORD=hunter2"), None);
    machine.check(
        "postgres://127.0.0.1/missing",
        &format!("{place} PGPASSWORD=hunter2"),
        Some("does not exist"),
    );
    machine.check("postgres://", place, Some("password missing"));

    let passwords = "# comment\nother:*:*:*:wrong\n127.0.0.1:*:postgres:ordino:hunter2\n";
    let file = machine.write("passwords", passwords, 0o600);
    machine.check(&format!("postgres://?passfile={file}"), place, None);
    machine.check("postgres://", &format!("{place} PGPASSFILE={file}"), None);
    machine.write(".pgpass", passwords, 0o644);
    machine.check("postgres://", place, Some("chmod 600"));
    machine.write(".pgpass", passwords, 0o600);
    machine.check("postgres://", place, None);

    let port = machine.postgres.port;
    let service = format!("[shop]\nhost=127.0.0.1\nport={port}\nuser=ordino\ndbname=postgres\n");
    machine.write(".pg_service.conf", &service, 0o600);
    machine.check("postgres://?service=shop", "PGDATABASE=missing", None);
    machine.check("postgres://", "PGSERVICE=shop", None);
    machine.check(BY_ADDRESS, "PGSERVICE=other", Some("service \"other\""));
}

#[test]
fn each_parameter_is_honoured_or_refused_by_name() {
    let machine = machine(&[], &[]);
    let url = |option| format!("{BY_ADDRESS}?{option}");
    for option in [
        "target_session_attrs=primary",
        "target_session_attrs=read-write",
        "gssencmode=disable",
        "gssencmode=prefer",
        "client_encoding=LATIN1",
        "keepalives_count=3&tcp_user_timeout=9000&connect_timeout=0&fallback_application_name=x",
    ] {
        machine.check(&url(option), "", None);
    }
    machine.check(&url("gssencmode=require"), "", Some("gssencmode cannot be"));
    machine.check(BY_ADDRESS, "PGGSSENCMODE=require", Some("PGGSSENCMODE"));
    machine.check(BY_ADDRESS, "PGTARGETSESSIONATTRS=standby", Some("only the primary"));
    machine.check(BY_ADDRESS, "PGOPTIONS=-cno_such=1", Some("no_such"));
    machine.check(&url("ssl=true"), "", Some("does not support TLS"));
    // Not every release of `psql` knows these options, so only Ordino is checked.
    machine.check_ordino(&url("sslnegotiation=postgres"), "", None);
    machine.check_ordino(
        BY_ADDRESS,
        "PGSSLNEGOTIATION=direct",
        Some("sslnegotiation=direct needs"),
    );
    machine.check_ordino(BY_ADDRESS, "PGREQUIREAUTH=gss", Some("PGREQUIREAUTH) is not supported"));
}
