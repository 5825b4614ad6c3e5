//! Where entries are kept.

use larder_crds::MemoryStorage;

use crate::Findings;

const MIB: u64 = 1024 * 1024;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Memory {
    pub size: u64,
    pub max_object_size: u64,
}

impl Memory {
    pub(super) fn compile(findings: &mut Findings, spec: Option<&MemoryStorage>) -> Self {
        let spec = spec.cloned().unwrap_or_default();
        let size = findings.size("storage.memory.size", spec.size.as_ref()).unwrap_or(64 * MIB);
        if size < 64 * 1024 {
            findings.error("storage.memory.size", "must be at least 64Ki (m means thousandths; write Mi)");
        }
        let largest = findings.size("storage.memory.maxObjectSize", spec.max_object_size.as_ref());
        if largest.is_some_and(|largest| largest > size / 2) {
            findings.warn("storage.memory.maxObjectSize", "only half of size counts; raise size to store such objects");
        }
        Self { size, max_object_size: largest.unwrap_or((8 * MIB).min(size / 4)) }.within(size)
    }

    /// These settings, scaled down to a budget if they exceed it.
    pub fn within(self, budget: u64) -> Self {
        let size = self.size.min(budget);
        Self { size, max_object_size: self.max_object_size.min(size / 2) }
    }

    /// What the process needs besides entries: code, connections and their buffers.
    const OVERHEAD: u64 = 64 * MIB;

    /// The container limit that this budget needs.
    pub fn container_limit(self) -> u64 {
        self.size + self.size / 4 + Self::OVERHEAD
    }

    /// The budget that fits a container limit: the inverse of [`Self::container_limit`], but never next to nothing.
    pub fn budget_for(container_limit: u64) -> u64 {
        (container_limit.saturating_sub(Self::OVERHEAD).div_ceil(5) * 4).max(container_limit / 4)
    }
}
