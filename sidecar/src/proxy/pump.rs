//! Moves a shareable body from the origin to those who wait for it, and from there into the cache.

use std::{
    io,
    pin::pin,
    sync::Arc,
    time::{Duration, Instant},
};

use bytes::Bytes;
use http::HeaderMap;
use http_body::{Body as _, Frame};
use http_body_util::BodyExt;

use super::fill::Fill;
use crate::{
    outcome::Reason,
    store::{
        budget::Charge,
        entry::{Entry, Meta, Payload},
        flights::{Content, Shared},
        spool::Spool,
    },
    tiers::disk::Sink,
    upstream::{Download, Failure},
};

/// Most bodies are here by then, and their clients get what a hit would: a length, an ETag, their range.
const BEFORE_STREAMING: Duration = Duration::from_millis(5);
/// A body of unknown length that is still trickling in by then is taken for a feed.
const LONGEST_TRICKLE: Duration = Duration::from_secs(30);

/// Where the body is being kept.
pub enum Keeping {
    /// The charge covers the spool's buffer.
    Memory(Charge),
    Disk(Box<Sink>),
    Nowhere,
}

pub struct Pump {
    fill: Fill,
    meta: Arc<Meta>,
    headers: HeaderMap,
    spool: Arc<Spool>,
    keeping: Keeping,
    length: u64,
    capacity: u64,
    started: Instant,
    announced: bool,
}

impl Pump {
    pub fn new(fill: Fill, meta: Arc<Meta>, headers: HeaderMap, keeping: Keeping, length: Option<u64>) -> Self {
        let capacity = length.filter(|_| matches!(keeping, Keeping::Memory(_))).unwrap_or(0);
        let spool = Arc::new(Spool::default());
        spool.reserve(capacity as usize);
        Self { fill, meta, headers, spool, keeping, length: 0, capacity, started: Instant::now(), announced: false }
    }

    pub async fn run(mut self, mut body: Download) {
        let has_length = body.size_hint().exact().is_some();
        if !matches!(self.keeping, Keeping::Memory(_)) {
            self.start_streaming().await;
        }
        let mut impatience = pin!(tokio::time::sleep(BEFORE_STREAMING));
        loop {
            let frame = tokio::select! {
                biased;
                frame = body.frame() => frame,
                () = &mut impatience, if !self.announced => {
                    self.announce();
                    continue;
                }
            };
            let (data, is_last) = match frame.transpose().map(|frame| frame.map(Frame::into_data)) {
                Ok(None) => (Bytes::new(), true),
                Ok(Some(Ok(data))) => (data, body.is_end_stream()),
                // Entries have no place for trailers.
                Ok(Some(Err(trailers))) => {
                    self.stop_keeping(Reason::Stream);
                    return self.spool.finish(trailers.into_trailers().ok());
                }
                Err(error) if error.kind() == io::ErrorKind::TimedOut => return self.fill.fail(Failure::Timeout),
                Err(error) => return self.fill.fail(Failure::Broken(error.to_string().into())),
            };
            if !has_length && matches!(self.keeping, Keeping::Memory(_)) && self.started.elapsed() > LONGEST_TRICKLE {
                self.stop_keeping(Reason::Stream);
            }
            self.keep(&data).await;
            if is_last {
                return self.complete(&data).await;
            }
            self.spool.push(&data);
            let has_readers = matches!(self.keeping, Keeping::Memory(_)) || self.spool.drain().await;
            if !has_readers && matches!(self.keeping, Keeping::Nowhere) {
                return;
            }
        }
    }

    /// Lets clients start on the body before it is all here.
    fn announce(&mut self) {
        if !std::mem::replace(&mut self.announced, true) {
            let (meta, headers, spool) = (self.meta.clone(), self.headers.clone(), self.spool.clone());
            let stored = !matches!(self.keeping, Keeping::Nowhere) && self.fill.is_worth_storing(&meta);
            self.fill.share(Shared {
                content: Content::Arriving { meta, headers, spool },
                revalidated: false,
                stored,
                found_in: None,
            });
        }
    }

    /// The start of the body is about to go from memory, so those who wait get a moment to take their places.
    async fn start_streaming(&mut self) {
        self.announce();
        tokio::time::sleep(BEFORE_STREAMING).await;
    }

    /// Finds room for more of the body: within the memory budget, else on disk, else nowhere.
    async fn keep(&mut self, data: &[u8]) {
        self.length += data.len() as u64;
        if let Keeping::Memory(charge) = &mut self.keeping
            && self.length > self.capacity
        {
            let memory = &self.fill.sidecar.memory;
            let largest = memory.limits().max_object_size;
            self.capacity = (self.capacity * 2).min(largest).max(self.length);
            if self.length <= largest && memory.grow(charge, self.capacity) {
                return self.spool.reserve(self.capacity as usize);
            }
            match self.move_to_disk().await {
                Some(sink) => self.leave_memory(Keeping::Disk(sink)),
                None => self.stop_keeping(if self.length > largest { Reason::TooLarge } else { Reason::OverBudget }),
            }
            self.start_streaming().await;
        }
        if let Keeping::Disk(sink) = &mut self.keeping
            && sink.write(data).await.is_none()
        {
            self.stop_keeping(Reason::TooLarge);
        }
    }

    async fn move_to_disk(&mut self) -> Option<Box<Sink>> {
        let (mut sink, mut offset) = (self.fill.disk_sink(&self.meta, None)?, 0);
        loop {
            let piece = self.spool.copy_from(offset);
            if piece.is_empty() {
                return Some(sink);
            }
            sink.write(&piece).await?;
            offset += piece.len();
        }
    }

    fn leave_memory(&mut self, next: Keeping) {
        if let Keeping::Memory(charge) = std::mem::replace(&mut self.keeping, next) {
            self.spool.hold(charge);
        }
    }

    fn stop_keeping(&mut self, reason: Reason) {
        self.leave_memory(Keeping::Nowhere);
        self.announce();
        self.fill.give_up(reason);
    }

    /// The entry is stored before any client has the last bytes.
    async fn complete(&mut self, last: &[u8]) {
        let (meta, headers) = (self.meta.clone(), std::mem::take(&mut self.headers));
        match std::mem::replace(&mut self.keeping, Keeping::Nowhere) {
            Keeping::Memory(charge) => {
                let mut whole = None;
                self.spool.complete(last, |body| {
                    let body = charge.attach(body);
                    let entry = Arc::new(Entry::new(meta, headers, Payload::Memory(body.clone()), || {
                        Entry::tag_for(blake3::hash(&body))
                    }));
                    let stored = self.fill.store(&entry);
                    whole = Some(Shared { content: Content::Whole(entry), revalidated: false, stored, found_in: None });
                    body
                });
                return whole.into_iter().for_each(|shared| self.fill.share(shared));
            }
            Keeping::Disk(sink) => {
                // Boxed, or its hasher would double the size of every fill's task.
                if let Some((body, digest)) = Box::pin(sink.finish()).await {
                    self.fill.store(&Arc::new(Entry::new(meta, headers, Payload::Disk(Arc::new(body)), || {
                        Entry::tag_for(digest)
                    })));
                    self.fill.sidecar.tiers.disk.flush().await;
                }
            }
            Keeping::Nowhere => {}
        }
        self.spool.push(last);
        self.spool.finish(None);
    }
}

impl Drop for Pump {
    fn drop(&mut self) {
        self.leave_memory(Keeping::Nowhere);
        self.spool.abandon();
    }
}
