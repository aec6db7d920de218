//! Gathers what a connection writes in one turn, so that one system call sends it all.
//!
//! The `h2` crate flushes after every message of 256 bytes or more. A change that concerns a thousand watchers would
//! then take a thousand system calls. So a flush that follows a write only wakes the connection's task again. In
//! that next turn the task flushes with nothing new to write, and the bytes are sent.
//!
//! Only HTTP/2 is treated so. With HTTP/1.1, `hyper` starts its idle timer once a flush has succeeded.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::{Duration, Instant};

use bytes::{Buf, BytesMut};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

/// The most bytes that are held back.
const GATHERED_BYTES: usize = 32 << 10;
/// A write of this many bytes is worth a system call of its own.
const LARGE_BYTES: usize = 8 << 10;
/// A flush is not put off once bytes have been held for this long.
const LONGEST_HOLD: Duration = Duration::from_millis(1);

pub(super) struct Gathering<S> {
    stream: S,
    unsent: BytesMut,
    held_since: Option<Instant>,
    has_written_since_flush: bool,
    /// `None` until the client's first bytes have come.
    is_http2: Option<bool>,
}

impl<S: AsyncWrite + Unpin> Gathering<S> {
    pub(super) fn new(stream: S) -> Self {
        let (unsent, held_since, has_written_since_flush, is_http2) = Default::default();
        Self { stream, unsent, held_since, has_written_since_flush, is_http2 }
    }

    fn poll_send(&mut self, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        while !self.unsent.is_empty() {
            match ready!(Pin::new(&mut self.stream).poll_write(context, &self.unsent))? {
                0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                sent => self.unsent.advance(sent),
            }
        }
        // An idle connection keeps no buffer.
        (self.unsent, self.held_since) = (BytesMut::new(), None);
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
        let passes_through = length >= LARGE_BYTES || this.is_http2 != Some(true);
        if passes_through || this.unsent.len() + length > GATHERED_BYTES {
            ready!(this.poll_send(context))?;
        }
        if passes_through {
            return Pin::new(&mut this.stream).poll_write_vectored(context, parts);
        }
        parts.iter().for_each(|part| this.unsent.extend_from_slice(part));
        this.held_since.get_or_insert_with(Instant::now);
        this.has_written_since_flush = true;
        Poll::Ready(Ok(length))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        if std::mem::take(&mut self.has_written_since_flush)
            && self.held_since.is_some_and(|since| since.elapsed() < LONGEST_HOLD)
        {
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
        let start = buffer.filled().len();
        ready!(Pin::new(&mut self.stream).poll_read(context, buffer))?;
        self.is_http2.get_or_insert_with(|| buffer.filled()[start..].starts_with(b"PRI "));
        Poll::Ready(Ok(()))
    }
}

#[cfg(test)]
mod tests {
    use futures::FutureExt;
    use tokio::io::{AsyncReadExt, AsyncWriteExt, DuplexStream, duplex};

    use super::*;

    /// The server's end and the client's end of a connection on which the client has sent `opening`.
    async fn connect(opening: &[u8]) -> (Gathering<DuplexStream>, DuplexStream) {
        let (server, mut client) = duplex(1024);
        let mut server = Gathering::new(server);
        client.write_all(opening).await.unwrap();
        server.read_exact(&mut vec![0; opening.len()]).await.unwrap();
        (server, client)
    }

    fn received(client: &mut DuplexStream) -> Vec<u8> {
        let mut bytes = Vec::with_capacity(1024);
        client.read_buf(&mut bytes).now_or_never();
        bytes
    }

    #[tokio::test]
    async fn http_1_is_never_held_back() {
        let (mut server, mut client) = connect(b"GET / HTTP/1.1").await;
        server.write_all(b"answer").await.unwrap();
        assert_eq!(received(&mut client), b"answer");
    }

    #[tokio::test]
    async fn a_connection_that_never_stops_writing_still_sends() {
        let (mut server, mut client) = connect(b"PRI * HTTP/2.0").await;
        server.write_all(b"first ").await.unwrap();
        assert_eq!(received(&mut client), b"");
        tokio::time::sleep(2 * LONGEST_HOLD).await;
        server.write_all(b"second").await.unwrap();
        server.flush().await.unwrap();
        assert_eq!(received(&mut client), b"first second");
    }
}
