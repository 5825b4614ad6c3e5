//! A client's connection. It counts as open for as long as it lives, a WebSocket's included.

use std::{
    io::{self, IoSlice},
    pin::Pin,
    task::{Context, Poll, ready},
    time::Duration,
};

use bytes::Bytes;
use prometheus_client::metrics::gauge::Gauge;
use tokio::{
    io::{AsyncRead, AsyncWrite, ReadBuf},
    net::TcpStream,
    time::{Sleep, sleep},
};
use tokio_util::task::task_tracker::TaskTrackerToken;

/// A client that takes nothing for this long is dropped, with the memory that it pins.
pub const WRITE_TIMEOUT: Duration = Duration::from_secs(60);

pub struct Socket {
    stream: TcpStream,
    /// What was read before hyper took the connection over.
    unread: Bytes,
    stalled: Option<Pin<Box<Sleep>>>,
    open: Gauge,
    _drain_waits: TaskTrackerToken,
}

impl Socket {
    pub fn new(stream: TcpStream, open: Gauge, drain: TaskTrackerToken) -> Self {
        open.inc();
        Self { stream, unread: Bytes::new(), stalled: None, open, _drain_waits: drain }
    }

    pub fn with_unread(mut self, unread: Bytes) -> Self {
        self.unread = unread;
        self
    }

    fn write_slices(&mut self, cx: &mut Context<'_>, data: &[IoSlice<'_>]) -> Poll<io::Result<usize>> {
        #[cfg(target_os = "linux")]
        if let Some(write) = crate::store::sealed::DirectWrite::of(data) {
            use std::os::fd::AsFd;
            loop {
                ready!(self.stream.poll_write_ready(cx))?;
                match self.stream.try_io(tokio::io::Interest::WRITABLE, || write.send(self.stream.as_fd())) {
                    Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
                    // A sandbox may lack sendfile. If it is the connection that failed, the plain write says so.
                    Err(_) => break,
                    sent => return Poll::Ready(sent),
                }
            }
        }
        Pin::new(&mut self.stream).poll_write_vectored(cx, data)
    }

    fn limit_stall(&mut self, written: Poll<io::Result<usize>>, cx: &mut Context<'_>) -> Poll<io::Result<usize>> {
        if written.is_ready() {
            self.stalled = None;
            return written;
        }
        ready!(self.stalled.get_or_insert_with(|| Box::pin(sleep(WRITE_TIMEOUT))).as_mut().poll(cx));
        Poll::Ready(Err(io::Error::new(io::ErrorKind::TimedOut, "the client stopped reading")))
    }
}

impl Drop for Socket {
    fn drop(&mut self) {
        self.open.dec();
    }
}

impl AsyncRead for Socket {
    fn poll_read(mut self: Pin<&mut Self>, cx: &mut Context<'_>, buffer: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        if self.unread.is_empty() {
            return Pin::new(&mut self.stream).poll_read(cx, buffer);
        }
        let length = self.unread.len().min(buffer.remaining());
        buffer.put_slice(&self.unread.split_to(length));
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Socket {
    fn poll_write(mut self: Pin<&mut Self>, cx: &mut Context<'_>, data: &[u8]) -> Poll<io::Result<usize>> {
        let written = Pin::new(&mut self.stream).poll_write(cx, data);
        self.limit_stall(written, cx)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        data: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let written = self.write_slices(cx, data);
        self.limit_stall(written, cx)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}
