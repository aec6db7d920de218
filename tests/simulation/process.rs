//! A simulated process: a set of tasks that are killed, or paused, together.

use std::future::poll_fn;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::task::{Poll, Waker};
use std::time::Duration;

use futures::future::BoxFuture;
use ordino_sequencer::host::Host;
use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;

use crate::world::World;

/// The time of day at which a run starts, so that a clock can jump back by hours.
const NOON: Duration = Duration::from_secs(12 * 3600);

tokio::task_local! {
    /// Set in the tasks that Ordino starts, but not in the clients that the simulation starts.
    static IS_BACKGROUND: ();
}

#[derive(Clone)]
pub struct Process(Arc<Inner>);

pub struct Inner {
    pub name: String,
    pub world: Arc<World>,
    pub killed: CancellationToken,
    /// Whether the process is cut off from every other process. It can still reach the store.
    pub isolated: AtomicBool,
    /// While the process is paused, this holds the wakers of the tasks that are waiting to run.
    paused: Mutex<Option<Vec<Waker>>>,
    /// How far the process's time of day is ahead of the run's elapsed time.
    skew: Mutex<Duration>,
    /// How many more steps the process's tasks may take before it is killed. `None` means no limit.
    steps_left: Mutex<Option<u64>>,
}

impl std::ops::Deref for Process {
    type Target = Inner;

    fn deref(&self) -> &Inner {
        &self.0
    }
}

impl Process {
    pub fn new(world: &Arc<World>, name: String) -> Self {
        world.event(&name, "starts");
        let skew = Mutex::new(NOON + world.millis(0..world.pick(&[1, 100, 5000])));
        let (killed, isolated, paused, steps_left) = Default::default();
        Self(Arc::new(Inner {
            name,
            world: Arc::clone(world),
            killed,
            isolated,
            paused,
            skew,
            steps_left,
        }))
    }

    pub fn kill(&self) {
        self.world.event(&self.name, "is killed");
        self.killed.cancel();
    }

    /// Kills the process once its tasks have taken this many more steps.
    pub fn kill_after(&self, steps: u64) {
        *self.steps_left.lock() = Some(steps);
    }

    /// Calls off a kill that [`kill_after`](Self::kill_after) has planned.
    pub fn spare(&self) {
        *self.steps_left.lock() = None;
    }

    pub fn pause(&self) {
        self.world.event(&self.name, "is paused");
        self.paused.lock().get_or_insert_default();
        let (process, pause) = (self.clone(), self.world.millis(1..4000));
        tokio::spawn(async move {
            tokio::time::sleep(pause).await;
            process.world.event(&process.name, "resumes");
            process.paused.lock().take().into_iter().flatten().for_each(Waker::wake);
        });
    }

    /// Sets the process's clock to a random time, up to twelve hours before or after its normal time.
    pub fn jump_clock(&self) {
        let skew = self.world.millis(0..2 * NOON.as_millis() as u64);
        let is_forward = skew > std::mem::replace(&mut *self.skew.lock(), skew);
        self.world.event(&self.name, ("sets its clock", skew));
        self.world.count(if is_forward { "clock jumped forward" } else { "clock jumped back" });
    }

    /// Occasionally makes the calling task panic, if Ordino started that task.
    pub fn maybe_panic(&self) {
        if IS_BACKGROUND.try_with(|()| ()).is_ok()
            && self.world.chance(self.world.fault_rates().panic)
        {
            self.world.event(&self.name, "has a task panic");
            self.world.count("task panicked");
            // `resume_unwind` skips the panic hook, which treats every other panic as a failed check.
            std::panic::resume_unwind(Box::new("a simulated bug"));
        }
    }

    pub fn is_isolated(&self) -> bool {
        self.isolated.load(SeqCst)
    }

    /// Whether a task of this process may take a step now. If not, the task is woken when it may.
    fn may_step(&self, waker: &Waker) -> bool {
        let (world, fault_rates) = (&self.world, self.world.fault_rates());
        if world.chance(fault_rates.kill_or_pause) {
            if world.chance(0.5) { self.kill() } else { self.pause() }
        }
        let steps_left = self.steps_left.lock().take();
        match steps_left {
            Some(0) => self.kill(),
            Some(steps) => self.kill_after(steps - 1),
            None => {}
        }
        if let Some(waiting) = &mut *self.paused.lock() {
            waiting.push(waker.clone());
            return false;
        }
        let passed_over = self.killed.is_cancelled() || world.chance(fault_rates.skip_task);
        if passed_over {
            waker.wake_by_ref();
        }
        !passed_over
    }

    /// Runs a task of this process.
    pub fn start(&self, mut task: BoxFuture<'static, ()>) {
        let process = self.clone();
        tokio::spawn(async move {
            let steps = poll_fn(|context| match process.may_step(context.waker()) {
                true => task.as_mut().poll(context),
                false => Poll::Pending,
            });
            tokio::select! {
                biased;
                () = process.killed.cancelled() => {}
                () = steps => {}
            }
        });
    }
}

impl Host for Process {
    fn spawn(&self, task: BoxFuture<'static, ()>) {
        self.start(Box::pin(IS_BACKGROUND.scope((), task)));
    }

    fn random(&self) -> u64 {
        self.world.roll(0..u64::MAX)
    }

    fn now_ms(&self) -> u64 {
        (self.world.elapsed() + *self.skew.lock()).as_millis() as u64
    }

    fn is_preempted(&self) -> bool {
        let is_preempted = self.world.chance(self.world.fault_rates().skip_task);
        if is_preempted {
            self.world.count("verdicts left to helpers");
        }
        is_preempted
    }
}
