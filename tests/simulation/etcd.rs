//! Clients of the etcd layer. The model decodes etcd's keys from its own data, and checks each answer against them.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;
use futures::channel::mpsc;
use futures::{StreamExt, TryStreamExt};
use ordino_etcd::proto::request_op::Request;
use ordino_etcd::proto::watch_request::RequestUnion;
use ordino_etcd::{Error, Etcd, Result, Unrestricted};
use ordino_node::ErrorKind;
use ordino_sequencer::format::decode;
use ordino_sequencer::format::etcd::{KEY_TAG, KeyHeader, LAST_CHANGE, Modified, Numbering};
use ordino_tests::etcd::*;
use tokio::time::{sleep, timeout};

use crate::client::Client;
use crate::data::{Data, Held};

type Keys = BTreeMap<Bytes, KeyValue>;

fn revision_of(data: &Data) -> i64 {
    let offset =
        data.value(&Numbering::KEY).map_or(1, |it| decode::<Numbering>(it).unwrap().offset);
    offset + data.0.get(&LAST_CHANGE).map_or(0, |it| it.version.0 as i64)
}

fn key_value(tagged: &Bytes, held: &Held) -> KeyValue {
    let (header, value) = KeyHeader::split(&held.value).unwrap();
    let Modified::Offset(offset) = header.modified else { unreachable!() };
    let (key, mod_revision) = (tagged.slice(1..), offset + held.version.0 as i64);
    KeyValue {
        key,
        create_revision: header.created.unwrap_or(mod_revision),
        mod_revision,
        version: header.puts,
        value,
        lease: header.lease,
    }
}

fn keys_of(data: &Data) -> Keys {
    let own = data.0.range(Bytes::from(vec![KEY_TAG])..Bytes::from(vec![KEY_TAG + 1]));
    own.map(|(key, held)| (key.slice(1..), key_value(key, held))).collect()
}

/// Checks what one commit has done to etcd's keys. Returns the values that it has put.
pub fn check_commit(before: &Data, after: &Data) -> Vec<Bytes> {
    let (old, new, revision) = (keys_of(before), keys_of(after), revision_of(after));
    assert!(revision >= revision_of(before), "the revision went back");
    assert!(old == new || revision > revision_of(before), "keys changed with no new revision");
    let puts = new.values().filter(|it| old.get(&it.key) != Some(it)).map(|put| {
        let (version, created) =
            old.get(&put.key).map_or((1, revision), |old| (old.version + 1, old.create_revision));
        assert_eq!(
            (put.version, put.create_revision, put.mod_revision),
            (version, created, revision)
        );
        put.value.clone()
    });
    puts.collect()
}

/// What a client knows when it starts a call.
#[derive(Clone, Copy)]
struct Start {
    rollbacks: usize,
    /// The revision at the head of the log.
    revision: i64,
}

pub struct LayerClient {
    client: Client,
    etcd: Etcd,
    /// Revisions that this client has been given, each with the rollbacks before its call.
    seen: Vec<(i64, usize)>,
}

impl Client {
    pub async fn run_etcd(self) {
        let etcd = Etcd::new(self.node.clone());
        let client =
            || LayerClient { client: self.clone(), etcd: etcd.clone(), seen: Vec::new() }.run();
        tokio::join!(etcd.run(), client(), client(), client());
    }
}

impl LayerClient {
    async fn run(mut self) {
        let world = Arc::clone(&self.client.world);
        loop {
            sleep(world.millis(0..world.pick(&[5, 100]))).await;
            let result = match world.roll(0..12) {
                0 => self.hold_a_lease().await,
                1 => self.watch().await,
                2 | 3 => self.read_the_past().await,
                4 if world.chance(0.2) => self.compact().await,
                _ => self.swap().await,
            };
            match result {
                Err(Error::Node(error)) if error.kind() == ErrorKind::NeedsUpgrade => {
                    sleep(world.millis(200..400)).await
                }
                Err(Error::Node(error)) => self.client.note(&error),
                Err(Error::Compacted(_)) => world.count("etcd: compacted"),
                Err(Error::Renumbering | Error::LeaseNotFound) | Ok(()) => {}
                Err(Error::FutureRevision) => {
                    assert!(world.model.lock().rollbacks > 0, "a known revision is in the future")
                }
                Err(error) => panic!("no fault here should cause this: {error}"),
            }
        }
    }

    fn key(&self) -> String {
        format!("k/{}", self.client.world.roll(0..self.client.keys.min(8)))
    }

    /// A value that no other put has.
    fn value(&self) -> String {
        format!("{:x}", self.client.world.roll(0..u64::MAX))
    }

    fn start(&self) -> Start {
        let model = self.client.world.model.lock();
        Start {
            rollbacks: model.rollbacks,
            revision: model.data_back_from_head().next().map_or(1, revision_of),
        }
    }

    fn has_rolled_back(&self, since: usize) -> bool {
        self.client.world.model.lock().rollbacks != since
    }

    /// Checks that a strict answer is no older than its call.
    fn note(&mut self, start: Start, header: Option<ResponseHeader>) -> i64 {
        let revision = revision(header);
        assert!(
            revision >= start.revision
                || self.client.alone
                || self.has_rolled_back(start.rollbacks),
            "a stale revision"
        );
        if self.seen.last().is_some_and(|(last, _)| revision > last + 1_000_000) {
            self.client.world.count("etcd: revisions skipped");
        }
        self.seen.push((revision, start.rollbacks));
        revision
    }

    /// Checks that some history of the log has had `revision`, and that the data there passes `test`. The test also
    /// gets the data of the position before.
    fn check_at(&self, revision: i64, test: impl Fn(Keys, Keys) -> bool) {
        let model = self.client.world.model.lock();
        let mut at_revision = model.all_data().filter(|(_, after)| revision_of(after) == revision);
        assert!(
            at_revision.any(|(before, after)| test(keys_of(before), keys_of(after))),
            "a wrong answer at {revision}"
        );
    }

    async fn swap(&mut self) -> Result<()> {
        let (world, key, start) = (Arc::clone(&self.client.world), self.key(), self.start());
        let read = self.etcd.range(&Unrestricted, get(&key)).await?;
        let read_at = self.note(start, read.header);
        self.check_at(read_at, |_, keys| keys.get(key.as_bytes()) == read.kvs.first());

        let (expected, other) = (read.kvs.first().map_or(0, |it| it.mod_revision), self.key());
        let mut success = vec![Request::RequestPut(put(&key, self.value()))];
        match world.roll(0..3) {
            0 if other != key => success.push(Request::RequestDeleteRange(delete(get(&other)))),
            1 if other != key => success.push(Request::RequestPut(put(&other, self.value()))),
            _ => {}
        }
        let list_all = Request::RequestRange(list("k/"));
        success.extend(world.chance(0.5).then(|| list_all.clone()));
        let swap = TxnRequest {
            compare: vec![modified_at(&key, expected)],
            success: operations(success),
            failure: operations([list_all]),
        };
        let start = self.start();
        let answer = self.etcd.txn(&Unrestricted, swap).await?;
        let (revision, succeeded, listed) =
            (self.note(start, answer.header), answer.succeeded, reads(answer));
        let holds =
            |keys: &Keys| keys.get(key.as_bytes()).map_or(0, |it| it.mod_revision) == expected;
        self.check_at(revision, |before, after| {
            let compared_rightly =
                if succeeded { holds(&before) && before != after } else { !holds(&after) };
            compared_rightly && listed.iter().all(|listed| after.values().eq(listed))
        });
        world.count(if succeeded { "etcd: swap" } else { "etcd: failed compare" });
        Ok(())
    }

    fn some_revision(&self) -> Option<(i64, usize)> {
        let back = self.client.world.roll(1..self.client.world.pick(&[3, 40])) as usize;
        self.seen.get(self.seen.len().saturating_sub(back)).copied()
    }

    async fn read_the_past(&mut self) -> Result<()> {
        let Some((revision, rollbacks)) = self.some_revision() else { return Ok(()) };
        let limit = self.client.world.roll(0..4) as usize;
        let page = self
            .etcd
            .range(&Unrestricted, RangeRequest { revision, limit: limit as i64, ..list("k/") })
            .await?;
        if !self.has_rolled_back(rollbacks) {
            let limit = if limit == 0 { usize::MAX } else { limit };
            self.check_at(revision, |_, keys| {
                page.count as usize == keys.len() && keys.values().take(limit).eq(&page.kvs)
            });
            self.client.world.count("etcd: read of the past");
        }
        Ok(())
    }

    async fn compact(&self) -> Result<()> {
        let Some((revision, _)) = self.some_revision() else { return Ok(()) };
        self.etcd
            .compact(&Unrestricted, CompactionRequest { revision, physical: false })
            .await
            .map(drop)
    }

    async fn hold_a_lease(&self) -> Result<()> {
        let (world, etcd) = (&self.client.world, &self.etcd);
        let id = etcd.grant_lease(&Unrestricted, LeaseGrantRequest { ttl: 2, id: 0 }).await?.id;
        etcd.put(&Unrestricted, PutRequest { lease: id, ..put(&self.key(), self.value()) }).await?;
        sleep(world.millis(0..200)).await;
        etcd.keep_alive(&Unrestricted, &[id]).await?;
        if world.chance(0.5) {
            world.model.lock().revoked.insert(id as u64);
            etcd.revoke_lease(&Unrestricted, LeaseRevokeRequest { id }).await?;
        }
        Ok(())
    }

    /// The events of the log's current history, from after `after` up to `until`, sorted by key in each revision.
    fn events(&self, after: i64, until: i64) -> Vec<Event> {
        let model = self.client.world.model.lock();
        let (history, mut events) = (Vec::from_iter(model.data_back_from_head()), Vec::new());
        for pair in history
            .windows(2)
            .rev()
            .filter(|pair| (after + 1..=until).contains(&revision_of(pair[0])))
        {
            let (new, old, mod_revision) =
                (keys_of(pair[0]), keys_of(pair[1]), revision_of(pair[0]));
            let changed = BTreeMap::from_iter(
                old.keys().chain(new.keys()).map(|key| (key, (old.get(key), new.get(key)))),
            );
            events.extend(changed.into_iter().filter(|(_, (old, new))| old != new).map(
                |(key, (old, new))| Event {
                    r#type: i32::from(new.is_none()),
                    kv: Some(new.cloned().unwrap_or(KeyValue {
                        key: key.clone(),
                        mod_revision,
                        ..Default::default()
                    })),
                    prev_kv: old.cloned(),
                },
            ));
        }
        events
    }

    async fn watch(&self) -> Result<()> {
        let Some((mut reached, rollbacks)) = self.some_revision() else { return Ok(()) };
        let (world, (requests, received)) = (&self.client.world, mpsc::unbounded());
        let send = |request| {
            requests.unbounded_send(WatchRequest { request_union: Some(request) }).unwrap()
        };
        let prev_kv = world.chance(0.5);
        send(RequestUnion::CreateRequest(WatchCreateRequest {
            prev_kv,
            ..watch(list("k/"), reached + 1)
        }));
        let mut responses = self.etcd.watch(Arc::new(Unrestricted), received.map(Ok));
        for _ in 0..world.roll(1..30) {
            if world.chance(0.2) {
                send(RequestUnion::ProgressRequest(WatchProgressRequest {}));
            }
            sleep(world.millis(0..world.pick(&[1, 1, 300]))).await;
            let Ok(response) = timeout(world.millis(1..300), responses.try_next()).await else {
                continue;
            };
            let mut response = response?.unwrap();
            if response.canceled {
                return Err(Error::Compacted(response.compact_revision));
            }
            if response.created || self.has_rolled_back(rollbacks) {
                continue;
            }
            let (until, is_progress) = (revision(response.header), response.events.is_empty());
            assert!(until > reached || (until == reached && is_progress), "a watch went back");
            let mut expected = self.events(std::mem::replace(&mut reached, until), until);
            expected.iter_mut().filter(|_| !prev_kv).for_each(|event| event.prev_kv = None);
            response.events.sort_by_key(|event| event.kv.clone().unwrap().key);
            assert_eq!(response.events, expected, "a watch up to {until}");
            world.count(if is_progress { "etcd: progress" } else { "etcd: events" });
        }
        Ok(())
    }
}
