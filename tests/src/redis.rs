//! A Redis server.

use std::process::Command;

use tempfile::TempDir;

use crate::{Process, free_port};

const READY: &str = "Ready to accept connections";

/// A server of its own, which syncs every write.
pub struct Redis {
    pub process: Process,
    pub port: u16,
    pub directory: TempDir,
}

impl Redis {
    pub fn start() -> Self {
        Self::start_with(&[])
    }

    /// `arguments` come last, and so override.
    pub fn start_with(arguments: &[&str]) -> Self {
        let (port, directory) = (free_port(), TempDir::new().unwrap());
        let mut command = Command::new("redis-server");
        command.args(["--bind", "127.0.0.1", "--port", &port.to_string(), "--save", ""]);
        command
            .args(["--appendonly", "yes", "--appendfsync", "always", "--dir"])
            .arg(directory.path());
        command.args(arguments);
        let mut process = Process::spawn(command);
        process.wait_for(READY);
        Self { process, port, directory }
    }

    pub fn url(&self) -> String {
        format!("redis://127.0.0.1:{}", self.port)
    }

    pub fn restart(&mut self) {
        self.process.restart();
        self.process.wait_for(READY);
    }
}
