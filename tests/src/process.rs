//! Child processes.

use std::collections::BTreeSet;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::Mutex;
use std::time::{Duration, Instant};
use std::{fs, thread};

use rustix::process::{Pid, Resource, Rlimit, Signal, kill_process, prlimit};
use tempfile::NamedTempFile;
use tokio::net::TcpSocket;

use crate::wait_until;

/// The time limit for a wait. It is long, because the machine may be busy with other tests.
const WAIT_LIMIT: Duration = Duration::from_secs(60);

/// A child process and its output. Dropping this value kills the process.
pub struct Process {
    command: Command,
    child: Child,
    output: NamedTempFile,
}

impl Process {
    pub fn spawn(mut command: Command) -> Self {
        let (child, output) = launch(&mut command);
        Self { command, child, output }
    }

    /// Kills the process if it is running, and runs the same command again.
    pub fn restart(&mut self) {
        self.kill();
        (self.child, self.output) = launch(&mut self.command);
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    /// Standard output and standard error, so far.
    pub fn output(&self) -> String {
        String::from_utf8_lossy(&fs::read(self.output.path()).unwrap()).into_owned()
    }

    /// Waits until the process prints a line that contains `marker`, and returns the rest of that line.
    pub fn wait_for(&mut self, marker: &str) -> String {
        let deadline = Instant::now() + WAIT_LIMIT;
        loop {
            let (running, output) = (self.is_running(), self.output());
            if let Some((rest, _)) =
                output.split_once(marker).and_then(|(_, rest)| rest.split_once('\n'))
            {
                return rest.to_owned();
            }
            assert!(
                running && Instant::now() < deadline,
                "{:?} never printed {marker:?}",
                self.command
            );
            thread::sleep(Duration::from_millis(5));
        }
    }

    /// Waits for an Ordino server to start, and returns its address.
    pub fn address(&mut self) -> String {
        self.wait_for("is listening on ").split(',').next().unwrap().to_owned()
    }

    /// Restarts an Ordino server with a memory cap. An allocation fails if the server's heap and stacks would
    /// exceed this many MiB.
    pub fn restart_with_memory_cap(&mut self, mebibytes: u64) {
        // Without this setting, the allocator makes 1 GiB writable at once. The cap would count the whole GiB,
        // and yet would not stop any allocation inside it.
        self.command.env("MIMALLOC_ARENA_EAGER_COMMIT", "0");
        self.restart();
        let limit = Rlimit { current: Some(mebibytes << 20), maximum: Some(mebibytes << 20) };
        prlimit(Some(Pid::from_child(&self.child)), Resource::Data, limit).unwrap();
        self.address();
        let counted = self.capped_memory();
        assert!(counted < mebibytes as f64 / 2.0, "it starts with {counted} MiB of its cap used");
    }

    /// The memory that counts towards a cap, in MiB.
    pub fn capped_memory(&self) -> f64 {
        self.mebibytes("VmData:").unwrap()
    }

    /// The process's current and peak resident memory, in MiB.
    pub fn memory(&mut self) -> (f64, f64) {
        assert_eq!(self.child.try_wait().unwrap(), None, "{:?} has exited", self.command);
        (self.mebibytes("VmRSS:").unwrap(), self.mebibytes("VmHWM:").unwrap())
    }

    /// Waits for the process to exit successfully. Returns the last reading of its peak resident
    /// memory, in MiB.
    pub fn wait_for_peak_memory(&mut self) -> f64 {
        let (deadline, mut peak) = (Instant::now() + 10 * WAIT_LIMIT, 0.0);
        while self.is_running() {
            assert!(Instant::now() < deadline, "{:?} does not exit", self.command);
            peak = self.mebibytes("VmHWM:").unwrap_or(peak);
            thread::sleep(Duration::from_millis(2));
        }
        assert!(self.wait().success());
        peak
    }

    fn mebibytes(&self, field: &str) -> Option<f64> {
        let status = fs::read_to_string(format!("/proc/{}/status", self.id())).ok()?;
        Some(status.split_once(field)?.1.split_whitespace().next()?.parse::<f64>().ok()? / 1024.0)
    }

    /// The processor time that the process and its children have used so far, in seconds.
    pub fn processor_time(&self) -> f64 {
        processor_time(self.id())
            + self.children().into_iter().map(|pid| processor_time(pid as u32)).sum::<f64>()
    }

    pub fn is_running(&mut self) -> bool {
        self.child.try_wait().unwrap().is_none()
    }

    pub fn wait(&mut self) -> ExitStatus {
        let deadline = Instant::now() + WAIT_LIMIT;
        while self.is_running() {
            assert!(Instant::now() < deadline, "{:?} does not exit", self.command);
            thread::sleep(Duration::from_millis(5));
        }
        self.child.wait().unwrap()
    }

    /// Kills the process and its children with SIGKILL.
    pub fn kill(&mut self) {
        self.signal(Signal::STOP);
        let children = self.signal_children(Signal::KILL);
        self.signal(Signal::KILL);
        self.child.wait().unwrap();
        // Postgres cannot start again while one of the old children still holds its shared memory.
        let is_alive = |pid: &i32| {
            fs::read(format!("/proc/{pid}/statm")).is_ok_and(|sizes| !sizes.starts_with(b"0 "))
        };
        while children.iter().any(is_alive) {
            thread::sleep(Duration::from_millis(1));
        }
    }

    /// Sends SIGTERM, and waits for the process to exit.
    pub fn terminate(&mut self) -> ExitStatus {
        self.signal(Signal::TERM);
        self.wait()
    }

    /// Sends SIGSTOP to the process and its children.
    pub fn pause(&mut self) {
        self.signal(Signal::STOP);
        self.signal_children(Signal::STOP);
        // The signal takes a moment to stop the process.
        wait_until("the process has stopped", || !self.is_running() || self.is_paused());
    }

    pub fn is_paused(&self) -> bool {
        let status = fs::read_to_string(format!("/proc/{}/status", self.id()));
        status.is_ok_and(|status| status.contains("\nState:\tT"))
    }

    /// Sends SIGCONT to the process and its children.
    pub fn resume(&mut self) {
        self.signal_children(Signal::CONT);
        self.signal(Signal::CONT);
    }

    fn signal_children(&mut self, signal: Signal) -> Vec<i32> {
        if !self.is_running() {
            return Vec::new();
        }
        let mut children = self.children();
        children.retain(|&pid| kill_process(Pid::from_raw(pid).unwrap(), signal).is_ok());
        children
    }

    fn children(&self) -> Vec<i32> {
        let parent = format!("\nPPid:\t{}\n", self.id());
        let is_child = |pid: &i32| {
            fs::read_to_string(format!("/proc/{pid}/status")).is_ok_and(|s| s.contains(&parent))
        };
        let pids = fs::read_dir("/proc").into_iter().flatten().flatten();
        pids.filter_map(|entry| entry.file_name().to_str()?.parse().ok()).filter(is_child).collect()
    }

    pub fn signal(&mut self, signal: Signal) {
        // Once the child has been reaped, its id may belong to another process.
        if self.is_running() {
            kill_process(Pid::from_child(&self.child), signal).unwrap();
        }
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.kill();
        if thread::panicking() {
            let output = self.output();
            let last: Vec<_> = output.lines().rev().take(30).collect();
            eprintln!("--- {:?}", self.command);
            last.iter().rev().for_each(|line| eprintln!("{line}"));
        }
    }
}

/// The processor time that a process and its reaped children have used, in seconds.
pub fn processor_time(pid: u32) -> f64 {
    const TICKS_A_SECOND: f64 = 100.0;
    let stat = fs::read_to_string(format!("/proc/{pid}/stat")).unwrap_or_default();
    let fields = stat.rsplit(')').next().unwrap().split_whitespace();
    fields.skip(11).take(4).map(|ticks| ticks.parse::<f64>().unwrap()).sum::<f64>() / TICKS_A_SECOND
}

fn launch(command: &mut Command) -> (Child, NamedTempFile) {
    let output = NamedTempFile::new().unwrap();
    let file = || output.as_file().try_clone().unwrap();
    let child = command.stdin(Stdio::null()).stdout(file()).stderr(file()).spawn();
    (
        child.unwrap_or_else(|error| {
            panic!("cannot run {command:?}: {error}; scripts/test installs it")
        }),
        output,
    )
}

/// Returns a free port of 127.0.0.1. The next port is free too. Both are below the range that the system uses
/// for outgoing connections, so they stay free while a server restarts.
pub fn free_port() -> u16 {
    static GIVEN: Mutex<BTreeSet<u16>> = Mutex::new(BTreeSet::new());
    // The socket must not listen. A child that another thread is starting holds a copy of it for a moment, and a
    // listening copy would keep the server from its port.
    let is_free = |port| {
        let socket = TcpSocket::new_v4().unwrap();
        socket.set_reuseaddr(true).unwrap();
        socket.bind(([127, 0, 0, 1], port).into()).is_ok()
    };
    let mut ports = std::iter::repeat_with(|| 2 * rand::random_range(5_000..16_000u16));
    ports
        .find(|&port| GIVEN.lock().unwrap().insert(port) && is_free(port) && is_free(port + 1))
        .unwrap()
}
