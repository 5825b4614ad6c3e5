//! Addresses as people type them.

use std::net::SocketAddr;

pub const DEFAULT_ADMIN: &str = "127.0.0.1:7481";

pub fn parse(text: &str) -> Result<SocketAddr, &'static str> {
    let text = text.strip_prefix("http://").unwrap_or(text).trim_end_matches('/');
    let port = text.strip_prefix("localhost:").or(text.strip_prefix(':')).unwrap_or(text).parse::<u16>();
    let on_loopback = port.map(|port| SocketAddr::from(([127, 0, 0, 1], port)));
    on_loopback.or(text.parse()).map_err(|_| "must be a port, or an address such as 127.0.0.1:8080 or [::]:8080")
}
