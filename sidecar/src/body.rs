use std::{
    io,
    pin::Pin,
    task::{Context, Poll},
};

use bytes::Bytes;
use futures::{StreamExt, stream::BoxStream};
use http_body::{Frame, SizeHint};

use crate::{server::stall::Watched, store::spool::Reader, tiers::disk, upstream::Download};

/// The body of a response to a client.
pub struct Body(Kind);

enum Kind {
    Whole(Bytes),
    Filling(Box<Reader>),
    OnDisk(Box<disk::Reader>),
    Watched(Watched),
    Pieces(BoxStream<'static, Bytes>),
    Passing(Box<Download>),
}

impl Default for Body {
    fn default() -> Self {
        Bytes::new().into()
    }
}

impl From<Bytes> for Body {
    fn from(bytes: Bytes) -> Self {
        Self(Kind::Whole(bytes))
    }
}

impl From<Reader> for Body {
    fn from(reader: Reader) -> Self {
        Self(Kind::Filling(Box::new(reader)))
    }
}

impl From<disk::Reader> for Body {
    fn from(reader: disk::Reader) -> Self {
        Self(Kind::OnDisk(Box::new(reader)))
    }
}

impl From<Watched> for Body {
    fn from(watched: Watched) -> Self {
        Self(Kind::Watched(watched))
    }
}

impl From<Download> for Body {
    fn from(download: Download) -> Self {
        Self(Kind::Passing(Box::new(download)))
    }
}

impl Body {
    pub(crate) fn of_pieces(pieces: BoxStream<'static, Bytes>) -> Self {
        Self(Kind::Pieces(pieces))
    }

    /// Whether a client that stops reading it would keep more than a little of the cache from being freed.
    pub(crate) fn holds_much(&self) -> bool {
        match &self.0 {
            Kind::Whole(bytes) => bytes.len() > 32 * 1024,
            Kind::Filling(_) | Kind::OnDisk(_) => true,
            Kind::Watched(_) | Kind::Pieces(_) | Kind::Passing(_) => false,
        }
    }

    /// The bytes from `start` up to `end`, which lie within it. A body that only passes through stays whole.
    pub(crate) fn part(self, start: u64, end: u64) -> Self {
        match self.0 {
            Kind::Whole(bytes) => bytes.slice(start as usize..end as usize).into(),
            Kind::Filling(reader) => reader.part(start, end).into(),
            Kind::OnDisk(reader) => reader.part(start, end).into(),
            passing => Self(passing),
        }
    }
}

impl http_body::Body for Body {
    type Data = Bytes;
    type Error = io::Error;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<io::Result<Frame<Bytes>>>> {
        match &mut self.0 {
            Kind::Whole(bytes) => Poll::Ready((!bytes.is_empty()).then(|| Ok(Frame::data(std::mem::take(bytes))))),
            Kind::Filling(reader) => reader.poll_frame(cx),
            Kind::OnDisk(reader) => reader.poll_frame(cx),
            Kind::Watched(watched) => watched.poll_frame(cx),
            Kind::Pieces(pieces) => pieces.poll_next_unpin(cx).map(|piece| piece.map(|piece| Ok(Frame::data(piece)))),
            Kind::Passing(download) => Pin::new(&mut **download).poll_frame(cx),
        }
    }

    fn is_end_stream(&self) -> bool {
        match &self.0 {
            Kind::Whole(bytes) => bytes.is_empty(),
            Kind::Filling(_) | Kind::OnDisk(_) | Kind::Watched(_) | Kind::Pieces(_) => false,
            Kind::Passing(download) => download.is_end_stream(),
        }
    }

    fn size_hint(&self) -> SizeHint {
        match &self.0 {
            Kind::Whole(bytes) => SizeHint::with_exact(bytes.len() as u64),
            Kind::Filling(_) | Kind::OnDisk(_) | Kind::Pieces(_) => SizeHint::default(),
            Kind::Watched(watched) => watched.size_hint(),
            Kind::Passing(download) => download.size_hint(),
        }
    }
}
