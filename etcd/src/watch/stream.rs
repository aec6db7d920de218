//! One stream of the `Watch` call: its requests, its watchers, and its progress reports.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use futures::future::{BoxFuture, OptionFuture};
use futures::stream::{self, BoxStream, Stream};
use tokio::time::{Instant, Interval, MissedTickBehavior, interval_at, sleep};
use tonic::Status;

use super::catch_up::{Behind, CatchUp, Step};
use super::cursor::Change;
use super::mailbox::{Letter, Mailbox};
use super::task::in_a_task;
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
const REQUESTS_AT_ONCE: usize = 64;
/// How many rounds in a row may fail on a cap before their watchers are cancelled. That takes about five seconds.
const CAPPED_ROUNDS: u32 = 25;
/// The watch id of a response that is about no single watcher.
const NO_WATCHER: i64 = -1;

type Requests = Vec<Result<WatchRequest>>;

impl Etcd {
    /// Answers a stream of requests. The responses go on after the requests have ended, and wait out any outage.
    pub fn watch(
        &self,
        caller: Arc<dyn Caller>,
        requests: impl Stream<Item = Result<WatchRequest>> + Send + 'static,
    ) -> BoxStream<'static, Result<WatchResponse>> {
        let watches = Box::new(Watches {
            etcd: self.clone(),
            mailbox: Arc::new(Mailbox::new(Memory::of(&*caller))),
            catch_up: CatchUp::new(self.clone(), Arc::clone(&caller)),
            caller,
            requests: requests.ready_chunks(REQUESTS_AT_ONCE).chain(stream::pending()).boxed(),
            unanswered: None,
            open: BTreeMap::new(),
            next_id: 0,
            capped_rounds: 0,
            is_turn_of_mail: false,
            due: VecDeque::new(),
            progress_goals: Vec::new(),
            ticks: None,
        });
        stream::try_unfold(watches, |mut it| async { Ok(Some((it.next().await?, it))) }).boxed()
    }
}

struct Watches {
    etcd: Etcd,
    caller: Arc<dyn Caller>,
    requests: BoxStream<'static, Requests>,
    /// Requests that are waiting for a read of the current revision.
    unanswered: Option<(Requests, BoxFuture<'static, Result<Revisions>>)>,
    mailbox: Arc<Mailbox>,
    catch_up: CatchUp,
    /// By id.
    open: BTreeMap<i64, Open>,
    next_id: i64,
    capped_rounds: u32,
    /// The mailbox gets every other turn, so that it can neither starve the rest nor be starved.
    is_turn_of_mail: bool,
    due: VecDeque<Due>,
    /// The current revisions at the oldest and the newest request for progress that have no answer yet.
    progress_goals: Vec<i64>,
    /// It starts with the first watcher that asks for progress.
    ticks: Option<Interval>,
}

struct Open {
    watcher: Arc<Watcher>,
    /// While the watcher is live, the lowest revision that may be reported as its progress. The hub may be behind
    /// what the watcher has already been told.
    least_progress: Option<i64>,
    has_had_events: bool,
    _counted: Box<dyn Share>,
}

/// Something to send. Events are copied only when their turn comes.
enum Due {
    Response(WatchResponse),
    Events(Arc<Watcher>, Arc<Change>),
}

/// An error as etcd gives it in the reason for a cancellation.
fn reason(error: Error) -> String {
    let status = Status::from(error);
    format!("rpc error: code = {:?} desc = {}", status.code(), status.message())
}

impl Watches {
    async fn next(&mut self) -> Result<WatchResponse> {
        loop {
            if let Some(response) = self.take_due() {
                return Ok(response);
            }
            self.mailbox.note_all_sent();
            self.is_turn_of_mail ^= true;
            if !(self.is_turn_of_mail && self.read_a_letter()) {
                self.do_anything().await?;
            }
        }
    }

    /// Waits until there is something to do, and does it.
    async fn do_anything(&mut self) -> Result<()> {
        let etcd = self.etcd.clone();
        let advanced = etcd.0.hub.advanced.notified();
        if self.answer_request_for_progress() {
            return Ok(());
        }
        let (has_mail, is_reading) = (!self.mailbox.is_empty(), self.unanswered.is_some());
        let revisions = OptionFuture::from(self.unanswered.as_mut().map(|(_, read)| read));
        let tick =
            OptionFuture::from(self.ticks.as_mut().filter(|_| !has_mail).map(Interval::tick));
        tokio::select! {
            biased;
            Some(revisions) = revisions => self.answer(revisions)?,
            Some(requests) = self.requests.next(), if !is_reading => self.read_revisions_for(requests, Duration::ZERO),
            Some(_) = tick => self.report_to_quiet_watchers(),
            (watchers, step) = self.catch_up.next(), if !self.catch_up.is_idle() => self.after_step(watchers, step)?,
            () = std::future::ready(()), if has_mail => {}
            () = self.mailbox.arrived.notified() => {}
            () = advanced, if !self.progress_goals.is_empty() => {}
        }
        Ok(())
    }

    fn response(&self, watch_id: i64, revision: i64) -> WatchResponse {
        WatchResponse { header: self.etcd.header(revision), watch_id, ..Default::default() }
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
            for response in
                watcher.responses(&change, self.etcd.header(change.revision)).into_iter().rev()
            {
                self.open.entry(watcher.id).and_modify(|open| open.has_had_events = true);
                self.due.push_front(Due::Response(response));
            }
        }
    }

    /// `None` if the client has cancelled the watcher. Its id may have been used again.
    fn entry(&mut self, watcher: &Watcher) -> Option<&mut Open> {
        self.open.get_mut(&watcher.id).filter(|open| open.watcher.serial == watcher.serial)
    }

    /// Returns whether there was a letter.
    fn read_a_letter(&mut self) -> bool {
        let Some((watcher, letter)) = self.mailbox.take() else { return false };
        match (self.entry(&watcher), letter) {
            (Some(_), Letter::Change(change)) => self.due.push_back(Due::Events(watcher, change)),
            (Some(open), Letter::Dropped(next)) => {
                open.least_progress = None;
                self.catch_up.add([Behind { watcher, next }]);
            }
            (None, _) => {}
        }
        true
    }

    fn read_revisions_for(&mut self, requests: Requests, pause: Duration) {
        let etcd = self.etcd.clone();
        let read = async move {
            if !pause.is_zero() {
                sleep(pause).await;
            }
            etcd.0.store.newest_revisions().await
        };
        self.unanswered = Some((requests, in_a_task(self.etcd.node(), read)));
    }

    fn answer(&mut self, revisions: Result<Revisions>) -> Result<()> {
        let requests = self.unanswered.take().map(|(requests, _)| requests).unwrap_or_default();
        if revisions.as_ref().is_err_and(Error::is_transient) {
            self.read_revisions_for(requests, RETRY_PAUSE);
            return Ok(());
        }
        let revisions = revisions?;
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
                    self.cancel(self.response(it.watch_id, revisions.current))
                }
                Some(RequestUnion::ProgressRequest(_)) => {
                    self.progress_goals.truncate(1);
                    self.progress_goals.push(revisions.current);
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
        let _counted = self.caller.take_one(Resource::Watchers).map_err(reason)?;
        // Keep nothing of the request that could be large.
        (request.key, request.range_end) = Default::default();
        let filters = [FilterType::Noput, FilterType::Nodelete].map(i32::from);
        request.filters = filters.into_iter().filter(|it| request.filters.contains(it)).collect();
        if request.progress_notify && self.ticks.is_none() {
            let ticks = self
                .ticks
                .insert(interval_at(Instant::now() + PROGRESS_INTERVAL, PROGRESS_INTERVAL));
            ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        }

        let next = match request.start_revision {
            0 => revisions.current.saturating_add(1),
            start => start,
        };
        let watcher =
            Arc::new(Watcher { serial: self.etcd.0.hub.next_serial(), id, keys, request });
        self.open.insert(
            id,
            Open {
                watcher: Arc::clone(&watcher),
                least_progress: None,
                has_had_events: false,
                _counted,
            },
        );
        metrics::gauge!("ordino_etcd_watchers").increment(1);
        self.send(WatchResponse { created: true, ..self.response(id, revisions.current) });
        let behind = Behind { watcher, next };
        if next < revisions.compacted {
            self.cancel(WatchResponse {
                compact_revision: revisions.compacted,
                ..self.response(id, revisions.current)
            });
        } else if next <= revisions.current || !self.join_the_hub(&behind, revisions) {
            self.catch_up.add([behind]);
        }
        Ok(())
    }

    fn join_the_hub(&mut self, Behind { watcher, next }: &Behind, position: &Revisions) -> bool {
        let has_joined = self.etcd.0.hub.join(watcher, &self.mailbox, *next, position);
        if let Some(open) = self.entry(watcher).filter(|_| has_joined) {
            open.least_progress = Some(watcher.request.start_revision.max(next - 1));
        }
        has_joined
    }

    /// Ends the watcher that `response` names, if there is one, and sends the response.
    fn cancel(&mut self, response: WatchResponse) {
        if let Some(open) = self.open.remove(&response.watch_id) {
            self.etcd.0.hub.leave(&open.watcher);
            self.catch_up.forget(&open.watcher);
            metrics::gauge!("ordino_etcd_watchers").decrement(1);
            self.send(WatchResponse { canceled: true, ..response });
        }
    }

    fn cancel_as_compacted(&mut self, watcher: &Watcher, compact_revision: i64) {
        self.cancel(WatchResponse {
            compact_revision,
            ..self.response(watcher.id, compact_revision)
        });
    }

    fn after_step(&mut self, mut watchers: Vec<Behind>, step: Result<Step>) -> Result<()> {
        watchers.retain(|it| self.entry(&it.watcher).is_some());
        let step = match step {
            Ok(step) => step,
            Err(error) => return self.after_failure(watchers, error),
        };
        let position = step.cursor.position;
        self.capped_rounds *= u32::from(step.change.is_none());
        watchers.retain_mut(|behind| {
            let watcher = &behind.watcher;
            match step.change.as_ref().filter(|change| change.revision >= behind.next) {
                Some(change) if !change.is_whole(&watcher.keys, watcher.request.prev_kv) => {
                    self.cancel_as_compacted(watcher, change.revision.saturating_add(1));
                    return false;
                }
                Some(change) if change.touches(&watcher.keys) => {
                    self.due.push_back(Due::Events(Arc::clone(watcher), Arc::clone(change)))
                }
                _ => {}
            }
            behind.next = position.current.saturating_add(1).max(behind.next);
            position.current < step.goal || !self.join_the_hub(behind, &position)
        });
        if !watchers.is_empty() {
            self.catch_up.resume(watchers, step);
        }
        Ok(())
    }

    fn after_failure(&mut self, mut watchers: Vec<Behind>, error: Error) -> Result<()> {
        match error {
            Error::Compacted(oldest) => {
                let too_old = Vec::from_iter(watchers.extract_if(.., |it| it.next < oldest));
                too_old.iter().for_each(|it| self.cancel_as_compacted(&it.watcher, oldest));
                self.catch_up.add(watchers);
            }
            Error::TooManyRequests if self.capped_rounds >= CAPPED_ROUNDS => {
                self.capped_rounds = 0;
                for Behind { watcher, next } in watchers {
                    let cancel_reason = reason(Error::TooManyRequests);
                    self.cancel(WatchResponse {
                        cancel_reason,
                        ..self.response(watcher.id, next.saturating_sub(1))
                    });
                }
            }
            Error::TooManyRequests => {
                self.capped_rounds += 1;
                self.catch_up.add_after_a_failure(watchers);
            }
            error if error.is_transient() => self.catch_up.add_after_a_failure(watchers),
            error => return Err(error),
        }
        Ok(())
    }

    /// The revision up to which the live watchers have been sent everything. Nothing may be due.
    fn progress_of_live_watchers(&self) -> Option<i64> {
        // The hub posts a change before it moves on, so look at the hub first.
        self.etcd.0.hub.reached().filter(|_| self.mailbox.is_empty())
    }

    /// Answers once every watcher has reached the revision at which the request was made. Returns whether it has.
    fn answer_request_for_progress(&mut self) -> bool {
        let (Some(&oldest), Some(&newest)) =
            (self.progress_goals.first(), self.progress_goals.last())
        else {
            return false;
        };
        let suits_all = |reached: &i64| {
            *reached >= oldest && self.open.values().all(|open| open.may_be_told(*reached))
        };
        let reached =
            if self.open.is_empty() { Some(newest) } else { self.progress_of_live_watchers() };
        let Some(reached) = reached.filter(suits_all) else { return false };
        self.progress_goals.retain(|goal| *goal > reached);
        self.send(self.response(NO_WATCHER, reached));
        true
    }

    fn report_to_quiet_watchers(&mut self) {
        let Some(reached) = self.progress_of_live_watchers() else { return };
        let header = self.etcd.header(reached);
        for (&watch_id, open) in &mut self.open {
            let is_quiet = !std::mem::take(&mut open.has_had_events);
            if is_quiet && open.watcher.request.progress_notify && open.may_be_told(reached) {
                self.due.push_back(Due::Response(WatchResponse {
                    header,
                    watch_id,
                    ..Default::default()
                }));
            }
        }
    }
}

impl Open {
    fn may_be_told(&self, progress: i64) -> bool {
        self.least_progress.is_some_and(|least| least <= progress)
    }
}

impl Drop for Watches {
    fn drop(&mut self) {
        self.open.values().for_each(|open| self.etcd.0.hub.leave(&open.watcher));
        metrics::gauge!("ordino_etcd_watchers").decrement(self.open.len() as f64);
    }
}
