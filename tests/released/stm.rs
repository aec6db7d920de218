//! The items of `ordino-stm`.

use std::fmt::Debug;

use ordino_stm::contention::{
    Aggressive, Contender, ContentionManager, Decision, Fair, Karma, MAX_WAITS, Priority,
};
use ordino_stm::ordered::{self, Timeline, Writes};
use ordino_stm::{
    BoxRef, Isolation, Layout, Options, Snapshot, Transaction, VArray, VBox, Value, atomically,
    collect, read_only, try_atomically,
};

fn traits() {
    implements!(Isolation, Layout, Decision: Copy + Debug + Eq);
    implements!(Isolation, Layout, Options<'static>, Contender: Copy + Debug + Default);
    implements!(Aggressive, Fair, Karma, Priority: Copy + Debug + ContentionManager);
    implements!(VBox<u8>, VArray<u8>: Clone + Debug + Send + Sync);
    implements!(BoxRef<'static, u8>: Copy + Debug + From<&'static VBox<u8>>);
    implements!(Timeline, Writes, ordered::Snapshot: Send + Sync);
    implements!(String: Value);
}

fn transactions() {
    let (first, second) = (VBox::new(1_u8), VBox::with_layout(1_u8, Layout::Extended));
    let array: VArray<u8> = VArray::with_layout([1], Layout::Adaptive);
    let _: VArray<u8> = (0..2).collect();
    let _: (usize, bool, BoxRef<'_, u8>) = (array.len(), array.is_empty(), array.at(0));
    let _: (usize, Option<BoxRef<'_, u8>>) = (array.iter().len(), array.iter().next_back());
    let _: u8 = atomically(|txn: &mut Transaction<'_, '_>| {
        let _: [u8; 2] = [txn.get_for_update(&first), txn.peek(array.at(0))];
        let _: &u8 = txn.read(&second);
        let () = txn.set(&first, 2);
        let () = txn.release_reads();
        let _: bool = txn.is_doomed();
        txn.get(&first)
    });
    let _: Result<u8, ()> = try_atomically(|txn| Ok(txn.get(&first)));
    let _: u8 = read_only(|snapshot: &Snapshot| *snapshot.read(&first));
    let () = collect();

    const OPTIONS: Options<'_> = Options::new()
        .isolation(Isolation::Serializable)
        .isolation(Isolation::Snapshot)
        .lazy_snapshot()
        .manager(&Manager)
        .global_lock();
    let _: u8 = OPTIONS.run(|txn| txn.get(&first));
    let _: Result<u8, ()> = OPTIONS.try_run(|txn| Ok(txn.get(&first)));
}

struct Manager;

impl ContentionManager for Manager {
    fn decide(&self, committer: &Contender, victims: &[Contender]) -> Decision {
        let Contender { priority, reads, writes, karma, waits, .. } = *committer;
        let _: ([u64; 5], u32) = ([priority, reads, writes, karma, waits], MAX_WAITS);
        let _: [&dyn ContentionManager; 4] = [&Aggressive, &Fair, &Karma, &Priority];
        if victims.is_empty() { Decision::Commit } else { Decision::Wait }
    }
}

fn timeline() {
    let timeline = Timeline::new(0_u64);
    let (vbox, mut writes): (VBox<u8>, Writes) = (timeline.vbox(1), timeline.writes());
    let () = writes.set(&vbox, 2);
    let () = timeline.append([(1_u64, writes)]);
    let () = timeline.help();
    let mut snapshot: ordered::Snapshot = timeline.snapshot();
    let _: (u64, &u8) = (snapshot.version(), snapshot.read(&vbox));
    let _: [bool; 2] = [snapshot.is_current(&vbox), snapshot.advance_to(1_u64)];
    let _: Option<u64> = timeline.collect();
}
