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

use super::{link::Link, pool::Lease};
use crate::{
    Received,
    http1::{Framing, Step},
};

pub enum Source {
    Received(Received),
    /// It is read from the lease's link.
    Wire(Framing),
}

impl From<Incoming> for Source {
    fn from(body: Incoming) -> Self {
        Self::Received(Received::Streamed(body))
    }
}

impl Source {
    fn left(&self) -> SizeHint {
        match self {
            Self::Received(body) => body.size_hint(),
            Self::Wire(Framing::Length(left)) => SizeHint::with_exact(*left),
            Self::Wire(_) => SizeHint::default(),
        }
    }

    fn has_ended(&self) -> bool {
        match self {
            Self::Received(body) => body.is_end_stream(),
            Self::Wire(framing) => *framing == Framing::Length(0),
        }
    }

    fn poll_frame(&mut self, lease: &mut Lease, cx: &mut Context<'_>) -> Poll<Option<io::Result<Frame<Bytes>>>> {
        let framing = match self {
            Self::Received(body) => return Pin::new(body).poll_frame(cx).map_err(io::Error::other),
            Self::Wire(Framing::Length(0)) => return Poll::Ready(None),
            Self::Wire(framing) => framing,
        };
        let wire = lease.link().and_then(Link::wire).ok_or(io::Error::from(io::ErrorKind::NotConnected))?;
        loop {
            match framing.next(&mut wire.unread)? {
                Step::Frame(frame) => return Poll::Ready(Some(Ok(frame))),
                Step::End => return Poll::Ready(None),
                Step::NeedsMore if ready!(wire.poll_more(cx))? => {}
                Step::NeedsMore if *framing == Framing::UntilClose => *framing = Framing::Length(0),
                Step::NeedsMore => return Poll::Ready(Some(Err(io::ErrorKind::UnexpectedEof.into()))),
            }
        }
    }
}

pub struct Download {
    body: Source,
    lease: Lease,
    /// None for a live stream.
    longest_silence: Option<Duration>,
    timer: Option<Pin<Box<Sleep>>>,
    /// When the present wait for the origin began.
    waiting_since: Option<Instant>,
}

impl Download {
    pub(super) fn new(body: Source, mut lease: Lease, longest_silence: Option<Duration>) -> Self {
        if body.has_ended() || matches!(body, Source::Received(Received::Whole(_))) {
            lease.end();
        } else if longest_silence.is_none() {
            lease.free_slot();
        } else {
            lease.limit_turn();
        }
        Self { body, lease, longest_silence, timer: None, waiting_since: None }
    }

    fn poll_silence(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        let Some(limit) = self.longest_silence else { return Poll::Pending };
        let deadline = *self.waiting_since.get_or_insert_with(Instant::now) + limit;
        let timer = self.timer.get_or_insert_with(|| Box::pin(sleep_until(deadline)));
        if timer.deadline() != deadline {
            timer.as_mut().reset(deadline);
        }
        timer.as_mut().poll(cx)
    }
}

impl Body for Download {
    type Data = Bytes;
    type Error = io::Error;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<io::Result<Frame<Bytes>>>> {
        let Self { body, lease, .. } = &mut *self;
        let Poll::Ready(frame) = body.poll_frame(lease, cx) else {
            ready!(self.poll_silence(cx));
            return Poll::Ready(Some(Err(io::Error::new(io::ErrorKind::TimedOut, "the origin fell silent"))));
        };
        self.waiting_since = None;
        match &frame {
            Some(Ok(frame)) if frame.is_data() && !self.body.has_ended() => {}
            Some(Ok(_)) | None => self.lease.end(),
            Some(Err(_)) => self.lease = Lease::default(),
        }
        Poll::Ready(frame)
    }

    fn is_end_stream(&self) -> bool {
        self.body.has_ended()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.left()
    }
}
