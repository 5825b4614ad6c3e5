//! A response body on its way from the origin.

use std::{
    io,
    pin::Pin,
    task::{Context, Poll, ready},
    time::Duration,
};

use bytes::Bytes;
use http_body::{Body, Frame, SizeHint};
use hyper::body::Incoming;
use tokio::time::{Instant, Sleep, sleep};

use super::pool::Lease;

/// A body up to this size fits the buffers, so no client can hold it up.
const SMALL: u64 = 32 * 1024;

pub struct Download {
    body: Incoming,
    lease: Lease,
    /// None for a live stream.
    longest_silence: Option<Duration>,
    timer: Option<Pin<Box<Sleep>>>,
    waiting: bool,
}

impl Download {
    pub(super) fn new(body: Incoming, mut lease: Lease, longest_silence: Option<Duration>) -> Self {
        if body.is_end_stream() {
            lease.end();
        } else if longest_silence.is_none() {
            lease.free_slot();
        } else if body.size_hint().exact().is_none_or(|length| length > SMALL) {
            lease.limit_turn();
        }
        Self { body, lease, longest_silence, timer: None, waiting: false }
    }

    fn poll_silence(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        let Some(limit) = self.longest_silence else { return Poll::Pending };
        match &mut self.timer {
            Some(timer) if !self.waiting => timer.as_mut().reset(Instant::now() + limit),
            _ => {}
        }
        self.waiting = true;
        self.timer.get_or_insert_with(|| Box::pin(sleep(limit))).as_mut().poll(cx)
    }
}

impl Body for Download {
    type Data = Bytes;
    type Error = io::Error;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<io::Result<Frame<Bytes>>>> {
        let Poll::Ready(frame) = Pin::new(&mut self.body).poll_frame(cx) else {
            ready!(self.poll_silence(cx));
            return Poll::Ready(Some(Err(io::Error::new(io::ErrorKind::TimedOut, "the origin fell silent"))));
        };
        self.waiting = false;
        match &frame {
            Some(Ok(frame)) if frame.is_data() && !self.body.is_end_stream() => {}
            Some(Ok(_)) | None => self.lease.end(),
            Some(Err(_)) => self.lease = Lease::default(),
        }
        Poll::Ready(frame.map(|frame| frame.map_err(io::Error::other)))
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}
