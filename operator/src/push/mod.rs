//! Accepts the sidecars' streams, and finds out which pod each comes from.

mod identity;
pub mod session;

use std::{sync::Arc, time::Duration};

use futures::StreamExt;
use larder_rules::protocol::{self, FromOperator, FromSidecar, Refusal};
use session::{Connection, Session};
use tokio::{
    io::AsyncWriteExt,
    net::{TcpListener, TcpStream},
    sync::{OwnedSemaphorePermit, Semaphore, oneshot},
    time::timeout,
};
use tokio_util::codec::{FramedRead, LinesCodec};

use crate::{
    Operator, http,
    tenant::{Arrival, Message},
};

/// Connections that have not yet proved anything.
const MAX_STRANGERS: usize = 1024;
/// Token reviews at once, so that a fleet that reconnects does not rush the API server.
const MAX_REVIEWS: usize = 16;
const HELLO_TIMEOUT: Duration = Duration::from_secs(3);
const ADMISSION_TIMEOUT: Duration = Duration::from_secs(8);

pub type Refused = (Refusal, String);

pub async fn serve(operator: Arc<Operator>, listener: TcpListener) {
    let reviews = Arc::new(Semaphore::new(MAX_REVIEWS));
    http::accept(listener, MAX_STRANGERS, |stream, permit| connect(operator.clone(), reviews.clone(), stream, permit))
        .await;
}

async fn connect(operator: Arc<Operator>, reviews: Arc<Semaphore>, stream: TcpStream, stranger: OwnedSemaphorePermit) {
    let Some(stream) = Box::pin(operator.certificates.handshake(stream)).await else { return };
    let mut connection =
        FramedRead::with_capacity(stream, LinesCodec::new_with_max_length(protocol::MAX_SIDECAR_LINE), 2048);
    let admitted = timeout(ADMISSION_TIMEOUT, Box::pin(admit(&operator, &reviews, &mut connection))).await;
    drop(stranger);
    let refused = match admitted.unwrap_or(Err((Refusal::Unavailable, "the operator is busy".into()))) {
        Ok(session) => session.run(&mut connection).await,
        Err(refused) => Some(refused),
    };
    if let Some((cause, message)) = refused {
        let name = match cause {
            Refusal::NotLeader => "not-leader",
            Refusal::Unauthenticated => "unauthenticated",
            Refusal::Dismissed => "dismissed",
            Refusal::Unavailable => "unavailable",
        };
        operator.metrics.refusals.count("cause", name);
        tracing::debug!(cause = name, "refused a stream: {message}");
        let (stream, line) = (connection.get_mut(), protocol::encode(&FromOperator::Refused { cause, message }));
        let _ = timeout(HELLO_TIMEOUT, async { stream.write_all(&line).await.and(stream.shutdown().await) }).await;
    }
}

async fn admit(operator: &Operator, reviews: &Semaphore, connection: &mut Connection) -> Result<Session, Refused> {
    let line = timeout(HELLO_TIMEOUT, connection.next()).await.ok().flatten().and_then(Result::ok);
    let Some(FromSidecar::Hello { token, position, rules, .. }) =
        line.and_then(|line| serde_json::from_str(&line).ok())
    else {
        return Err((Refusal::Unauthenticated, "a stream begins with a hello that has a token".into()));
    };
    let leader = operator.leader.load_full().ok_or((Refusal::NotLeader, "this replica does not lead".into()))?;
    let pod = {
        let _turn = reviews.acquire().await;
        identity::establish(&operator.client, token).await?
    };
    let (reply, seat) = oneshot::channel();
    leader.send(&pod.namespace, Message::Arrived(Arrival { name: pod.name.clone(), uid: pod.uid, rules, reply }));
    let seat = seat.await.map_err(|_| (Refusal::Unavailable, "the operator is not ready for this pod yet".into()))?;
    Ok(Session::new(leader, pod.namespace, pod.name, seat, position))
}
