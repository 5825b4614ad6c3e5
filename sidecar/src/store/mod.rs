//! What the sidecar holds: entries, the fills that will become entries, and the invalidations that end them.

pub mod budget;
pub mod entry;
pub mod flights;
pub mod invalidations;
pub mod memory;
pub mod spool;
