//! The work of each second: closing idle connections, rereading Secrets, keeping the disk and the memory limit.

use std::{sync::Arc, time::Duration};

use crate::Sidecar;

const TICK: Duration = Duration::from_secs(1);
/// Long enough for the allocator to give back what the last change freed.
const TICKS_BETWEEN_RESIZES: u64 = 3;

pub async fn run(sidecar: Arc<Sidecar>) {
    for tick in 1_u64.. {
        tokio::time::sleep(TICK).await;
        let active = sidecar.active.load_full();
        active.targets.iter().flatten().for_each(|target| target.upstream.close_idle_connections());
        sidecar.memory.evict();
        if !active.policy.config.secrets().is_empty() || active.disk.is_some() || active.gate.is_some() {
            let sidecar = sidecar.clone();
            let _ = tokio::task::spawn_blocking(move || (sidecar.reload_secrets(), sidecar.keep_disk())).await;
        }
        if tick.is_multiple_of(TICKS_BETWEEN_RESIZES) && sidecar.settings.memory_limit.is_some() {
            let sidecar = sidecar.clone();
            let _ = tokio::task::spawn_blocking(move || sidecar.keep_within_container()).await;
        }
    }
}
