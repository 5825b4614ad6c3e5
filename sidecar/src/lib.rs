//! Larder's caching proxy. [`proxy::handle`] is a request's whole way through it.

// Proving that a connection is Send walks every future down to the origin's socket.
#![recursion_limit = "256"]

pub mod access;
mod active;
mod admin;
mod body;
mod clock;
pub mod fleet;
mod http1;
mod live;
mod metrics;
mod outcome;
pub mod process;
pub mod proxy;
mod received;
mod secrets;
mod semantics;
pub mod server;
mod sidecar;
mod sources;
mod store;
mod tiers;
mod upstream;

pub use body::Body;
pub use clock::Clock;
pub use outcome::Reason;
pub use received::Received;
pub use secrets::Secrets;
pub use sidecar::{Home, Settings, Sidecar, Source};
