//! An operator who upgrades the storage format during the storm, and kills processes meanwhile.

use std::sync::Arc;

use tokio::time::sleep;

use crate::client::Client;
use crate::process::Process;
use crate::world::World;

/// `processes` returns the latest processes, each with a client of its node if it has a node.
pub async fn run_operator(
    world: Arc<World>,
    processes: impl Fn() -> Vec<(Process, Option<Client>)>,
) {
    loop {
        sleep(world.millis(1..3000)).await;
        let all = processes();
        let (process, Some(client)) = world.pick(&all) else { continue };
        let is_needed = world.model.lock().can_be_upgraded();
        if is_needed && world.chance(0.6) {
            // An upgrade takes a few steps of each process involved, so this can kill a process
            // at any step of the upgrade.
            let victim = if world.chance(0.5) { process.clone() } else { world.pick(&all).0 };
            victim.kill_after(world.roll(0..world.pick(&[10, 40, 150])));
            world.count("killed during an upgrade");
        }
        process.start(Box::pin(upgrade(client)));
    }
}

async fn upgrade(client: Client) {
    let rollbacks = client.world.model.lock().rollbacks;
    match client.node.upgrade().await {
        Ok(upgraded) => {
            let model = client.world.model.lock();
            assert!(
                model.rollbacks != rollbacks
                    || model.head.as_ref().unwrap().format.0 == upgraded.to,
                "an upgrade was reported, but did not happen"
            );
        }
        Err(error) => {
            client.world.count("upgrade failed");
            client.note(&error);
        }
    }
}
