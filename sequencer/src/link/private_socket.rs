//! The Unix sockets through which proxies reach the `zeromq` crate, and which nobody else can reach.
//!
//! Programs that clean up old temporary files could delete the socket of a long-running sequencer. So on
//! Linux the sequencer holds each socket's inode open, deletes the file at once, and connects through
//! `/proc/self/fd`.

use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use tempfile::TempDir;

/// A place for one socket to be bound, in a directory that only this user can enter.
pub(super) struct SocketFile(TempDir);

/// A handle for connecting to a bound socket.
pub(super) enum PrivateSocket {
    Inode(OwnedFd),
    File(SocketFile),
}

impl SocketFile {
    pub(super) fn new() -> io::Result<Self> {
        // A cleaner may have removed the temporary directory itself.
        let _ = std::fs::create_dir_all(std::env::temp_dir());
        let owner_only = std::fs::Permissions::from_mode(0o700);
        tempfile::Builder::new().prefix("ordino-").permissions(owner_only).tempdir().map(Self)
    }

    fn path(&self) -> PathBuf {
        self.0.path().join("s")
    }

    /// The path as `zeromq` takes it.
    pub(super) fn endpoint(&self) -> String {
        format!("ipc://{}", self.path().display())
    }

    /// Call this once the socket is bound.
    pub(super) fn keep(self) -> PrivateSocket {
        match hold(&self.path()) {
            Ok(inode) if can_connect_to_deleted_sockets().is_ok() => PrivateSocket::Inode(inode),
            _ => PrivateSocket::File(self),
        }
    }
}

impl PrivateSocket {
    pub(super) fn path(&self) -> PathBuf {
        match self {
            Self::Inode(inode) => format!("/proc/self/fd/{}", inode.as_raw_fd()).into(),
            Self::File(file) => file.path(),
        }
    }
}

#[cfg(target_os = "linux")]
fn hold(path: &Path) -> io::Result<OwnedFd> {
    use rustix::fs::{Mode, OFlags, open};
    Ok(open(path, OFlags::PATH | OFlags::CLOEXEC, Mode::empty())?)
}

#[cfg(not(target_os = "linux"))]
fn hold(_: &Path) -> io::Result<OwnedFd> {
    Err(io::ErrorKind::Unsupported.into())
}

/// Tests connecting through `/proc/self/fd`, on a throwaway socket. `/proc` may be missing, or a sandbox
/// may forbid this.
fn can_connect_to_deleted_sockets() -> io::Result<()> {
    let file = SocketFile::new()?;
    let _listener = std::os::unix::net::UnixListener::bind(file.path())?;
    let socket = PrivateSocket::Inode(hold(&file.path())?);
    drop(file);
    std::os::unix::net::UnixStream::connect(socket.path()).map(drop)
}
