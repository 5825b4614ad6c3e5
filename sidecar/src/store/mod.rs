//! What the sidecar holds: entries, the fills that will become entries, and the invalidations that end them.

pub mod budget;
pub mod entry;
pub mod flights;
pub mod invalidations;
mod lines;
pub mod memory;
pub mod pressure;
#[cfg(target_os = "linux")]
pub mod sealed;
pub mod spool;
