//! HTTP/1.1 for the usual request: one that has arrived whole and asks for nothing special.
//!
//! hyper serves every other, and answers whatever is malformed. For the usual one it costs too much: two buffers for
//! each connection, even an idle one, and a task and a channel between a request and its origin. httparse, which is
//! hyper's own parser, reads the heads here too.

mod framing;
pub mod read;
mod wire;
pub mod write;

pub use framing::{Framing, Step};
pub use wire::Wire;

/// For a head in either direction, and for the size line or the trailers of a chunked body.
pub const MAX_HEAD_BYTES: usize = 64 * 1024;
pub const MAX_RESPONSE_FIELDS: usize = 200;
