//! Larder's caching proxy. [`proxy::handle`] is a request's whole way through it.

mod active;
mod body;
mod clock;
pub mod fleet;
mod metrics;
mod outcome;
pub mod process;
pub mod proxy;
mod secrets;
mod semantics;
pub mod server;
mod sidecar;
mod store;
mod tiers;
mod upstream;

pub use body::Body;
pub use clock::Clock;
pub use secrets::Secrets;
pub use sidecar::{Home, Settings, Sidecar, Source};
