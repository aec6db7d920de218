//! A Redis Cluster of three masters, in which the slot of the namespace `ordino` can be made to migrate.

use std::process::Command;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use crate::redis::{ask, ask_in_words};
use crate::{Redis, free_port, wait_until};

/// The fields are dropped in order, so a migration ends before the servers stop.
pub struct RedisCluster {
    mover: Option<Mover>,
    pub masters: Vec<Redis>,
    /// The index of the master that holds the slot, unless the slot keeps migrating.
    pub owner: usize,
}

impl RedisCluster {
    pub fn start() -> Self {
        let masters = Vec::from_iter((0..3).map(|_| Self::start_member()));
        let mut create = Command::new("redis-cli");
        create.args(["--cluster-yes", "--cluster", "create"]);
        create.args(masters.iter().map(|master| format!("127.0.0.1:{}", master.port)));
        assert!(create.output().unwrap().status.success());
        masters.iter().for_each(wait_until_up);
        let holds_slot = |master: &Redis| master.ask("HLEN {ordino}") == "0";
        Self { mover: None, owner: masters.iter().position(holds_slot).unwrap(), masters }
    }

    /// Starts a server that is in no cluster yet.
    pub fn start_member() -> Redis {
        // A member fails over only when it is told to.
        let settings = format!(
            "--cluster-enabled yes --cluster-port {} --cluster-node-timeout 600000 --repl-diskless-sync-delay 0",
            free_port()
        );
        Redis::start_with(&Vec::from_iter(settings.split(' ')))
    }

    /// Moves the slot from each master to the next, again and again, until the cluster is dropped.
    pub fn keep_migrating(mut self) -> Self {
        let (ports, mut owner, (stop, stopped)) = (self.ports(), self.owner, mpsc::channel());
        let pause = |milliseconds| thread::sleep(Duration::from_millis(milliseconds));
        let thread = thread::spawn(move || {
            while stopped.recv_timeout(Duration::from_millis(500)) == Err(RecvTimeoutError::Timeout)
            {
                let migration = Migration::begin(&ports, owner);
                for keys in [1, 100] {
                    pause(50);
                    migration.move_keys(keys);
                }
                pause(100);
                owner = migration.finish();
            }
        });
        self.mover = Some(Mover { stop, thread: Some(thread) });
        self
    }

    /// Marks the slot as migrating to the next master. No key has moved yet.
    pub fn begin_migration(&self) -> Migration {
        Migration::begin(&self.ports(), self.owner)
    }

    /// Starts a replica of the master that holds the slot, and waits until every master knows it.
    pub fn start_replica(&self) -> Redis {
        let (replica, master) = (Self::start_member(), &self.masters[self.owner]);
        let (id, bus) = (master.ask("CLUSTER MYID"), master.ask("CONFIG GET cluster-port"));
        let bus = bus.lines().last().unwrap();
        replica.ask(&format!("CLUSTER MEET 127.0.0.1 {} {bus}", master.port));
        wait_until("it is a replica", || replica.ask(&format!("CLUSTER REPLICATE {id}")) == "OK");
        replica.wait_until_following();
        let is_known_to = |master: &Redis| master.ask("CLUSTER NODES").contains("slave");
        wait_until("every master knows it", || self.masters.iter().all(is_known_to));
        replica
    }

    pub fn url(&self) -> String {
        let hosts = Vec::from_iter(self.ports().iter().map(|port| format!("127.0.0.1:{port}")));
        format!("redis+cluster://{}", hosts.join(","))
    }

    /// Restarts the master that holds the slot.
    pub fn restart(&mut self) {
        self.masters[self.owner].restart();
        wait_until_up(&self.masters[self.owner]);
    }

    fn ports(&self) -> Vec<u16> {
        self.masters.iter().map(|master| master.port).collect()
    }
}

fn wait_until_up(member: &Redis) {
    wait_until("the cluster is up", || member.ask("CLUSTER INFO").contains("cluster_state:ok"));
}

/// A migration of the slot that is under way. Its steps are those of `redis-cli --cluster reshard`.
pub struct Migration {
    /// The target, the source, and the third master.
    ports: [u16; 3],
    target: usize,
    slot: String,
}

impl Migration {
    fn begin(ports: &[u16], owner: usize) -> Self {
        let target = (owner + 1) % 3;
        let ports @ [to, from, _] = [target, owner, (owner + 2) % 3].map(|index| ports[index]);
        let slot = ask(from, "CLUSTER KEYSLOT ordino");
        for (port, state, other) in [(to, "IMPORTING", from), (from, "MIGRATING", to)] {
            let other = ask(other, "CLUSTER MYID");
            assert_eq!(ask(port, &format!("CLUSTER SETSLOT {slot} {state} {other}")), "OK");
        }
        Self { ports, target, slot }
    }

    /// Moves up to `count` keys to the target.
    pub fn move_keys(&self, count: usize) {
        let [to, from, _] = self.ports;
        let keys = ask(from, &format!("CLUSTER GETKEYSINSLOT {} {count}", self.slot));
        if !keys.is_empty() {
            let port = to.to_string();
            let migrate = ["MIGRATE", "127.0.0.1", &port, "", "0", "60000", "KEYS"];
            let answer = ask_in_words(from, migrate.into_iter().chain(keys.lines()));
            assert!(["OK", "NOKEY"].contains(&&*answer), "{answer}");
        }
    }

    /// Moves the remaining keys, and hands the slot over. Returns the index of its new master.
    pub fn finish(self) -> usize {
        self.move_keys(100);
        let id = ask(self.ports[0], "CLUSTER MYID");
        for port in self.ports {
            assert_eq!(ask(port, &format!("CLUSTER SETSLOT {} NODE {id}", self.slot)), "OK");
        }
        // The target has raised its epoch. The next target must know that epoch, so that it goes higher still.
        let epoch = |port| {
            let info = ask(port, "CLUSTER INFO");
            info.lines().find(|line| line.starts_with("cluster_current_epoch")).map(str::to_owned)
        };
        wait_until("the masters agree", || {
            self.ports.iter().all(|it| epoch(*it) == epoch(self.ports[0]))
        });
        self.target
    }
}

struct Mover {
    stop: mpsc::Sender<()>,
    thread: Option<JoinHandle<()>>,
}

impl Drop for Mover {
    fn drop(&mut self) {
        let _ = self.stop.send(());
        let moved = self.thread.take().unwrap().join();
        assert!(moved.is_ok() || thread::panicking(), "a migration failed");
    }
}
