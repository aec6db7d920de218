//! Partitions the containers of a running Compose project, while clients append to lists. The history must be strictly
//! serializable, and every node must commit again after each partition. `scripts/test-compose` runs this, as root.

#[path = "../faults/append.rs"]
mod append;
#[path = "../faults/clients.rs"]
#[allow(dead_code, reason = "the fault test uses the rest")]
mod clients;

use std::process::Command;
use std::time::Duration;

use ordino_proto::v1::admin_client::AdminClient;
use ordino_proto::v1::{Isolation, StatusRequest};
use ordino_tests::{Client, eventually};
use tokio::time::{Instant, sleep, timeout};

use clients::{CALL_TIMEOUT, Clients};

/// It is longer than a lease, and than the silence after which a node rebuilds its link.
const PARTITION: Duration = Duration::from_millis(2500);

#[derive(Clone, Debug)]
struct Container {
    process: String,
    address: String,
}

fn run(program: &str, arguments: &[&str]) -> String {
    let output = Command::new(program).args(arguments).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap().trim().to_owned()
}

fn containers(project: &str, service: &str) -> Vec<Container> {
    let label = |name, value| format!("--filter=label=com.docker.compose.{name}={value}");
    let ids =
        run("docker", &["ps", "--quiet", &label("project", project), &label("service", service)]);
    assert!(!ids.is_empty(), "the project has no {service}");
    let facts = "--format={{.State.Pid}} {{range .NetworkSettings.Networks}}{{.IPAddress}}{{end}}";
    let inspect = |id| {
        let found = run("docker", &["inspect", facts, id]);
        let (process, address) = found.split_once(' ').unwrap();
        Container { process: process.into(), address: address.into() }
    };
    ids.lines().map(inspect).collect()
}

/// Adds or deletes the rules that drop all packets from `senders` to `receivers`. Each rule is inside the receiver's
/// own network namespace.
fn filter(action: &str, senders: &[Container], receivers: &[Container]) {
    for receiver in receivers {
        for sender in senders {
            let rule = ["iptables", action, "INPUT", "--source", &sender.address, "--jump", "DROP"];
            run("nsenter", &[&["--net", "--target", &receiver.process], &rule[..]].concat());
        }
    }
}

struct Project {
    nodes: Vec<Container>,
    sequencer: Vec<Container>,
    standby: Vec<Container>,
    store: Vec<Container>,
}

#[derive(Clone, Copy, Debug)]
enum Side {
    OneNode,
    AllNodes,
    Leader,
    Standby,
    Store,
}

impl Project {
    fn clients(&self) -> Vec<Client> {
        self.nodes.iter().map(|node| Client::new(&format!("{}:7400", node.address))).collect()
    }

    async fn members(&self, side: Side) -> &[Container] {
        match side {
            Side::OneNode => &self.nodes[..1],
            Side::AllNodes => &self.nodes,
            Side::Store => &self.store,
            Side::Leader | Side::Standby => {
                let admin = AdminClient::connect(format!("http://{}:7400", self.nodes[0].address));
                let status = admin.await.unwrap().status(StatusRequest {}).await.unwrap();
                let first_leads = status.get_ref().leader().starts_with("sequencer:");
                if first_leads == matches!(side, Side::Leader) {
                    &self.sequencer
                } else {
                    &self.standby
                }
            }
        }
    }

    async fn wait_until_every_node_commits(&self) {
        for node in self.clients() {
            let commits =
                async || matches!(timeout(CALL_TIMEOUT, node.put("probe", "")).await, Ok(Ok(_)));
            eventually("commits resume", commits).await;
        }
    }

    async fn partition(&self, from: Side, to: Side, is_two_way: bool) {
        let (senders, receivers) = (self.members(from).await, self.members(to).await);
        let set = |action| {
            filter(action, senders, receivers);
            if is_two_way {
                filter(action, receivers, senders);
            }
        };
        set("--append");
        sleep(PARTITION).await;
        set("--delete");
        let (healed, arrow) = (Instant::now(), if is_two_way { "<->" } else { "->" });
        self.wait_until_every_node_commits().await;
        println!(
            "{from:?} {arrow} {to:?}: all nodes commit {:.1?} after it ends",
            healed.elapsed()
        );
    }
}

#[tokio::main]
async fn main() {
    let name = std::env::args().nth(1).expect("name the Compose project");
    let [nodes, sequencer, standby, store] =
        ["node", "sequencer", "standby", "store"].map(|service| containers(&name, service));
    let project = Project { nodes, sequencer, standby, store };
    project.wait_until_every_node_commits().await;

    let clients = Clients::new(project.clients());
    let partitions = async {
        use Side::*;
        for (one, other) in [
            (OneNode, Leader),
            (AllNodes, Leader),
            (OneNode, Store),
            (Leader, Store),
            (Leader, Standby),
        ] {
            for (from, to, is_two_way) in
                [(one, other, false), (other, one, false), (one, other, true)]
            {
                project.partition(from, to, is_two_way).await;
            }
        }
        clients.stop();
    };
    let (committed, ()) = tokio::join!(append::run(&clients, Isolation::Serializable), partitions);
    assert!(committed > 100, "only {committed} transactions committed");
    println!("{committed} list transactions are strictly serializable");
}
