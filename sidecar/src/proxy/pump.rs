//! Moves a shareable body from the origin to those who wait for it, and from there into the cache.

use std::{io, pin::pin, sync::Arc, time::Duration};

use bytes::Bytes;
use http::HeaderMap;
use http_body::{Body as _, Frame};
use http_body_util::BodyExt;

use super::fill::Fill;
use crate::{
    outcome::Reason,
    store::{
        budget::Charge,
        entry::{Entry, Meta},
        flights::{Content, Shared},
        spool::Spool,
    },
    upstream::{Download, Failure},
};

/// Most bodies are here by then, and their clients get what a hit would: a length, an ETag, their range.
const BEFORE_STREAMING: Duration = Duration::from_millis(5);

pub struct Pump {
    fill: Fill,
    meta: Arc<Meta>,
    headers: HeaderMap,
    spool: Arc<Spool>,
    /// None once the body is no longer kept.
    charge: Option<Charge>,
    length: u64,
    capacity: u64,
    announced: bool,
}

impl Pump {
    /// `charge` covers the length, where that is known.
    pub fn new(fill: Fill, meta: Arc<Meta>, headers: HeaderMap, charge: Charge, length: Option<u64>) -> Self {
        let (spool, capacity) = (Arc::new(Spool::default()), length.unwrap_or(0));
        spool.reserve(capacity as usize);
        Self { fill, meta, headers, spool, charge: Some(charge), length: 0, capacity, announced: false }
    }

    pub async fn run(mut self, mut body: Download) {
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
            let data = match frame.transpose().map(|frame| frame.map(Frame::into_data)) {
                Ok(None) => Bytes::new(),
                Ok(Some(Ok(data))) if !body.is_end_stream() => {
                    self.make_room(data.len());
                    self.spool.push(&data);
                    if self.charge.is_none() && !self.spool.drain().await {
                        return;
                    }
                    continue;
                }
                Ok(Some(Ok(last))) => last,
                // Entries have no place for trailers.
                Ok(Some(Err(trailers))) => {
                    self.announce();
                    self.fill.give_up(Reason::Stream);
                    return self.spool.finish(trailers.into_trailers().ok());
                }
                Err(error) if error.kind() == io::ErrorKind::TimedOut => return self.fill.fail(Failure::Timeout),
                Err(error) => return self.fill.fail(Failure::Broken(error.to_string().into())),
            };
            self.make_room(data.len());
            return self.complete(&data);
        }
    }

    /// Lets clients start on the body before it is all here.
    fn announce(&mut self) {
        if !std::mem::replace(&mut self.announced, true) {
            let (meta, headers, spool) = (self.meta.clone(), self.headers.clone(), self.spool.clone());
            let stored = self.charge.is_some() && self.fill.is_worth_storing(&meta);
            self.fill.share(Shared { content: Content::Arriving { meta, headers, spool }, revalidated: false, stored });
        }
    }

    /// Grows the buffer within the budget, or else stops keeping the body.
    fn make_room(&mut self, more: usize) {
        self.length += more as u64;
        let Some(charge) = self.charge.as_mut().filter(|_| self.length > self.capacity) else { return };
        let memory = &self.fill.sidecar.memory;
        let largest = memory.limits().max_object_size;
        self.capacity = (self.capacity * 2).min(largest).max(self.length);
        if self.length <= largest && memory.grow(charge, self.capacity) {
            return self.spool.reserve(self.capacity as usize);
        }
        self.spool.hold(self.charge.take());
        self.announce();
        self.fill.give_up(if self.length > largest { Reason::TooLarge } else { Reason::OverBudget });
    }

    fn complete(&mut self, last: &[u8]) {
        let Some(charge) = self.charge.take() else {
            self.spool.push(last);
            return self.spool.finish(None);
        };
        let mut whole = None;
        self.spool.complete(last, |body| {
            let entry = Arc::new(Entry::new(self.meta.clone(), std::mem::take(&mut self.headers), charge.attach(body)));
            let (stored, body) = (self.fill.store(&entry), entry.body.clone());
            whole = Some(Shared { content: Content::Whole(entry), revalidated: false, stored });
            body
        });
        whole.into_iter().for_each(|shared| self.fill.share(shared));
    }
}

impl Drop for Pump {
    fn drop(&mut self) {
        self.spool.hold(self.charge.take());
        self.spool.abandon();
    }
}
