//! `--mock-origin`: a server whose every answer shows which fetch it was.

use std::{
    convert::Infallible,
    sync::atomic::{AtomicU64, Ordering::Relaxed},
};

use anyhow::anyhow;
use bytes::Bytes;
use http::{HeaderValue, Request, Response, header};
use http_body_util::{BodyExt, Full};
use hyper::{body::Incoming, service::service_fn};
use hyper_util::{
    rt::{TokioExecutor, TokioIo},
    server::conn::auto::Builder,
};
use larder_rules::origin::OriginUrl;

static FETCHES: AtomicU64 = AtomicU64::new(0);

pub fn start() -> anyhow::Result<OriginUrl> {
    let listener = larder_sidecar::server::listen(([127, 0, 0, 1], 0).into())?;
    let url = OriginUrl::parse(&format!("http://{}", listener.local_addr()?)).map_err(|cause| anyhow!(cause))?;
    tokio::spawn(async move {
        loop {
            let (stream, _) = larder_sidecar::server::accept(&listener).await;
            let builder = Builder::new(TokioExecutor::new());
            tokio::spawn(async move { builder.serve_connection(TokioIo::new(stream), service_fn(answer)).await });
        }
    });
    Ok(url)
}

async fn answer(request: Request<Incoming>) -> Result<Response<Full<Bytes>>, Infallible> {
    let (parts, mut body) = request.into_parts();
    while let Some(Ok(_)) = body.frame().await {}
    let number = FETCHES.fetch_add(1, Relaxed) + 1;
    let mut response =
        Response::new(Full::from(format!("Mock origin, fetch {number}: {} {}\n", parts.method, parts.uri)));
    response.headers_mut().insert(header::CONTENT_TYPE, HeaderValue::from_static("text/plain; charset=utf-8"));
    response.headers_mut().insert(header::CACHE_CONTROL, HeaderValue::from_static("max-age=60"));
    Ok(response)
}
