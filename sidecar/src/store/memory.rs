//! The memory tier: the variants of each key, bounded in bytes.

use std::{
    hash::BuildHasher,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use arc_swap::ArcSwap;
use foldhash::quality::FixedState;
use larder_rules::config::Memory as Limits;
use moka::{ops::compute::Op, sync::Cache};

use super::{
    budget::{Budget, Charge},
    entry::{Entry, Key},
};

/// For one key. A further one displaces the oldest.
pub const MAX_VARIANTS: usize = 16;

/// An entry is large if it weighs this many average ones.
const LARGE: u64 = 4;
const LARGE_KEYS_REMEMBERED: usize = 1024;
const KEYS_AT_ONCE: usize = 16;

/// Newest first. It is empty only for the moment in which it holds a key's place.
pub type Variants = Arc<[Arc<Entry>]>;

pub struct Memory {
    shelf: ArcSwap<Shelf>,
    budget: Arc<Budget>,
    /// Keys added less keys removed. What is missing of them has been evicted, which moka tells only at a cost.
    kept: AtomicU64,
    evicted: AtomicU64,
    /// The hashes of large keys that were filled lately, each in the place that it picks.
    filled: Box<[AtomicU64]>,
}

struct Shelf {
    entries: Cache<Key, Variants>,
    limits: Limits,
}

impl Shelf {
    fn new(limits: Limits) -> Self {
        let weigh = |key: &Key, variants: &Variants| {
            let bytes = key.weight() + variants.iter().map(|entry| entry.weight()).sum::<usize>();
            if variants.is_empty() { 0 } else { u32::try_from(bytes).unwrap_or(u32::MAX) }
        };
        Self { entries: Cache::builder().max_capacity(Self::capacity(limits)).weigher(weigh).build(), limits }
    }

    /// Entries leave room for fills, or a full cache could take in nothing new.
    fn capacity(limits: Limits) -> u64 {
        limits.size - limits.max_object_size.max(limits.size / 8).min(limits.size * 3 / 8)
    }
}

impl Memory {
    pub fn new(limits: Limits) -> Self {
        let budget = Arc::new(Budget::default());
        budget.set_limit(limits.size);
        let filled = (0..LARGE_KEYS_REMEMBERED).map(|_| 0.into()).collect();
        Self { shelf: ArcSwap::from_pointee(Shelf::new(limits)), budget, kept: 0.into(), evicted: 0.into(), filled }
    }

    pub fn limits(&self) -> Limits {
        self.shelf.load().limits
    }

    /// moka cannot be resized, so the entries move to a new one.
    pub fn set_limits(&self, limits: Limits) {
        if limits == self.limits() {
            return;
        }
        let (old, new) = (self.shelf.load_full(), Shelf::new(limits));
        for (key, variants) in &old.entries {
            if variants.iter().all(|entry| entry.body.length() <= limits.max_object_size) {
                new.entries.insert(Key::clone(&key), variants);
            }
        }
        self.budget.set_limit(limits.size);
        self.shelf.store(Arc::new(new));
    }

    pub fn get(&self, key: &Key) -> Option<Variants> {
        self.shelf.load().entries.get(key)
    }

    /// Has the next insert under this key get in, at the cost of the entries that were used least lately. Otherwise a
    /// full moka takes only what was asked for more often than all that it would displace together.
    pub fn hold_place(&self, key: &Key) {
        self.evict();
        let place = self.shelf.load().entries.entry_by_ref(key).or_default();
        self.kept.fetch_add(place.is_fresh().into(), Relaxed);
    }

    /// However popular, a large entry could never outvote the many small ones that it would displace.
    fn is_large_and_back(&self, key: &Key, entry: &Entry) -> bool {
        let entries = &self.shelf.load().entries;
        let is_large = entry.weight() as u64 * entries.entry_count() > LARGE * entries.weighted_size();
        is_large && {
            let hash = FixedState::default().hash_one(key);
            self.filled[hash as usize % LARGE_KEYS_REMEMBERED].swap(hash, Relaxed) == hash
        }
    }

    /// Stores an entry in place of the variants that it `replaces`, unless one of them was fetched later.
    pub fn insert(&self, key: &Key, entry: Arc<Entry>, replaces: impl Fn(&Entry) -> bool) {
        entry.overhead.get_or_init(|| self.budget.add_overhead((key.weight() + entry.weight_without_body()) as u64));
        if self.is_large_and_back(key, &entry) {
            self.hold_place(key);
        }
        let mut room = Shelf::capacity(self.limits()).saturating_sub(entry.weight() as u64) / 2;
        self.update(key, |variants| {
            if variants.iter().any(|old| old.meta.began > entry.meta.began && replaces(old)) {
                return None;
            }
            let others = variants.iter().filter(|old| !replaces(old)).take(MAX_VARIANTS - 1);
            let fitting =
                others.take_while(|old| room.checked_sub(old.weight() as u64).map(|left| room = left).is_some());
            Some(std::iter::once(&entry).chain(fitting).cloned().collect())
        });
    }

    pub fn remove(&self, key: &Key, doomed: impl Fn(&Entry) -> bool) {
        self.update(key, |variants| {
            let kept: Variants = variants.iter().filter(|entry| !doomed(entry)).cloned().collect();
            (kept.len() < variants.len()).then_some(kept)
        });
    }

    fn update(&self, key: &Key, change: impl FnOnce(&[Arc<Entry>]) -> Option<Variants>) {
        self.shelf.load().entries.entry_by_ref(key).and_compute_with(|found| {
            match change(found.as_ref().map_or(&[], |found| found.value())) {
                None => Op::Nop,
                Some(variants) if variants.is_empty() => {
                    self.kept.fetch_sub(found.is_some().into(), Relaxed);
                    Op::Remove
                }
                Some(variants) => {
                    self.kept.fetch_add(found.is_none().into(), Relaxed);
                    Op::Put(variants)
                }
            }
        });
    }

    /// Lets other tasks run every few keys, and returns the time that it took itself.
    pub async fn for_each(&self, mut visit: impl FnMut(&Key, &Variants)) -> Duration {
        let (shelf, mut spent, mut resumed) = (self.shelf.load_full(), Duration::ZERO, Instant::now());
        for (count, (key, variants)) in (1_usize..).zip(&shelf.entries) {
            visit(&key, &variants);
            if count.is_multiple_of(KEYS_AT_ONCE) {
                spent += resumed.elapsed();
                tokio::task::yield_now().await;
                resumed = Instant::now();
            }
        }
        spent + resumed.elapsed()
    }

    pub fn keys(&self, is_wanted: impl Fn(&Key) -> bool) -> Vec<Arc<Key>> {
        self.shelf.load_full().entries.iter().map(|(key, _)| key).filter(|key| is_wanted(key)).collect()
    }

    pub fn open_charge(&self) -> Charge {
        self.budget.open()
    }

    /// Makes a charge this large, evicting first if that is due. False if fills and slow clients hold the rest.
    pub fn grow(&self, charge: &mut Charge, bytes: u64) -> bool {
        charge.resize(bytes)
            || (0..3).any(|_| {
                self.evict();
                charge.resize(bytes)
            })
    }

    /// moka evicts only when it is poked.
    pub fn evict(&self) {
        self.shelf.load().entries.run_pending_tasks();
    }

    pub fn usage(&self) -> Usage {
        let kept = self.kept.load(Relaxed);
        self.evict();
        let shelf = self.shelf.load();
        let missing = kept.min(self.kept.load(Relaxed)).saturating_sub(shelf.entries.entry_count());
        let evicted = self.evicted.fetch_max(missing, Relaxed).max(missing);
        Usage {
            evicted,
            keys: shelf.entries.entry_count(),
            stored: shelf.entries.weighted_size(),
            bodies: self.budget.used(),
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Usage {
    pub keys: u64,
    pub stored: u64,
    /// Keys that went, or were not let in, for want of room.
    pub evicted: u64,
    /// Of entries, fills and responses that are still being sent.
    pub bodies: u64,
}
