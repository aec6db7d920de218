//! One stream of the `Watch` call: its requests, its watchers, and its progress reports.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use futures::future::{BoxFuture, OptionFuture};
use futures::stream::{self, BoxStream, Stream};
use futures::{FutureExt, StreamExt};
use tokio::sync::oneshot;
use tokio::time::{Instant, Interval, MissedTickBehavior, interval_at, sleep};

use super::cursor::{Change, Cursor};
use super::mailbox::{Letter, Mailbox};
use super::watcher::Watcher;
use crate::Etcd;
use crate::caller::{Access, Caller, Memory, Resource, Share};
use crate::error::{Error, Result};
use crate::proto::watch_create_request::FilterType;
use crate::proto::watch_request::RequestUnion;
use crate::proto::{WatchCreateRequest, WatchRequest, WatchResponse};
use crate::revisions::Revisions;
use crate::store::RETRY_PAUSE;

/// How often a watcher that asks for progress gets it. etcd waits ten minutes, but by then a client's last revision
/// would no longer be retained.
const PROGRESS_INTERVAL: Duration = Duration::from_secs(5);
/// How many requests share one read of the current revision.
const REQUESTS_AT_ONCE: usize = 256;
/// The watch id of a response that is about no single watcher.
const NO_WATCHER: i64 = -1;

impl Etcd {
    /// Answers a stream of requests. The responses go on after the requests have ended, and wait out any outage.
    pub fn watch(
        &self,
        caller: Arc<dyn Caller>,
        requests: impl Stream<Item = Result<WatchRequest>> + Send + 'static,
    ) -> BoxStream<'static, Result<WatchResponse>> {
        let mut ticks = interval_at(Instant::now() + PROGRESS_INTERVAL, PROGRESS_INTERVAL);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let watches = Box::new(Watches {
            etcd: self.clone(),
            mailbox: Arc::new(Mailbox::new(Memory::of(&*caller))),
            caller,
            requests: requests.ready_chunks(REQUESTS_AT_ONCE).chain(stream::pending()).boxed(),
            open: BTreeMap::new(),
            next_id: 0,
            behind: BTreeMap::new(),
            catch_up: None,
            is_turn_of_mail: false,
            due: VecDeque::new(),
            progress_wanted: None,
            ticks,
        });
        stream::try_unfold(watches, |mut it| async { Ok(Some((it.next().await?, it))) }).boxed()
    }
}

struct Watches {
    etcd: Etcd,
    caller: Arc<dyn Caller>,
    requests: BoxStream<'static, Vec<Result<WatchRequest>>>,
    mailbox: Arc<Mailbox>,
    /// By id.
    open: BTreeMap<i64, Open>,
    next_id: i64,
    /// The ids of the watchers that are behind, each with the first revision that it has not been given.
    behind: BTreeMap<i64, i64>,
    catch_up: Option<CatchUp>,
    /// The mailbox and the catch-up take turns, so that neither can starve the other.
    is_turn_of_mail: bool,
    due: VecDeque<Due>,
    /// The client has asked for progress, when the current revision was this.
    progress_wanted: Option<i64>,
    ticks: Interval,
}

struct Open {
    watcher: Arc<Watcher>,
    has_had_events: bool,
    _counted: Box<dyn Share>,
}

/// Something to send. Events are copied only when their turn comes.
enum Due {
    Response(WatchResponse),
    Events(Arc<Watcher>, Arc<Change>),
}

/// One read of the log, for the watchers that were behind when it began.
struct CatchUp {
    watchers: Vec<Arc<Watcher>>,
    step: BoxFuture<'static, Result<Step>>,
}

struct Step {
    cursor: Cursor,
    change: Option<Change>,
    /// The current revision when the read began. The watchers join the hub only once they are past it, or a change
    /// that the hub cannot read would be passed back and forth for ever.
    goal: i64,
}

impl Watches {
    async fn next(&mut self) -> Result<WatchResponse> {
        let etcd = self.etcd.clone();
        loop {
            if let Some(response) = self.take_due() {
                return Ok(response);
            }
            let advanced = etcd.0.hub.advanced.notified();
            if let Some(revision) = self.progress_to_report() {
                self.progress_wanted = None;
                return Ok(self.response(NO_WATCHER, revision));
            }
            self.start_catching_up(Duration::ZERO);
            self.is_turn_of_mail ^= true;
            let has_mail = !self.mailbox.is_empty();
            let step = OptionFuture::from(self.catch_up.as_mut().map(|it| &mut it.step));
            tokio::select! {
                biased;
                Some(requests) = self.requests.next() => self.answer(requests).await?,
                _ = self.ticks.tick(), if !has_mail => self.report_to_quiet_watchers(),
                Some(step) = step, if !(has_mail && self.is_turn_of_mail) => self.after_step(step)?,
                () = std::future::ready(()), if has_mail => self.read_a_letter(),
                () = self.mailbox.arrived.notified() => {}
                () = advanced, if self.progress_wanted.is_some() => {}
            }
        }
    }

    fn response(&self, watch_id: i64, revision: i64) -> WatchResponse {
        WatchResponse { header: self.etcd.0.store.header(revision), watch_id, ..Default::default() }
    }

    fn send(&mut self, response: WatchResponse) {
        self.due.push_back(Due::Response(response));
    }

    fn take_due(&mut self) -> Option<WatchResponse> {
        loop {
            let (watcher, change) = match self.due.pop_front()? {
                Due::Response(response) => return Some(response),
                Due::Events(watcher, change) => (watcher, change),
            };
            let header = self.etcd.0.store.header(change.revision);
            for response in watcher.responses(&change, header).into_iter().rev() {
                self.open.entry(watcher.id).and_modify(|open| open.has_had_events = true);
                self.due.push_front(Due::Response(response));
            }
        }
    }

    /// Whether the client has not cancelled the watcher. Its id may have been used again.
    fn is_open(&self, watcher: &Watcher) -> bool {
        self.open.get(&watcher.id).is_some_and(|open| open.watcher.serial == watcher.serial)
    }

    fn read_a_letter(&mut self) {
        match self.mailbox.take().filter(|(watcher, _)| self.is_open(watcher)) {
            Some((watcher, Letter::Change(change))) => {
                self.due.push_back(Due::Events(watcher, change))
            }
            Some((watcher, Letter::Dropped(next))) => _ = self.behind.insert(watcher.id, next),
            None => {}
        }
    }

    async fn answer(&mut self, requests: Vec<Result<WatchRequest>>) -> Result<()> {
        let etcd = self.etcd.clone();
        let revisions = loop {
            match etcd.0.store.newest_revisions().await {
                Err(error) if error.is_transient() => sleep(RETRY_PAUSE).await,
                result => break result?,
            }
        };
        for request in requests {
            match request?.request_union {
                Some(RequestUnion::CreateRequest(create)) => {
                    if let Err(cancel_reason) = self.create(create, &revisions) {
                        let refusal = self.response(NO_WATCHER, revisions.current);
                        self.send(WatchResponse {
                            created: true,
                            canceled: true,
                            cancel_reason,
                            ..refusal
                        });
                    }
                }
                Some(RequestUnion::CancelRequest(it)) => {
                    self.cancel(it.watch_id, revisions.current, 0)
                }
                Some(RequestUnion::ProgressRequest(_)) => {
                    self.progress_wanted = Some(revisions.current)
                }
                None => {}
            }
        }
        Ok(())
    }

    /// An error is the reason to give the client, in etcd's words.
    fn create(
        &mut self,
        mut request: WatchCreateRequest,
        revisions: &Revisions,
    ) -> Result<(), String> {
        let keys = Watcher::keys_of(&request);
        let reason = |error| {
            let status = tonic::Status::from(error);
            format!("rpc error: code = {:?} desc = {}", status.code(), status.message())
        };
        self.caller.require(Access::Read, &keys).map_err(reason)?;
        if keys.start == keys.end && !request.range_end.is_empty() {
            return Err("mvcc: watcher range is empty".into());
        }
        let mut id = request.watch_id;
        if id == 0 {
            id = (self.next_id..).find(|id| !self.open.contains_key(id)).unwrap_or_default();
            self.next_id = id + 1;
        } else if self.open.contains_key(&id) {
            return Err("mvcc: duplicate watch ID provided on the WatchStream".into());
        }
        // Keep nothing of the request that could be large.
        (request.key, request.range_end) = Default::default();
        let filters = [FilterType::Noput, FilterType::Nodelete].map(i32::from);
        request.filters = filters.into_iter().filter(|it| request.filters.contains(it)).collect();
        let _counted = self.caller.take_one(Resource::Watchers).map_err(reason)?;

        let next = match request.start_revision {
            0 => revisions.current.saturating_add(1),
            start => start,
        };
        let watcher =
            Arc::new(Watcher { serial: self.etcd.0.hub.next_serial(), id, keys, request });
        self.open
            .insert(id, Open { watcher: Arc::clone(&watcher), has_had_events: false, _counted });
        metrics::gauge!("ordino_etcd_watchers").increment(1);
        self.send(WatchResponse { created: true, ..self.response(id, revisions.current) });
        if next < revisions.compacted {
            self.cancel(id, revisions.current, revisions.compacted);
        } else if next <= revisions.current
            || !self.etcd.0.hub.join(&watcher, &self.mailbox, next, revisions)
        {
            self.behind.insert(id, next);
        }
        Ok(())
    }

    /// `compact_revision` is 0 if the client asked for this.
    fn cancel(&mut self, id: i64, revision: i64, compact_revision: i64) {
        if let Some(open) = self.open.remove(&id) {
            self.etcd.0.hub.leave(&open.watcher);
            self.behind.remove(&id);
            metrics::gauge!("ordino_etcd_watchers").decrement(1);
            self.send(WatchResponse {
                canceled: true,
                compact_revision,
                ..self.response(id, revision)
            });
        }
    }

    /// Starts a read of the log after `pause`, if some watchers are behind and no read is under way.
    fn start_catching_up(&mut self, pause: Duration) {
        let None = self.catch_up else { return };
        let Some(&first) = self.behind.values().min() else { return };
        let watchers = self.behind.keys().filter_map(|id| self.open.get(id));
        let watchers = Vec::from_iter(watchers.map(|open| Arc::clone(&open.watcher)));
        let ranges = watchers.iter().map(|it| it.keys.clone()).collect();
        let wants_previous = watchers.iter().any(|it| it.request.prev_kv);
        let (etcd, memory) = (self.etcd.clone(), Memory::of(&*self.caller));
        let open = async move {
            if !pause.is_zero() {
                sleep(pause).await;
            }
            let revisions = etcd.0.store.newest_revisions().await?;
            if first < revisions.compacted {
                return Err(Error::Compacted(revisions.compacted));
            }
            let mut cursor =
                Cursor::open(etcd.node(), (revisions, first.saturating_sub(1)), ranges, memory)
                    .await?;
            cursor.wants_previous = wants_previous;
            Ok(Step { cursor, change: None, goal: revisions.current })
        };
        self.catch_up = Some(CatchUp { watchers, step: self.in_a_task(open) });
    }

    /// The stream stands still whenever its client does not read. A step must not stand still with it, because other
    /// watchers may be queued behind the step for a read of the store.
    fn in_a_task(
        &self,
        step: impl Future<Output = Result<Step>> + Send + 'static,
    ) -> BoxFuture<'static, Result<Step>> {
        let (mut report, done) = oneshot::channel();
        self.etcd.node().host().spawn(Box::pin(async move {
            tokio::select! {
                biased;
                () = report.closed() => {}
                result = step => drop(report.send(result)),
            }
        }));
        done.map(|result| result.unwrap_or(Err(Error::Stopped))).boxed()
    }

    fn after_step(&mut self, step: Result<Step>) -> Result<()> {
        let mut watchers = self.catch_up.take().map(|it| it.watchers).unwrap_or_default();
        watchers.retain(|watcher| self.is_open(watcher));
        let Step { mut cursor, change, goal } = match step {
            Ok(step) => step,
            Err(Error::Compacted(oldest)) => {
                let too_old =
                    self.behind.iter().filter(|(_, next)| **next < oldest).map(|(id, _)| *id);
                Vec::from_iter(too_old).into_iter().for_each(|id| self.cancel(id, oldest, oldest));
                return Ok(());
            }
            Err(error) if error.is_transient() => {
                self.start_catching_up(RETRY_PAUSE);
                return Ok(());
            }
            Err(error) => return Err(error),
        };
        let (change, position) = (change.map(Arc::new), cursor.position);
        watchers.retain(|watcher| {
            let Some(next) = self.behind.get_mut(&watcher.id) else { return false };
            let due =
                change.as_ref().filter(|it| it.revision >= *next && it.touches(&watcher.keys));
            self.due.extend(due.map(|change| Due::Events(Arc::clone(watcher), Arc::clone(change))));
            *next = position.current.saturating_add(1).max(*next);
            let has_joined = position.current >= goal
                && self.etcd.0.hub.join(watcher, &self.mailbox, *next, &position);
            if has_joined {
                self.behind.remove(&watcher.id);
            }
            !has_joined
        });
        if !watchers.is_empty() {
            let step =
                async move { cursor.next().await.map(|change| Step { cursor, change, goal }) };
            self.catch_up = Some(CatchUp { watchers, step: self.in_a_task(step) });
        }
        Ok(())
    }

    /// The revision up to which the live watchers have been sent everything. Nothing may be due.
    fn progress_of_live_watchers(&self) -> Option<i64> {
        // The hub posts a change before it moves on, so look at the hub first.
        self.etcd.0.hub.reached().filter(|_| self.mailbox.is_empty())
    }

    /// The answer to a request for progress, once every watcher has reached the revision at which it was made.
    fn progress_to_report(&self) -> Option<i64> {
        let wanted = self.progress_wanted?;
        if self.open.is_empty() {
            return Some(wanted);
        }
        let reached = self
            .progress_of_live_watchers()
            .filter(|it| *it >= wanted && self.behind.is_empty())?;
        self.open
            .values()
            .all(|open| open.watcher.request.start_revision <= reached)
            .then_some(reached)
    }

    fn report_to_quiet_watchers(&mut self) {
        let Some(reached) = self.progress_of_live_watchers() else { return };
        let header = self.etcd.0.store.header(reached);
        for (&watch_id, Open { watcher, has_had_events, .. }) in &mut self.open {
            let is_quiet = !std::mem::take(has_had_events) && !self.behind.contains_key(&watch_id);
            if is_quiet
                && watcher.request.progress_notify
                && watcher.request.start_revision <= reached
            {
                self.due.push_back(Due::Response(WatchResponse {
                    header,
                    watch_id,
                    ..Default::default()
                }));
            }
        }
    }
}

impl Drop for Watches {
    fn drop(&mut self) {
        self.open.values().for_each(|open| self.etcd.0.hub.leave(&open.watcher));
        metrics::gauge!("ordino_etcd_watchers").decrement(self.open.len() as f64);
    }
}
