//! Follows the sentinels, to know the master at every moment.
//!
//! After a planned failover the old master takes writes for another ten seconds, and then drops them.
//! So an error from the master is too late a sign. Each sentinel is asked several times a second, and
//! at once when it publishes an event. Calls wait while a replica is being promoted.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use redis::aio::{MultiplexedConnection, PubSub};
use redis::{RedisConnectionInfo, RedisResult};
use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, timeout, timeout_at};

use super::connection::classify;
use super::target::{Address, Target};
use crate::Error;
use crate::reconnect::CONNECT_TIMEOUT;

const POLL_INTERVAL: Duration = Duration::from_millis(250);
/// How long to wait for the other sentinels, once one has answered for the first time.
const STRAGGLER_WAIT: Duration = Duration::from_secs(1);
/// The longest that one promotion holds calls back. A promotion that is stuck must not stop them.
const PROMOTION_WAIT: Duration = Duration::from_secs(5);
/// The states of a failover in which Sentinel still names the old master.
const PROMOTING: &[&str] = &["wait_start", "select_slave", "send_slaveof_noone", "wait_promotion"];

/// What one sentinel said last.
#[derive(Clone, Default)]
struct Report {
    master: Option<Master>,
    /// Why the latest question failed.
    failure: Option<Error>,
    /// When it began to promote a replica.
    promoting_since: Option<Instant>,
}

/// The master that a sentinel names. If sentinels disagree, the greatest `Master` by `Ord` is believed.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
struct Master {
    /// Each failover raises the epoch, so a sentinel that missed a failover reports a lower epoch.
    epoch: u64,
    named_since: Instant,
    address: Address,
}

pub(super) struct Sentinels {
    reports: watch::Sender<Vec<Report>>,
    started: Instant,
    _followers: JoinSet<()>,
}

impl Sentinels {
    /// `None` if the URL names a server instead of sentinels.
    pub(super) fn follow(target: &Arc<Target>) -> Option<Self> {
        let (name, login) = target.sentinel.as_ref()?;
        let reports = watch::Sender::new(vec![Report::default(); target.hosts.len()]);
        let follower = |index| {
            let (target, reports) = (Arc::clone(target), reports.clone());
            Follower { target, name: name.clone(), login: login.clone(), index, reports }.run()
        };
        let _followers = (0..target.hosts.len()).map(follower).collect();
        Some(Self { reports, started: Instant::now(), _followers })
    }

    pub(super) async fn master(&self) -> Result<Address, Error> {
        let have_all_reported = |reports: &Vec<Report>| {
            reports.iter().all(|report| report.master.is_some() || report.failure.is_some())
        };
        let mut reports = self.reports.subscribe();
        let _ =
            timeout_at(self.started + STRAGGLER_WAIT, reports.wait_for(have_all_reported)).await;
        let _ = reports.wait_for(|all| newest(all).is_some() || have_all_reported(all)).await;
        let reports = reports.borrow();
        let failures = reports.iter().filter_map(|report| report.failure.clone());
        newest(&reports).cloned().ok_or_else(|| Error::combine(failures.collect()))
    }

    pub(super) fn is_master(&self, address: &Address) -> bool {
        newest(&self.reports.borrow()) == Some(address)
    }

    pub(super) async fn wait_out_promotion(&self) {
        let since =
            |reports: &Vec<Report>| reports.iter().filter_map(|it| it.promoting_since).max();
        let Some(began) = since(&self.reports.borrow()) else { return };
        let mut reports = self.reports.subscribe();
        let _ =
            timeout_at(began + PROMOTION_WAIT, reports.wait_for(|all| since(all).is_none())).await;
    }

    /// Called when a call to the master has failed. Forgets the masters that unreachable sentinels
    /// named, provided that a reachable sentinel names a master.
    pub(super) fn forget_unreachable(&self) {
        self.reports.send_modify(|reports| {
            if reports.iter().any(|report| report.failure.is_none() && report.master.is_some()) {
                reports
                    .iter_mut()
                    .filter(|it| it.failure.is_some())
                    .for_each(|it| it.master = None);
            }
        });
    }
}

fn newest(reports: &[Report]) -> Option<&Address> {
    reports.iter().filter_map(|report| report.master.as_ref()).max().map(|master| &master.address)
}

/// Keeps the report of one sentinel up to date.
struct Follower {
    target: Arc<Target>,
    name: String,
    login: RedisConnectionInfo,
    index: usize,
    reports: watch::Sender<Vec<Report>>,
}

impl Follower {
    async fn run(self) {
        let address @ (host, port) = &self.target.hosts[self.index];
        loop {
            let Err(error) = self.follow(address).await;
            self.reports.send_modify(|reports| {
                let report = &mut reports[self.index];
                report.failure = Some(error.context(format_args!("sentinel {host}:{port}")));
                report.promoting_since = None;
            });
            sleep(POLL_INTERVAL).await;
        }
    }

    async fn follow(&self, address: &Address) -> Result<std::convert::Infallible, Error> {
        let (connection, events) = tokio::join!(
            with_timeout(self.target.connect(address, &self.login)),
            with_timeout(self.subscribe(address))
        );
        // Without permission to subscribe, fall back on polling alone.
        let (mut connection, mut events) = (connection?, events.ok());
        loop {
            self.ask(&mut connection).await?;
            match &mut events {
                None => sleep(POLL_INTERVAL).await,
                Some(subscription) => {
                    if let Ok(None) = timeout(POLL_INTERVAL, subscription.on_message().next()).await
                    {
                        return Err(Error::unavailable("it closed the connection"));
                    }
                }
            }
        }
    }

    async fn subscribe(&self, address: &Address) -> RedisResult<PubSub> {
        let mut events = self.target.client(address, &self.login)?.get_async_pubsub().await?;
        events.psubscribe("*").await.and(Ok(events))
    }

    async fn ask(&self, connection: &mut MultiplexedConnection) -> Result<(), Error> {
        let mut questions = redis::pipe();
        questions.cmd("SENTINEL").arg("GET-MASTER-ADDR-BY-NAME").arg(&self.name);
        questions.cmd("SENTINEL").arg("MASTER").arg(&self.name).ignore_errors();
        type Details = HashMap<String, String>;
        let (address, details): (RedisResult<Option<Address>>, RedisResult<Details>) =
            with_timeout(questions.query_async(connection)).await?;
        let address = address.map_err(|error| classify(&error))?.ok_or_else(|| {
            Error::misconfigured(format_args!("it knows no master {:?}", self.name))
        })?;
        let details = details.unwrap_or_default();
        let epoch = details.get("config-epoch").and_then(|it| it.parse().ok()).unwrap_or(0);
        let is_promoting =
            details.get("failover-state").is_some_and(|it| PROMOTING.contains(&&**it));

        self.reports.send_modify(|reports| {
            let (report, now) = (&mut reports[self.index], Instant::now());
            let unchanged = report.master.as_ref().filter(|master| master.address == address);
            let named_since = unchanged.map_or(now, |master| master.named_since);
            *report = Report {
                master: Some(Master { epoch, named_since, address }),
                failure: None,
                promoting_since: is_promoting.then(|| report.promoting_since.unwrap_or(now)),
            };
        });
        Ok(())
    }
}

async fn with_timeout<T>(call: impl Future<Output = RedisResult<T>>) -> Result<T, Error> {
    match timeout(CONNECT_TIMEOUT / 2, call).await {
        Ok(answer) => answer.map_err(|error| classify(&error)),
        Err(_) => Err(Error::unavailable("no answer")),
    }
}
