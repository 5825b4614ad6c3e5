//! Follows the event streams of origins that have one.

use std::{collections::HashMap, sync::Arc, time::Duration};

use anyhow::{Context, bail, ensure};
use http::{HeaderName, HeaderValue, Request, StatusCode, header, uri::PathAndQuery};
use http_body_util::BodyExt;
use larder_rules::{Invalidation, Mode};
use serde_json::Value;
use tokio::time::{Instant, sleep, timeout};
use tokio_util::task::AbortOnDropHandle;

use super::{
    events::{Audience, Batch},
    server_sent::{Event, Parser},
};
use crate::{
    Sidecar, Source,
    semantics::fields::is_live_stream,
    upstream::{Download, Upload},
};

const LAST_EVENT_ID: HeaderName = HeaderName::from_static("last-event-id");
/// A stream without even a comment for this long is taken for dead.
const SILENCE: Duration = Duration::from_secs(90);
const FIRST_RETRY: Duration = Duration::from_millis(250);
const LONGEST_RETRY: Duration = Duration::from_secs(10);

pub async fn run(sidecar: Arc<Sidecar>) {
    let (mut running, mut changes) = (HashMap::new(), sidecar.rule_changes.subscribe());
    loop {
        let active = sidecar.active.load_full();
        let origins = active.policy.config.origins.iter().filter(|_| active.version.is_some());
        let wanted: Vec<_> = origins
            .filter_map(|origin| {
                Some((
                    origin.name.clone(),
                    origin.events.clone()?,
                    origin.transport.url.as_ref().map(ToString::to_string),
                ))
            })
            .collect();
        running.retain(|stream, _| wanted.contains(stream));
        for stream in wanted {
            let (sidecar, origin, path) = (sidecar.clone(), stream.0.clone(), stream.1.clone());
            let subscription = Subscription { sidecar, origin, path, last_id: None, has_connected: false };
            running.entry(stream).or_insert_with(|| AbortOnDropHandle::new(tokio::spawn(subscription.keep())));
        }
        drop(active);
        let _ = changes.changed().await;
    }
}

struct Subscription {
    sidecar: Arc<Sidecar>,
    origin: Arc<str>,
    path: PathAndQuery,
    last_id: Option<HeaderValue>,
    has_connected: bool,
}

impl Subscription {
    async fn keep(mut self) {
        let (mut pause, mut last_complaint) = (FIRST_RETRY, String::new());
        loop {
            let began = Instant::now();
            let Err(cause) = self.follow().await;
            if std::mem::replace(&mut last_complaint, format!("{cause:#}")) != last_complaint {
                tracing::warn!(origin = &*self.origin, "no event stream: {last_complaint}");
            }
            pause = if began.elapsed() > LONGEST_RETRY { FIRST_RETRY } else { pause };
            sleep(pause.mul_f64(0.5 + fastrand::f64() / 2.0)).await;
            pause = (pause * 2).min(LONGEST_RETRY);
        }
    }

    async fn follow(&mut self) -> anyhow::Result<std::convert::Infallible> {
        let (mut body, mut parser) = (self.connect().await?, Parser::default());
        loop {
            let frame = timeout(SILENCE, body.frame()).await.context("it fell silent")?.context("it ended")??;
            let Some(events) = parser.feed(&frame.into_data().unwrap_or_default()) else {
                self.last_id = None;
                bail!("an event is larger than 1 MiB");
            };
            events.into_iter().for_each(|event| self.receive(event));
        }
    }

    async fn connect(&mut self) -> anyhow::Result<Download> {
        let active = self.sidecar.active.load_full();
        let at = active.origin_named(&self.origin).context("the origin is gone")?;
        let target = active.targets[at].as_ref().map_err(Clone::clone)?;
        let base = active.policy.config.origins[at].transport.url.as_ref().map_or("", |url| &url.base_path);
        let mut request = Request::new(Upload::default());
        *request.uri_mut() = http::Uri::builder().path_and_query(format!("{base}{}", self.path)).build()?;
        let headers = request.headers_mut();
        headers.insert(header::HOST, target.host.clone().unwrap_or(HeaderValue::from_static("localhost")));
        headers.insert(header::ACCEPT, HeaderValue::from_static("text/event-stream"));
        headers.extend(target.auth.clone().into_iter().chain(self.last_id.clone().map(|id| (LAST_EVENT_ID, id))));
        let response = target.upstream.send(request, active.policy.config.request_timeout).await?;
        if response.status().is_client_error() {
            // It may be the id that is refused.
            self.last_id = None;
        }
        ensure!(
            response.status() == StatusCode::OK && is_live_stream(response.headers()),
            "the answer is {}, or not an event stream",
            response.status()
        );
        // Most servers ignore Last-Event-ID without a word, so only one that repeats it is taken to have resumed.
        if self.last_id.is_none() || response.headers().get(LAST_EVENT_ID) != self.last_id.as_ref() {
            self.expire();
        }
        self.has_connected = true;
        Ok(response.into_body())
    }

    fn receive(&mut self, event: Event) {
        if let Some(id) = event.id {
            self.last_id = HeaderValue::try_from(id).ok().filter(|id| (1..=1024).contains(&id.len()));
        }
        // Other names are somebody else's events, or heartbeats.
        let name = event.name.as_deref().unwrap_or("message");
        if event.data.is_empty() || !["message", "put", "invalidate", "delete"].contains(&name) {
            return;
        }
        let read =
            serde_json::from_slice(&event.data).map_err(|cause| cause.to_string()).and_then(|mut body: Value| {
                if let Some(fields) = body.as_object_mut().filter(|_| name != "message") {
                    fields.insert("type".into(), name.into());
                }
                Batch::read(&self.sidecar, body, Some(&self.origin))
            });
        match read {
            Ok(batch) => drop(batch.apply(&self.sidecar, Source::Stream, self.audience())),
            Err(cause) => {
                tracing::warn!(
                    origin = &*self.origin,
                    "expiring its entries for an event that cannot be read: {cause}"
                );
                self.expire();
            }
        }
    }

    /// Every pod hears an outside origin for itself. But the app is this pod's own, and Redis is everybody's.
    fn audience(&self) -> Audience {
        let active = self.sidecar.active.load();
        let is_outside = active
            .origin_named(&self.origin)
            .is_some_and(|at| active.policy.config.origins[at].transport.url.is_some());
        if is_outside && active.redis.is_none() { Audience::ThisPod } else { Audience::Fleet }
    }

    fn expire(&self) {
        let invalidation =
            Invalidation { mode: Mode::Expire, origins: vec![self.origin.to_string()], ..Invalidation::default() };
        // Before its first connection the gap is this pod's alone, unless Redis has entries from when nobody listened.
        let has_redis = self.sidecar.active.load().redis.is_some();
        if has_redis || (self.has_connected && self.audience() == Audience::Fleet) {
            drop(self.sidecar.share(invalidation.clone()));
        }
        self.sidecar.invalidate_here(&invalidation, Source::Stream);
    }
}
