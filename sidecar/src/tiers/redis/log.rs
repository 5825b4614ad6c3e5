//! Without an operator, the processes that share a Redis keep their invalidation log in it.

use larder_rules::{
    Invalidation,
    protocol::{FromSidecar, Position, Record},
};
use redis::pipe;

use super::Link;
use crate::{Sidecar, Source};

const SCRIPT: &str = include_str!("log.lua");

/// Catches up with the log. None if Redis is away.
pub async fn follow(sidecar: &Sidecar) -> Option<()> {
    exchange(sidecar, &sidecar.tiers.redis.link()?).await
}

/// Hands over this process's invalidations and applies the others'.
pub(super) async fn exchange(sidecar: &Sidecar, link: &Link) -> Option<()> {
    let _one_at_a_time = sidecar.tiers.redis.following.lock().await;
    let (fleet, cache) = (&sidecar.fleet, sidecar.active.load().cache.clone());
    let known = fleet.position().unwrap_or(Position { log: String::new(), stamp: 0 });
    fleet.rewind();
    let unsent = fleet.take_unsent().into_iter().filter_map(|message| match message {
        FromSidecar::Submit { id, invalidation } => serde_json::to_string(&Record { stamp: 0, id, invalidation }).ok(),
        _ => None,
    });
    let (new_id, expiry) =
        (format!("{:016x}", fastrand::u64(..)), 2 * link.target.settings.max_expiry.as_millis() as u64);
    let mut call = pipe();
    call.cmd("EVAL").arg(SCRIPT).arg(1).arg(format!("larder:1:{cache}:log"));
    call.arg(new_id).arg(&known.log).arg(known.stamp).arg(expiry).arg(unsent.collect::<Vec<_>>());
    let ((log, from, records),): ((String, u64, Vec<Vec<u8>>),) = link.run(&call).await?;
    let start = Position { log, stamp: from };
    // What was logged before this process came concerns only the entries that it may find in Redis.
    let is_news = !known.log.is_empty();
    if start != known {
        fleet.reset(start);
    }
    let mut head = from;
    for record in records {
        head += 1;
        let damaged = || Record { stamp: 0, id: String::new(), invalidation: Invalidation::everything() };
        let record = Record { stamp: head, ..serde_json::from_slice(&record).unwrap_or_else(|_| damaged()) };
        if !fleet.receive(&record, false) && is_news {
            sidecar.invalidate_here(&record.invalidation, Source::Peer);
        }
    }
    fleet.progress(head, head, head, true);
    Some(())
}
