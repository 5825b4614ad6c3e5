//! `POST /cache/events`.

use http::Response;
use serde_json::Value;

use super::{Refusal, confirm, is_asynchronous};
use crate::{
    Body, Sidecar, Source,
    sources::events::{Audience, Batch},
};

pub async fn answer(sidecar: &Sidecar, mut body: Value) -> Result<Response<Body>, Refusal> {
    let asynchronous = is_asynchronous(&mut body)?;
    let receipt = Batch::read(sidecar, body, None)?.apply(sidecar, Source::Admin, Audience::Fleet);
    confirm(sidecar, receipt, asynchronous).await
}
