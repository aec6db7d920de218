//! A simulated link. It drops, delays and repeats messages, which also reorders them, and its
//! connections break.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;

use bytes::Bytes;
use futures::future::BoxFuture;
use futures::{StreamExt, sink, stream};
use ordino_sequencer::format::Batch;
use ordino_sequencer::link::{Channel, Endpoint, Envelope, Key, Keyring, Network, Published};
use parking_lot::Mutex;
use tokio::sync::mpsc::{UnboundedSender, unbounded_channel};

use crate::process::Process;

/// The queue that delivers messages to one end of a channel.
#[derive(Clone)]
struct Inbox {
    owner: Process,
    /// `None` breaks the channel.
    messages: UnboundedSender<Option<Bytes>>,
}

/// A sequencer's inbox, and its subscribers' inboxes.
type Port = (Inbox, Vec<Inbox>);

#[derive(Clone, Default)]
pub struct Wires(Arc<Mutex<BTreeMap<String, Port>>>);

impl Wires {
    /// A restarted sequencer may reuse the address of its predecessor.
    pub fn listen(&self, process: &Process, address: &str) -> Endpoint {
        let (wires, sender, key) = (self.clone(), process.clone(), address.to_owned());
        let (inbox, channel) = channel(process, move |message| {
            check_durable(&sender, &message);
            let mut ports = wires.0.lock();
            let subscribers = &mut ports.get_mut(&key).unwrap().1;
            subscribers.retain(|inbox| !inbox.messages.is_closed());
            subscribers.iter().for_each(|inbox| send(&sender, inbox, &message, true));
        });
        self.0.lock().insert(address.into(), (inbox, Vec::new()));
        tokio::spawn(self.clone().close_at_death(process.clone(), address.into()));
        Endpoint { address: address.into(), channel, keyring: Keyring::default() }
    }

    /// The connections of a dead process close, unless its whole machine has died.
    async fn close_at_death(self, process: Process, address: String) {
        process.killed.cancelled().await;
        if process.world.chance(0.7) {
            self.0.lock()[&address].1.iter().for_each(|inbox| drop(inbox.messages.send(None)));
        }
    }

    pub fn network(&self, process: &Process) -> Arc<dyn Network> {
        Arc::new(Dialler(self.clone(), process.clone()))
    }
}

struct Dialler(Wires, Process);

impl Network for Dialler {
    fn connect<'a>(&'a self, address: &'a str, _: Key) -> BoxFuture<'a, io::Result<Channel>> {
        Box::pin(async move {
            let Self(wires, process) = self;
            process.world.network_delay(process.world.fault_rates().link).await;
            let mut ports = wires.0.lock();
            // A refusal by a live sequencer can make a standby take over while the leader is still at work.
            let is_refused = process.world.chance(5.0 * process.world.fault_rates().link);
            let port = ports
                .get_mut(address)
                .filter(|(inbox, _)| !is_refused && !inbox.messages.is_closed());
            let (sequencer, subscribers) = port.ok_or(io::ErrorKind::ConnectionRefused)?;
            let (sender, sequencer) = (process.clone(), sequencer.clone());
            let (inbox, channel) =
                channel(process, move |message| send(&sender, &sequencer, &message, false));
            subscribers.push(inbox);
            Ok(channel)
        })
    }
}

fn channel(owner: &Process, send: impl Fn(Bytes) + Send + 'static) -> (Inbox, Channel) {
    let (messages, mut received) = unbounded_channel();
    let incoming = stream::poll_fn(move |context| received.poll_recv(context).map(Option::flatten));
    let outgoing = sink::unfold(send, |send, message| async {
        send(message);
        Ok(send)
    });
    (
        Inbox { owner: owner.clone(), messages },
        Channel { incoming: incoming.boxed(), outgoing: Box::pin(outgoing) },
    )
}

fn send(from: &Process, to: &Inbox, message: &Bytes, may_break: bool) {
    let (world, odds) = (&from.world, from.world.fault_rates().link);
    if from.is_isolated() || to.owner.is_isolated() || world.chance(odds) {
        return;
    }
    for _ in 0..1 + u32::from(world.chance(odds)) {
        let (to, message) = (
            to.clone(),
            Some(message.clone()).filter(|_| !(may_break && world.chance(odds / 20.0))),
        );
        tokio::spawn(async move {
            to.owner.world.network_delay(odds).await;
            to.owner.world.event(&to.owner.name, ("receives", message.as_ref().map(Bytes::len)));
            let _ = to.messages.send(message);
        });
    }
}

fn check_durable(sequencer: &Process, message: &[u8]) {
    let model = sequencer.world.model.lock();
    let published =
        model.clusters.iter().find_map(|cluster| Envelope::new(cluster).decode(message));
    if let Some(Published::Batch(Batch { end, .. })) = published {
        assert!(model.knows(end), "a batch was published before it was durable");
    }
}
