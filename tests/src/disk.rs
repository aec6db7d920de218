//! A small disk that a test can fill.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::PathBuf;
use std::process::Command;

use tempfile::TempDir;

use crate::Process;

/// A `tmpfs` in its own mount namespace. It needs no privileges, and leaves no mount behind.
pub struct SmallDisk {
    /// This process keeps the namespace alive. Other processes reach the disk through the
    /// holder's entry in `/proc`.
    holder: Process,
    mount_point: TempDir,
}

impl SmallDisk {
    pub fn new(mebibytes: u32) -> Self {
        let mount_point = TempDir::new().unwrap();
        let script = format!(
            r#"mount -t tmpfs -o size={mebibytes}m tmpfs "$0" && echo mounted && exec sleep 7200"#
        );
        let mut command = Command::new("unshare");
        command
            .args(["--user", "--map-root-user", "--mount", "sh", "-c", &script])
            .arg(mount_point.path());
        let mut holder = Process::spawn(command);
        holder.wait_for("mounted");
        Self { holder, mount_point }
    }

    pub fn path(&self, name: &str) -> PathBuf {
        format!("/proc/{}/root{}/{name}", self.holder.id(), self.mount_point.path().display())
            .into()
    }

    /// Takes all the space that is free, as another program might.
    pub fn fill(&self) {
        let mut ballast =
            File::options().create(true).append(true).open(self.path("ballast")).unwrap();
        let megabyte = vec![1; 1 << 20];
        let error = std::iter::repeat_with(|| ballast.write_all(&megabyte)).find_map(Result::err);
        assert_eq!(error.unwrap().kind(), io::ErrorKind::StorageFull);
    }

    /// Frees the space that [`fill`](Self::fill) took.
    pub fn free(&self) {
        fs::remove_file(self.path("ballast")).unwrap();
    }
}
