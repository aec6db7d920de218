//! Gathers what a connection writes in one turn, so that one system call sends it all.
//!
//! The `h2` crate flushes after every message of 256 bytes or more. A change that concerns a thousand watchers would
//! then take a thousand system calls. So a flush that follows a write only wakes the connection's task again. In
//! that next turn the task flushes with nothing new to write, and the bytes are sent.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::{Buf, BytesMut};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

/// The most bytes that are held back.
const GATHERED_BYTES: usize = 32 << 10;
/// A write of this many bytes is worth a system call of its own.
const LARGE_BYTES: usize = 8 << 10;

pub(super) struct Gathering<S> {
    stream: S,
    unsent: BytesMut,
    has_written_since_flush: bool,
}

impl<S: AsyncWrite + Unpin> Gathering<S> {
    pub(super) fn new(stream: S) -> Self {
        Self { stream, unsent: BytesMut::new(), has_written_since_flush: false }
    }

    fn poll_send(&mut self, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        while !self.unsent.is_empty() {
            match ready!(Pin::new(&mut self.stream).poll_write(context, &self.unsent))? {
                0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                sent => self.unsent.advance(sent),
            }
        }
        // An idle connection keeps no buffer.
        self.unsent = BytesMut::new();
        Poll::Ready(Ok(()))
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for Gathering<S> {
    fn poll_write(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(context, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        parts: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let (this, length) = (self.get_mut(), parts.iter().map(|part| part.len()).sum());
        if length >= LARGE_BYTES || this.unsent.len() + length > GATHERED_BYTES {
            ready!(this.poll_send(context))?;
        }
        if length >= LARGE_BYTES {
            return Pin::new(&mut this.stream).poll_write_vectored(context, parts);
        }
        parts.iter().for_each(|part| this.unsent.extend_from_slice(part));
        this.has_written_since_flush = true;
        Poll::Ready(Ok(length))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        if std::mem::take(&mut self.has_written_since_flush) {
            context.waker().wake_by_ref();
            return Poll::Ready(Ok(()));
        }
        ready!(self.poll_send(context))?;
        Pin::new(&mut self.stream).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        ready!(self.poll_send(context))?;
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}

impl<S: AsyncRead + Unpin> AsyncRead for Gathering<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_read(context, buffer)
    }
}
