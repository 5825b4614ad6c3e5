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
use tokio::time::{Instant, Sleep, sleep_until};

use super::pool::{LONGEST_TURN, Lease};

/// A body up to this size fits the buffers, so no HTTP/1 client can hold it up, and it needs no timer task.
const SMALL: u64 = 32 * 1024;

pub struct Download {
    body: Incoming,
    lease: Lease,
    /// None for a live stream.
    longest_silence: Option<Duration>,
    timer: Option<Pin<Box<Sleep>>>,
    began: Instant,
    /// When the present wait for the origin began.
    waiting_since: Option<Instant>,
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
        Self { body, lease, longest_silence, timer: None, began: Instant::now(), waiting_since: None }
    }

    fn poll_silence(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        let Some(limit) = self.longest_silence else { return Poll::Pending };
        let end_of_silence = *self.waiting_since.get_or_insert_with(Instant::now) + limit;
        let end_of_turn = Some(self.began + LONGEST_TURN).filter(|end| self.lease.has_slot() && *end < end_of_silence);
        for deadline in end_of_turn.into_iter().chain([end_of_silence]) {
            let timer = self.timer.get_or_insert_with(|| Box::pin(sleep_until(deadline)));
            if timer.deadline() != deadline {
                timer.as_mut().reset(deadline);
            }
            ready!(timer.as_mut().poll(cx));
            self.lease.free_slot();
        }
        Poll::Ready(())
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
        self.waiting_since = None;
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
