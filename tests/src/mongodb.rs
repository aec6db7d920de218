//! MongoDB servers: a standalone server, a replica set, or a cluster of two shards.

use std::io::Write;
use std::process::Command;
use std::time::{Duration, Instant};

use mongodb::bson::{Document, doc};
use tempfile::{NamedTempFile, TempDir};

use crate::{Process, free_port, wait_until};

const READY: &str = "Waiting for connections";
const SHARDS: [&str; 2] = ["first", "second"];
/// The collection that is sharded, for the default database and namespace.
const DATA: &str = "ordino.ordino.data";

/// One `mongod` or `mongos`.
pub struct MongoServer {
    pub process: Process,
    pub port: u16,
    /// Whether [`Self::ask`] logs in as the administrator.
    has_administrator: bool,
    _directory: TempDir,
}

impl MongoServer {
    /// Starts `mongod`. With no arguments, it is a standalone server.
    pub fn start(arguments: &[&str]) -> Self {
        let mut server = Self::spawn("mongod", arguments);
        server.process.wait_for(READY);
        server
    }

    /// Starts a replica set that has one member.
    pub fn replica_set() -> Self {
        Self::replica_set_with(&[])
    }

    /// Starts a replica set that has one member, which gets these further arguments.
    pub fn replica_set_with(arguments: &[&str]) -> Self {
        let server = Self::start(&[&["--replSet", "alone"], arguments].concat());
        initiate("alone", &[&server]);
        server
    }

    /// Makes a file for `--keyFile`. A server that is given one makes its clients log in.
    pub fn key_file() -> NamedTempFile {
        let mut file = NamedTempFile::new().unwrap();
        file.write_all(b"SharedByTheServers").unwrap();
        file
    }

    /// Creates the first user, whom a server accepts from loopback with no login.
    pub fn add_administrator(&mut self) {
        self.ask("admin", doc! { "createUser": "root", "pwd": "root", "roles": ["root"] }).unwrap();
        self.has_administrator = true;
    }

    fn spawn(program: &str, arguments: &[&str]) -> Self {
        let (port, directory) = (free_port(), TempDir::new().unwrap());
        let mut command = Command::new(program);
        command.args(["--bind_ip", "127.0.0.1", "--port", &port.to_string(), "--nounixsocket"]);
        command.args(["--quiet", "--slowms", "10000"]).args(arguments);
        command.args(["--setParameter", "diagnosticDataCollectionEnabled=false"]);
        if program == "mongod" {
            command.args(["--wiredTigerCacheSizeGB", "2", "--dbpath"]).arg(directory.path());
        }
        Self {
            process: Process::spawn(command),
            port,
            has_administrator: false,
            _directory: directory,
        }
    }

    pub fn url(&self) -> String {
        format!("mongodb://127.0.0.1:{}/ordino", self.port)
    }

    /// Runs a command on this server.
    pub fn ask(&self, database: &str, command: Document) -> mongodb::error::Result<Document> {
        let (login, port) = (if self.has_administrator { "root:root@" } else { "" }, self.port);
        let options = "directConnection=true&serverSelectionTimeoutMS=5000";
        let url = format!("mongodb://{login}127.0.0.1:{port}/admin?{options}");
        let ask = async {
            mongodb::Client::with_uri_str(url).await?.database(database).run_command(command).await
        };
        // The caller may be inside another runtime.
        let runtime =
            || tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
        std::thread::scope(|scope| scope.spawn(|| runtime().block_on(ask)).join().unwrap())
    }

    fn is_primary(&self) -> bool {
        let hello = self.ask("admin", doc! { "hello": 1 });
        hello.is_ok_and(|hello| hello.get_bool("isWritablePrimary").unwrap())
    }
}

/// Makes a replica set of `members`, and waits for its primary. Returns the set's address.
fn initiate(name: &str, members: &[&MongoServer]) -> String {
    let hosts = Vec::from_iter(members.iter().map(|member| format!("127.0.0.1:{}", member.port)));
    let listed = (0..).zip(&hosts).map(|(id, host): (i32, _)| doc! { "_id": id, "host": host });
    let config = doc! {
        "_id": name,
        "members": Vec::from_iter(listed),
        "settings": { "electionTimeoutMillis": 3000, "heartbeatIntervalMillis": 500 },
    };
    members[0].ask("admin", doc! { "replSetInitiate": config }).unwrap();
    wait_until("a primary is elected", || members.iter().any(|member| member.is_primary()));
    format!("{name}/{}", hosts.join(","))
}

/// A router, two shards and a config server. The first shard holds the collections that are not sharded.
pub struct MongoCluster {
    /// The router, the second shard's only member, and then the members of the first shard.
    servers: Vec<MongoServer>,
    _config: MongoServer,
    /// The index of the server that faults strike.
    victim: usize,
}

impl MongoCluster {
    /// The first shard gets this many members.
    pub fn start(members: usize) -> Self {
        Self::start_with(members, None)
    }

    /// With a [key file](MongoServer::key_file), clients must log in.
    pub fn start_with(members: usize, key_file: Option<&NamedTempFile>) -> Self {
        let key = key_file.map(|file| format!("--keyFile={}", file.path().display()));
        let spawn = |program, arguments: &[&str]| {
            MongoServer::spawn(program, &[arguments, key.as_deref().as_slice()].concat())
        };
        let mut config = spawn("mongod", &["--configsvr", "--replSet", "config"]);
        let member = |shard| {
            // A range can return to a shard only once that shard has deleted its old copy.
            let no_delay = "orphanCleanupDelaySecs=0";
            spawn("mongod", &["--shardsvr", "--replSet", shard, "--setParameter", no_delay])
        };
        let shards = [SHARDS[1]].into_iter().chain(vec![SHARDS[0]; members]);
        let mut servers = Vec::from_iter(shards.map(member));
        servers.iter_mut().chain([&mut config]).for_each(|it| _ = it.process.wait_for(READY));
        let mut router = spawn("mongos", &["--configdb", &initiate("config", &[&config])]);
        let (second, first) = servers.split_first().unwrap();
        let shards = [initiate(SHARDS[0], &Vec::from_iter(first)), initiate(SHARDS[1], &[second])];
        router.process.wait_for(READY);
        if key.is_some() {
            router.add_administrator();
        }
        for shard in shards {
            router.ask("admin", doc! { "addShard": shard }).unwrap();
        }
        router
            .ask("admin", doc! { "enableSharding": "ordino", "primaryShard": SHARDS[0] })
            .unwrap();
        servers.insert(0, router);
        Self { servers, _config: config, victim: 0 }
    }

    pub fn router(&self) -> &MongoServer {
        &self.servers[0]
    }

    /// The process that faults strike. At first it is the router.
    pub fn victim(&mut self) -> &mut Process {
        &mut self.servers[self.victim].process
    }

    /// Makes faults strike the next server in turn.
    pub fn choose_next_victim(&mut self) {
        self.victim = (self.victim + 1) % self.servers.len();
    }

    pub fn restart_victim(&mut self) {
        self.victim().restart();
        self.victim().wait_for(READY);
    }

    /// The processor time of the router and the shards, in seconds.
    pub fn processor_time(&self) -> f64 {
        self.servers.iter().map(|server| server.process.processor_time()).sum()
    }

    /// The size of the files of the database `ordino`, on both shards together.
    pub fn stored_bytes(&self) -> f64 {
        self.router().ask("admin", doc! { "fsync": 1 }).unwrap();
        let statistics = self.router().ask("ordino", doc! { "dbStats": 1 }).unwrap();
        statistics.get("totalSize").unwrap().to_string().parse().unwrap()
    }

    /// Makes the first shard elect another primary.
    pub fn hold_election(&self) {
        let members = &self.servers[2..];
        let mut old = None;
        wait_until("there is a primary", || {
            old = members.iter().position(MongoServer::is_primary);
            old.is_some()
        });
        // A primary that steps down lets another member catch up, and hands over to it. The wait must not call
        // further elections, which could depose a winner that does not take writes yet.
        let step_down = doc! { "replSetStepDown": 10, "secondaryCatchUpPeriodSecs": 5 };
        wait_until("another member is the primary", || {
            let primary = members.iter().position(MongoServer::is_primary);
            if primary == old {
                let _ = members[old.unwrap()].ask("admin", step_down.clone());
            }
            primary.is_some() && primary != old
        });
    }

    /// Moves an eighth of the keys to the other shard.
    pub fn migrate_chunk(&self) {
        let (min, max) = (doc! { "_id": 0_i64 }, doc! { "_id": 1_i64 << 61 });
        let owner = || {
            let find = doc! { "find": "chunks", "filter": { "min": &min } };
            let answer = self.router().ask("config", find).ok()?;
            let chunks = answer.get_document("cursor").ok()?.get_array("firstBatch").ok()?;
            Some(chunks.first()?.as_document()?.get_str("shard").ok()?.to_owned())
        };
        let mut old = None;
        wait_until("the chunk is found", || {
            old = owner();
            old.is_some()
        });
        let to = SHARDS.into_iter().find(|shard| Some(*shard) != old.as_deref()).unwrap();
        // A transaction that a killed process has left open holds a migration up until MongoDB ends the transaction.
        let deadline = Instant::now() + Duration::from_secs(180);
        while owner().as_deref() != Some(to) {
            let command = doc! { "moveRange": DATA, "min": &min, "max": &max, "toShard": to };
            let answer = self.router().ask("admin", command);
            assert!(Instant::now() < deadline, "the chunk does not move: {answer:?}");
        }
    }

    /// How many documents each shard has in a collection of the database `ordino`.
    pub fn documents_by_shard(&self, collection: &str, filter: Document) -> [i32; 2] {
        [&self.servers[2], &self.servers[1]].map(|shard| {
            let count = doc! { "count": collection, "query": &filter };
            shard.ask("ordino", count).unwrap().get_i32("n").unwrap()
        })
    }
}
