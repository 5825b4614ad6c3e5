//! Heads as bytes. The fields that frame a body are written from the body itself, never copied from the message.

use std::{io::Write, time::SystemTime};

use http::{HeaderMap, Request, header, response};
use hyper::ext::ReasonPhrase;

/// Fits most heads.
pub const USUAL_HEAD: usize = 768;

/// How the other side learns where a body ends.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Extent {
    Length(u64),
    Chunked,
    Unstated,
}

pub fn request<B>(request: &Request<B>, length: u64) -> Vec<u8> {
    let mut out = Vec::with_capacity(USUAL_HEAD);
    out.extend_from_slice(request.method().as_str().as_bytes());
    out.push(b' ');
    out.extend_from_slice(request.uri().path().as_bytes());
    if let Some(query) = request.uri().query() {
        out.push(b'?');
        out.extend_from_slice(query.as_bytes());
    }
    out.extend_from_slice(b" HTTP/1.1\r\n");
    let is_stated = length > 0 || request.headers().contains_key(header::CONTENT_LENGTH);
    fields(&mut out, request.headers(), if is_stated { Extent::Length(length) } else { Extent::Unstated });
    out.extend_from_slice(b"\r\n");
    out
}

pub fn response(out: &mut Vec<u8>, head: &response::Parts, extent: Extent) {
    let usual = || head.status.canonical_reason().unwrap_or_default().as_bytes();
    out.extend_from_slice(b"HTTP/1.1 ");
    out.extend_from_slice(head.status.as_str().as_bytes());
    out.push(b' ');
    out.extend_from_slice(head.extensions.get().map_or_else(usual, ReasonPhrase::as_bytes));
    out.extend_from_slice(b"\r\n");
    fields(out, &head.headers, extent);
    if !head.headers.contains_key(header::DATE) {
        field(out, "date", httpdate::fmt_http_date(SystemTime::now()).as_bytes());
    }
    out.extend_from_slice(b"\r\n");
}

pub fn chunk_size(out: &mut Vec<u8>, size: usize) {
    // Writing to a Vec cannot fail.
    let _ = write!(out, "{size:x}\r\n");
}

fn fields(out: &mut Vec<u8>, headers: &HeaderMap, extent: Extent) {
    for (name, value) in headers {
        if !matches!(*name, header::CONTENT_LENGTH | header::TRANSFER_ENCODING) {
            field(out, name.as_str(), value.as_bytes());
        }
    }
    match extent {
        Extent::Length(length) => field(out, "content-length", itoa::Buffer::new().format(length).as_bytes()),
        Extent::Chunked => field(out, "transfer-encoding", b"chunked"),
        Extent::Unstated => {}
    }
}

#[inline]
pub fn field(out: &mut Vec<u8>, name: &str, value: &[u8]) {
    out.extend_from_slice(name.as_bytes());
    out.extend_from_slice(b": ");
    out.extend_from_slice(value);
    out.extend_from_slice(b"\r\n");
}
