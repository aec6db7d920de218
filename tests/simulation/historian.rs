//! Clients that read the past and follow the log, with every answer checked against the model.

use std::time::{Duration, SystemTime};

use bytes::Bytes;
use ordino_node::{Begin, Change, Error, ErrorKind, Point, Scan, Version, Watch};
use ordino_sequencer::format::Expiry;
use tokio::time::sleep;

use crate::client::Client;
use crate::data::{Ends, tagged};

impl Client {
    pub async fn run_historian(self) {
        loop {
            sleep(self.world.millis(0..400)).await;
            let result = match self.world.roll(0..5) {
                0 => self.read_old_version().await,
                1 => self.read_key_history().await,
                2 => self.back_up().await,
                _ => self.watch().await,
            };
            result.unwrap_or_else(|error| self.note(&error));
        }
    }

    async fn read_old_version(&self) -> Result<(), Error> {
        let end = self.node.begin().await?.snapshot().version.0;
        let version = Version(end.saturating_sub(self.world.roll(0..20)));
        let mut txn = self.node.begin_with(Begin::default().at_version(version)).await?;
        let (state, key) = (self.world.model.lock().state(txn.snapshot()), self.key());
        assert_eq!(txn.snapshot().version, version);
        assert_eq!(txn.get(&key).await?.map(Bytes::from).as_ref(), state.get(&key));
        assert_eq!(txn.scan(Scan::all()).await?, Vec::from_iter((*state).clone()));
        let data = self.world.model.lock().data(txn.snapshot());
        for entry in
            txn.page(Scan::all()).await?.entries.into_iter().chain(txn.get_entry(&key).await?)
        {
            assert_eq!(
                entry.version,
                data.0[&tagged(&entry.key)].version.0,
                "the version of {entry:?}"
            );
        }
        self.world.count("time travel");

        // The simulated clocks disagree, so any point of the log may be the right answer.
        let time =
            SystemTime::UNIX_EPOCH + self.world.elapsed().saturating_sub(self.world.millis(0..500));
        let point = self.node.version_at(time).await?;
        assert!(self.world.model.lock().knows(point));
        Ok(())
    }

    async fn read_key_history(&self) -> Result<(), Error> {
        let (key, rollbacks) = (self.key(), self.world.model.lock().rollbacks);
        let start = self.node.begin().await?.snapshot();
        let (mut history, mut found) = (self.node.history(&key).await?, Vec::new());
        while let Some(revision) = history.next().await? {
            found.push((revision.version, revision.value));
        }
        let mut model = self.world.model.lock();
        if model.rollbacks != rollbacks {
            return Ok(());
        }
        let (end, horizon) =
            (model.head.as_ref().unwrap().end, model.index.as_ref().unwrap().horizon);
        let commits = model.commits(Version(0), end).into_iter().rev();
        let all =
            commits.filter_map(|(point, writes)| Some((point.version, writes.get(&key)?.clone())));
        // The history may omit the commits that came after `start`.
        let is_late = |it: &(Version, _)| {
            it.0 > start.version && found.first().is_none_or(|first| it.0 > first.0)
        };
        let all = Vec::from_iter(all.skip_while(is_late));
        assert!(all.starts_with(&found), "the history of {key:?} is {found:?}, not {all:?}");
        assert!(
            all.get(found.len()).is_none_or(|(version, _)| *version <= horizon),
            "it ends early"
        );
        model.count("history");
        Ok(())
    }

    async fn back_up(&self) -> Result<(), Error> {
        let mishaps = || {
            let model = self.world.model.lock();
            (model.rollbacks, model.counts.get("pin lapsed").copied())
        };
        let (before, mut backup, mut found) = (mishaps(), self.node.backup().await?, Vec::new());
        loop {
            sleep(self.world.millis(0..self.world.pick(&[5, 200]))).await;
            let page = backup.next_page().await.inspect_err(|error| {
                let lost_its_hold = error.kind() == ErrorKind::OutOfRange;
                assert!(!lost_its_hold || mishaps() != before, "the horizon passed a pin");
            });
            let Some(page) = page? else { break };
            found.extend(page);
        }
        let mut model = self.world.model.lock();
        let data = model.data(backup.point());
        assert!(found.iter().map(|entry| &entry.key).eq(data.0.keys()), "a backup has other keys");
        for (entry, held) in found.iter().zip(data.0.values()) {
            assert_eq!((&entry.value, entry.version), (&held.value, held.version));
            match (entry.expiry, held.ends) {
                (None, None) => {}
                (Some(Expiry::Lease(kept)), Some(Ends::With(lease))) if kept == lease => {}
                (Some(Expiry::Deadline(left)), Some(Ends::At(time)))
                    if self.world.elapsed() + Duration::from_millis(left) >= time => {}
                _ => panic!("a backup has {entry:?} for {held:?}"),
            }
        }
        model.count("backup");
        Ok(())
    }

    /// Resumes watching from the point at which any of the cluster's watchers last stopped.
    async fn watch(&self) -> Result<(), Error> {
        let (prefix, left_off) =
            (self.world.pick(&["", "0", "1"]), self.notes.lock().watched.take());
        let watch =
            left_off.map_or(Watch::prefix(prefix), |point| Watch::prefix(prefix).after(point));
        let wants_previous = self.world.chance(0.5);
        let mut watcher =
            self.node.watch(if wants_previous { watch.with_previous() } else { watch }).await?;
        let mut cursor = watcher.next().await?.point;
        assert!(left_off.is_none_or(|point| point == cursor));

        for _ in 0..self.world.roll(1..40) {
            sleep(self.world.millis(0..self.world.pick(&[1, 1, 1, 500]))).await;
            // The watcher must lose nothing if `next` fails, or if its future is dropped.
            let patience = Duration::from_millis(self.world.pick(&[2, 5000, 5000]));
            let change = match tokio::time::timeout(patience, watcher.next()).await {
                Ok(Err(error)) if error.kind() != ErrorKind::Unavailable => return Err(error),
                Ok(Ok(change)) => change,
                _ => continue,
            };
            self.check_previous(&change, wants_previous);
            self.check_change(prefix, cursor, change.point, change.writes);
            cursor = change.point;
            self.notes.lock().watched = Some(cursor);
        }
        Ok(())
    }

    fn check_previous(&self, change: &Change, wants_previous: bool) {
        let mut model = self.world.model.lock();
        let keys = change.writes.iter().map(|(key, _)| key).filter(|_| wants_previous);
        let expected =
            Vec::from_iter(keys.map(|key| model.state_before(change.point).get(key).cloned()));
        assert_eq!(change.previous, expected, "the previous values at {:?}", change.point);
        if !expected.is_empty() {
            model.count("previous values");
        }
    }

    fn check_change(
        &self,
        prefix: &str,
        cursor: Point,
        point: Point,
        writes: Vec<(Bytes, Option<Bytes>)>,
    ) {
        let mut model = self.world.model.lock();
        assert!(model.follows(point, cursor), "a watcher mixed two histories");
        let watched = model.commits(cursor.version, point).into_iter().map(|(point, writes)| {
            (
                point,
                Vec::from_iter(
                    writes
                        .clone()
                        .into_iter()
                        .filter(|(key, _)| key.starts_with(prefix.as_bytes())),
                ),
            )
        });
        let expected = Vec::from_iter(watched.filter(|(_, writes)| !writes.is_empty()));
        let is_mark = writes.is_empty();
        assert_eq!(
            expected,
            Vec::from_iter((!is_mark).then_some((point, writes))),
            "after {cursor:?}"
        );
        model.count(if is_mark { "progress mark" } else { "watched commit" });
    }
}
