//! Talking to one origin: a bounded pool of connections, with every wait limited.

mod connect;
mod download;
mod failure;
mod log;
mod multiplexed;
mod pool;
mod upload;

use std::{pin::pin, sync::Arc, time::Duration};

pub use connect::{Connector, client_config, trusting};
pub use download::Download;
pub use failure::Failure;
use http::{Request, Response, StatusCode, Uri, Version, header};
use hyper::body::Incoming;
use larder_rules::origin::Transport;
pub use log::FailureLog;
use multiplexed::Multiplexed;
use pool::{LONGEST_TURN, Lease, Pool, Slot};
use tokio::time::{Instant, sleep_until};
use upload::Progress;
pub use upload::{Recording, Upload};

use crate::semantics::fields::{is_grpc, is_live_stream};

pub struct Upstream {
    pub transport: Transport,
    connector: Connector,
    pool: Arc<Pool>,
    multiplexed: Multiplexed,
}

impl Upstream {
    pub fn new(transport: Transport, connector: Connector) -> Self {
        Self { pool: Arc::new(Pool::new(&transport)), transport, connector, multiplexed: Default::default() }
    }

    /// Sends a request whose target is a path. `patience` runs until the response head, and starts anew whenever an
    /// upload moves.
    pub async fn send(&self, mut request: Request<Upload>, patience: Duration) -> Result<Response<Download>, Failure> {
        let progress = request.body().progress();
        let from_http2 = request.version() == Version::HTTP_2;
        let grpc = from_http2 && is_grpc(request.headers());
        upload::await_continue(&mut request);
        let exchange = async {
            if grpc {
                // A call has its own deadline, and may rightly send its head after any time.
                let (response, stream) = Box::pin(self.send_http2(request)).await?;
                return Ok(self.download(response, Lease::of_stream(None, stream)));
            }
            let (mut slot, upload) = (self.pool.admit().await, progress.as_deref());
            let (response, mut lease) = if self.transport.always_http2 {
                let head = self.for_head(upload, Box::pin(self.send_http2(request)));
                let (response, stream) = in_turn(&mut slot, upload, head).await?;
                (response, Lease::of_stream(slot, stream))
            } else {
                let (response, connection) = in_turn(&mut slot, upload, self.send_http1(request, upload)).await?;
                let reusable = response.status() != StatusCode::SWITCHING_PROTOCOLS;
                (response, Lease::new(slot, reusable.then_some((self.pool.clone(), connection, progress.clone()))))
            };
            // Such a client can keep even a small body from being read.
            if from_http2 {
                lease.limit_turn();
            }
            Ok(self.download(response, lease))
        };
        until_silent((!grpc).then_some(patience), progress.as_deref(), exchange).await
    }

    pub fn close_idle_connections(&self) {
        self.pool.close_idle();
        self.multiplexed.close_idle(self.transport.idle_timeout);
    }

    fn download(&self, response: Response<Incoming>, lease: Lease) -> Response<Download> {
        let silence = (!is_live_stream(response.headers())).then_some(self.transport.body_timeout);
        response.map(|body| Download::new(body, lease, silence))
    }

    async fn for_head<T>(
        &self,
        progress: Option<&Progress>,
        head: impl Future<Output = Result<T, Failure>>,
    ) -> Result<T, Failure> {
        until_silent(self.transport.headers_timeout, progress, head).await
    }

    async fn send_http1(
        &self,
        mut request: Request<Upload>,
        progress: Option<&Progress>,
    ) -> Result<(Response<Incoming>, pool::Connection), Failure> {
        *request.version_mut() = Version::HTTP_11;
        if request.body().is_of_unknown_length() {
            request.headers_mut().insert(header::TRANSFER_ENCODING, header::HeaderValue::from_static("chunked"));
        }
        // The origin may be closing an idle connection just as it is reused. Only a safe request can then go again.
        let repeatable = request.method().is_safe() && progress.is_none();
        if let Some(mut connection) = self.pool.reuse(repeatable).await {
            let spare = repeatable.then(|| upload::duplicate(&request));
            match self.for_head(progress, async { Ok(connection.sender.try_send_request(request).await) }).await? {
                Ok(response) => return Ok(connection.answered(response)),
                Err(mut error) => match error.take_message().or(spare) {
                    Some(again) if !error.error().is_parse() => request = again,
                    _ => return Err(error.into_error().into()),
                },
            }
        }
        let mut connection = pool::Connection::new(Box::pin(self.connector.http1()).await?);
        let response = self.for_head(progress, async { Ok(connection.sender.send_request(request).await?) }).await?;
        Ok(connection.answered(response))
    }

    async fn send_http2(&self, mut request: Request<Upload>) -> Result<(Response<Incoming>, Arc<()>), Failure> {
        let host = request.headers_mut().remove(header::HOST);
        let target = Uri::builder()
            .scheme(if self.connector.is_tls() { "https" } else { "http" })
            .authority(host.as_ref().map_or(&b"localhost"[..], |host| host.as_bytes()))
            .path_and_query(request.uri().path_and_query().map_or("/", |path| path.as_str()));
        *request.uri_mut() = target.build().map_err(|_| Failure::BadRequest("the Host is not valid"))?;
        *request.version_mut() = Version::HTTP_2;
        let (mut sender, stream) = self.multiplexed.stream(&self.connector).await?;
        match sender.try_send_request(request).await {
            Ok(response) => Ok((response, stream)),
            Err(mut error) => {
                let unsent = error.take_message().ok_or_else(|| Failure::from(error.into_error()))?;
                let (mut sender, stream) = self.multiplexed.stream(&self.connector).await?;
                Ok((sender.send_request(unsent).await?, stream))
            }
        }
    }
}

/// Waits for a head. An upload that outlasts its turn gives up its slot, so that slow clients starve nobody.
async fn in_turn<T>(slot: &mut Slot, upload: Option<&Progress>, head: impl Future<Output = T>) -> T {
    let mut head = pin!(head);
    if let Some(upload) = upload {
        match tokio::time::timeout(LONGEST_TURN, &mut head).await {
            Ok(answered) => return answered,
            Err(_) => drop(slot.take_if(|_| !upload.read().complete)),
        }
    }
    head.await
}

/// Fails once `limit` has passed since the start, and since the upload last moved.
async fn until_silent<T>(
    limit: Option<Duration>,
    progress: Option<&Progress>,
    work: impl Future<Output = Result<T, Failure>>,
) -> Result<T, Failure> {
    let Some(limit) = limit else { return work.await };
    let mut work = pin!(work);
    let mut deadline = Instant::now() + limit;
    loop {
        tokio::select! {
            biased;
            result = &mut work => return result,
            () = sleep_until(deadline) => {}
        }
        match progress.map(Progress::read) {
            Some(upload) if upload.moved_at + limit > deadline => deadline = upload.moved_at + limit,
            Some(upload) if upload.waiting_for_client => return Err(Failure::ClientTimeout),
            _ => return Err(Failure::Timeout),
        }
    }
}
