//! Bodies on disk. One that is too large for memory is written and read a piece at a time.

use std::{
    collections::{HashMap, HashSet},
    io,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
    task::{Context, Poll, ready},
    time::Duration,
};

use bytes::{Bytes, BytesMut};
use futures::future::BoxFuture;
use http_body::Frame;

use super::{
    Loaded, Name,
    database::{self, CHUNK_BYTES},
    store::Store,
    writer::Task,
};
use crate::store::{entry::Payload, memory::Memory};

const CHUNK: u64 = CHUNK_BYTES as u64;
/// A disk that holds a response up for longer does not get it.
const WRITE_TIMEOUT: Duration = Duration::from_secs(2);
const MAX_VERIFIED: usize = 10_000;

/// Keeps the writer from freeing a body that is in use.
#[derive(Default)]
pub struct Pins {
    held: HashMap<i64, usize>,
    /// Freed in a transaction that readers cannot see yet.
    condemned: HashSet<i64>,
    /// Large bodies that this process has written, or has read to the end.
    verified: HashSet<i64>,
}

impl Pins {
    pub fn hold(&mut self, body: i64) -> bool {
        let available = !self.condemned.contains(&body);
        if available {
            *self.held.entry(body).or_default() += 1;
        }
        available
    }

    pub fn release(&mut self, body: i64) {
        if let Some(count) = self.held.remove(&body).filter(|count| *count > 1) {
            self.held.insert(body, count - 1);
        }
    }

    /// False while it is in use.
    pub fn condemn(&mut self, body: i64) -> bool {
        let is_free = !self.held.contains_key(&body);
        if is_free {
            self.condemned.insert(body);
            self.verified.remove(&body);
        }
        is_free
    }

    pub fn committed(&mut self) {
        self.condemned.clear();
    }

    fn verify(&mut self, body: i64) {
        if self.verified.len() >= MAX_VERIFIED {
            self.verified.clear();
        }
        self.verified.insert(body);
    }
}

/// It stays on disk for as long as this lives, even if its entry is evicted.
pub struct DiskBody {
    store: Arc<Store>,
    name: Name,
    id: i64,
    pub length: u64,
    /// While it is being written, and until its entry is.
    arriving: Option<Arc<Arriving>>,
}

impl std::fmt::Debug for DiskBody {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{} bytes on disk", self.length)
    }
}

impl DiskBody {
    pub(super) fn pin(store: &Arc<Store>, name: Name, id: i64, length: u64) -> Option<Self> {
        let is_held = store.pins.lock().hold(id);
        is_held.then(|| Self { store: store.clone(), name, id, length, arriving: None })
    }

    pub(super) fn id(&self) -> i64 {
        self.id
    }

    pub(super) fn is_whole_in(&self, store: &Store) -> bool {
        std::ptr::eq(&*self.store, store) && self.arriving.as_ref().is_none_or(|arriving| !arriving.spoilt.load(SeqCst))
    }

    fn chunk(&self, number: u64) -> Option<Vec<u8>> {
        let data = self.store.query(self.name, |connection| database::chunk(connection, self.id, number as i64))?;
        (data.len() as u64 == CHUNK.min(self.length - number * CHUNK)).then_some(data)
    }

    /// Reads it all once, so that damage is a miss and not a transfer that breaks off.
    fn verify(&self) -> Option<()> {
        if !self.store.pins.lock().verified.contains(&self.id) {
            (0..self.length.div_ceil(CHUNK)).try_for_each(|number| self.chunk(number).map(drop))?;
            self.store.pins.lock().verify(self.id);
        }
        Some(())
    }

    pub fn open(self: &Arc<Self>) -> Reader {
        Reader { body: self.clone(), offset: 0, end: self.length, reading: None }
    }
}

impl Drop for DiskBody {
    fn drop(&mut self) {
        self.store.pins.lock().release(self.id);
    }
}

/// Gives a record its body: in memory if that has room for it.
pub(super) async fn complete(loaded: Loaded, body: DiskBody, memory: &Memory) -> Option<Loaded> {
    let mut charge = memory.open_charge();
    let fits = body.length <= memory.limits().max_object_size && memory.grow(&mut charge, body.length);
    let reading = body.store.clone().read(move |_| {
        if !fits {
            return body.verify().map(|()| Payload::Disk(Arc::new(body)));
        }
        let mut whole = Vec::with_capacity(body.length as usize);
        (0..body.length.div_ceil(CHUNK)).try_for_each(|number| body.chunk(number).map(|data| whole.extend(data)))?;
        Some(Payload::Memory(charge.attach(whole)))
    });
    Some(Loaded { body: reading.await?, ..loaded })
}

pub struct Reader {
    body: Arc<DiskBody>,
    offset: u64,
    end: u64,
    reading: Option<BoxFuture<'static, Option<Vec<u8>>>>,
}

impl Reader {
    pub fn part(self, offset: u64, end: u64) -> Self {
        Self { offset, end, ..self }
    }

    pub fn poll_frame(&mut self, cx: &mut Context<'_>) -> Poll<Option<io::Result<Frame<Bytes>>>> {
        if self.offset >= self.end {
            return Poll::Ready(None);
        }
        let (body, number) = (self.body.clone(), self.offset / CHUNK);
        let reading =
            self.reading.get_or_insert_with(|| Box::pin(body.store.clone().read(move |_| body.chunk(number))));
        let data = ready!(reading.as_mut().poll(cx));
        self.reading = None;
        let Some(data) = data else { return Poll::Ready(Some(Err(io::Error::other("the disk has lost the body")))) };
        let (from, to) = (self.offset % CHUNK, (self.end - number * CHUNK).min(data.len() as u64));
        self.offset += to - from;
        Poll::Ready(Some(Ok(Frame::data(Bytes::from(data).slice(from as usize..to as usize)))))
    }
}

/// A body whose pieces are on their way to the writer.
pub struct Arriving {
    body: DiskBody,
    spoilt: AtomicBool,
}

impl Arriving {
    pub(super) fn id(&self) -> i64 {
        self.body.id
    }

    /// A piece found no room.
    pub(super) fn spoil(&self) {
        self.spoilt.store(true, SeqCst);
    }
}

impl Drop for Arriving {
    fn drop(&mut self) {
        self.body.store.arriving.lock().remove(&self.body.name);
    }
}

/// Takes a large body as it comes from the origin. Dropping it leaves nothing behind.
pub struct Sink {
    arriving: Arc<Arriving>,
    buffer: BytesMut,
    written: u64,
    digest: blake3::Hasher,
}

impl Sink {
    pub(super) fn open(store: Arc<Store>, name: Name, length: Option<u64>) -> Option<Self> {
        if length.is_some_and(|length| length > store.settings().max_object_size) || !store.arriving.lock().insert(name)
        {
            return None;
        }
        let arriving =
            Arc::new(Arriving { body: DiskBody::pin(&store, name, store.new_body(), 0)?, spoilt: false.into() });
        Some(Self { arriving, buffer: BytesMut::new(), written: 0, digest: blake3::Hasher::new() })
    }

    /// None if the body will not be stored after all.
    pub async fn write(&mut self, data: &[u8]) -> Option<()> {
        self.digest.update(data);
        for piece in data.chunks(CHUNK_BYTES) {
            self.buffer.extend_from_slice(piece);
            if self.buffer.len() >= CHUNK_BYTES {
                self.send(CHUNK_BYTES).await?;
            }
        }
        Some(())
    }

    /// The body and its digest. It can be read once its entry has been written.
    pub async fn finish(mut self) -> Option<(DiskBody, blake3::Hash)> {
        if !self.buffer.is_empty() {
            self.send(self.buffer.len()).await?;
        }
        let DiskBody { store, name, id, .. } = &self.arriving.body;
        store.pins.lock().verify(*id);
        let mut body = DiskBody::pin(store, *name, *id, self.written)?;
        body.arriving = Some(self.arriving);
        Some((body, self.digest.finalize()))
    }

    async fn send(&mut self, length: usize) -> Option<()> {
        let (body, number) = (self.arriving.clone(), (self.written / CHUNK) as i64);
        let store = body.body.store.clone();
        self.written += length as u64;
        if self.written > store.settings().max_object_size || body.spoilt.load(SeqCst) {
            return None;
        }
        let sending = async {
            let turn = store.chunk_turns.clone().acquire_owned().await.ok()?;
            store
                .tasks
                .send(Task::Chunk { body, number, data: self.buffer.split_to(length).freeze(), _turn: turn })
                .await
                .ok()
        };
        tokio::time::timeout(WRITE_TIMEOUT, sending).await.ok()?
    }
}
