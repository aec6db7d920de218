//! How a standby learns that the leader's process has died, without waiting for the lease.
//!
//! The standby holds a connection to the leader, which the leader's system closes when the process dies. The leader
//! counts as dead if that connection has closed, no new connection can be made, and the head stands still. A standby
//! that has never reached the leader concludes nothing, because the fault may be its own.

use std::convert::Infallible;
use std::time::Duration;

use futures::{SinkExt, StreamExt};
use ordino_format::Cluster;
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::{Instant, sleep, timeout};

use crate::lease::Sighting;
use crate::link::{Channel, Envelope, Network, Pushed};

/// How long the head must stand still, with the connection lost and a new one refused, before the leader counts as dead.
pub(super) const GRACE: Duration = Duration::from_millis(100);
/// The same, if the attempt to connect gets no answer, as at the address of a dead container. The network may only be
/// slow, so this is longer than the pause between an idle leader's writes.
pub(super) const SILENT_GRACE: Duration = Duration::from_millis(230);
/// How often the standby reads the head during that time, and tries to connect again.
const FAST_POLL: Duration = Duration::from_millis(20);
/// The time limit on one attempt to connect, and the longest pause between attempts.
const CONNECT: Duration = Duration::from_secs(2);
/// How often the standby sends an empty message. The leader closes a connection that stays silent.
const KEEP_ALIVE: Duration = Duration::from_secs(1);

/// What a standby knows of one leader.
#[derive(Default)]
pub(super) struct LeaderWatch {
    /// Set from the end of a connection until the next connection is made, or the leader proves to be alive.
    loss: Mutex<Option<Loss>>,
    lost: Notify,
}

struct Loss {
    at: Instant,
    is_refused: bool,
    /// The head's count of writes, at the first read after the loss.
    first_beat: Option<u64>,
}

impl LeaderWatch {
    /// Keeps a connection to the leader at `address`.
    pub(super) async fn stay_connected(
        &self,
        network: &dyn Network,
        address: &str,
        cluster: &Cluster,
    ) -> Infallible {
        let (mut pause, mut has_connected) = (FAST_POLL, false);
        loop {
            let connect = network.connect_without_subscribing(address, cluster.key);
            let connected = timeout(CONNECT, connect).await;
            self.loss.lock().iter_mut().for_each(|loss| loss.is_refused = true);
            if let Ok(Ok(channel)) = connected {
                *self.loss.lock() = None;
                if !std::mem::replace(&mut has_connected, true) {
                    tracing::info!("watching the leader's process");
                }
                let connected_at = Instant::now();
                until_closed(channel, &Envelope::new(cluster)).await;
                *self.loss.lock() =
                    Some(Loss { at: Instant::now(), is_refused: false, first_beat: None });
                self.lost.notify_one();
                if connected_at.elapsed() >= GRACE {
                    pause = FAST_POLL;
                    continue;
                }
            }
            sleep(pause).await;
            pause = CONNECT.min(2 * pause);
        }
    }

    /// Takes note of a read of the head, and says whether the leader seems to be dead.
    pub(super) fn seems_dead(&self, sighting: &Sighting) -> bool {
        let mut state = self.loss.lock();
        let Some(loss) = state.as_mut().filter(|loss| loss.at <= sighting.at) else { return false };
        // A dead leader's last write can still arrive. A second write shows that the leader is alive.
        let beat = sighting.head.beat;
        if beat.wrapping_sub(*loss.first_beat.get_or_insert(beat)) > 1 {
            *state = None;
            return false;
        }
        sighting.unchanged_for.min(sighting.at - loss.at)
            >= if loss.is_refused { GRACE } else { SILENT_GRACE }
    }

    /// Waits until the head should be read again, which is after `usual` unless the connection is lost.
    pub(super) async fn pause(&self, usual: Duration) {
        let is_lost = self.loss.lock().is_some();
        let _ = timeout(if is_lost { FAST_POLL } else { usual }, self.lost.notified()).await;
    }
}

async fn until_closed(Channel { incoming, mut outgoing }: Channel, envelope: &Envelope) {
    let keep_alive = async {
        while outgoing.send(envelope.encode(&Pushed::Records(Vec::new()))).await.is_ok() {
            sleep(KEEP_ALIVE).await;
        }
    };
    tokio::select! {
        biased;
        _ = incoming.count() => {}
        () = keep_alive => {}
    }
}
