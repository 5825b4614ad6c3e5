//! The stream to the operator: rule sets and invalidations in, acknowledgements and the app's invalidations out.

use std::{
    collections::VecDeque,
    path::PathBuf,
    pin::pin,
    sync::{Arc, atomic::Ordering::SeqCst},
    time::Duration,
};

use anyhow::{Context, anyhow, bail};
use futures::{FutureExt, StreamExt};
use larder_rules::{
    Invalidation,
    protocol::{self, FromOperator, FromSidecar, Refusal},
};
use rustls::pki_types::ServerName;
use tokio::{
    io::AsyncWriteExt,
    net::TcpStream,
    time::{Instant, sleep, sleep_until, timeout},
};
use tokio_rustls::{TlsConnector, client::TlsStream};
use tokio_util::{
    codec::{FramedRead, LinesCodec},
    sync::CancellationToken,
};

use crate::{
    Secrets, Sidecar, Source,
    clock::Moment,
    upstream::{client_config, trusting},
};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);
const PING_INTERVAL: Duration = Duration::from_secs(3);
/// A stream on which a ping stays unanswered, or a write stuck, for this long is taken for dead.
const SILENCE: Duration = Duration::from_secs(8);
const FIRST_RETRY: Duration = Duration::from_millis(100);
const LONGEST_RETRY: Duration = Duration::from_secs(2);
/// How long a sidecar that is stopping waits for the operator to save the app's last invalidations.
const FAREWELL: Duration = Duration::from_secs(4);

/// The certificates that the operator's must chain to.
#[derive(Clone, Debug, Default)]
pub struct Trust {
    /// Follows the operator's rotations, but may not be there yet when the pod starts.
    pub file: Option<PathBuf>,
    /// As they were when the pod was made.
    pub initial: Option<String>,
}

#[derive(Clone)]
pub struct Link {
    /// `HOST:PORT`.
    pub address: String,
    pub server_name: String,
    pub trust: Trust,
    pub token_file: PathBuf,
    pub secrets: Secrets,
}

#[derive(Debug, thiserror::Error)]
#[error("the operator refused the stream: {message}")]
struct Refused {
    cause: Refusal,
    message: String,
}

impl Link {
    /// Keeps a stream open until `stopped`, which must come after the sidecar's last request.
    pub async fn run(self, sidecar: Arc<Sidecar>, stopped: CancellationToken) {
        let mut follower = Follower { sidecar, secrets: self.secrets.clone(), stopped: stopped.clone() };
        let deadline = async {
            stopped.cancelled().await;
            sleep(FAREWELL).await;
        };
        tokio::select! {
            () = self.keep_following(&mut follower) => {}
            () = deadline => {}
        }
        let lost = follower.sidecar.fleet.status().unconfirmed;
        if lost > 0 {
            tracing::warn!(invalidations = lost, "stopping before the operator has saved the app's last invalidations");
        }
    }

    async fn keep_following(&self, follower: &mut Follower) {
        let (mut failures, mut last_complaint) = (0, String::new());
        loop {
            let Err(error) = async { follower.follow(self.connect().await?, self.token().await?).await }.await else {
                return;
            };
            let fleet = &follower.sidecar.fleet;
            if fleet.connected.swap(false, SeqCst) {
                (failures, last_complaint) = (0, String::new());
            }
            let cause = error.downcast_ref::<Refused>().map(|refused| refused.cause);
            fleet.dismissed.fetch_or(cause == Some(Refusal::Dismissed), SeqCst);
            let complaint = format!("{error:#}");
            if cause != Some(Refusal::NotLeader) && complaint != last_complaint {
                tracing::warn!(operator = self.address, "no stream to the operator: {complaint}");
                last_complaint = complaint;
            }
            failures += 1;
            let pause = sleep(backoff(failures, cause).mul_f64(0.5 + fastrand::f64() / 2.0));
            let nothing_to_hand_over = fleet.status().unconfirmed == 0;
            tokio::select! {
                () = pause => {}
                () = follower.stopped.cancelled(), if nothing_to_hand_over => if fleet.status().unconfirmed == 0 { return },
            }
        }
    }

    /// The kubelet rotates the token, so it is read anew for each stream.
    async fn token(&self) -> anyhow::Result<String> {
        let token = tokio::fs::read_to_string(&self.token_file).await;
        Ok(token.with_context(|| format!("cannot read {}", self.token_file.display()))?.trim().to_owned())
    }

    async fn connect(&self) -> anyhow::Result<TlsStream<TcpStream>> {
        let current = match &self.trust.file {
            Some(file) => tokio::fs::read_to_string(file).await.ok(),
            None => None,
        };
        // Either may be the newer one.
        let pem = [current, self.trust.initial.clone()].map(Option::unwrap_or_default).join("\n");
        let config = trusting(pem.as_bytes()).map(client_config).map_err(|cause| anyhow!(cause))?;
        let name = ServerName::try_from(self.server_name.clone())?;
        let connecting = async {
            let tcp = TcpStream::connect(&self.address).await?;
            tcp.set_nodelay(true)?;
            TlsConnector::from(Arc::new(config)).connect(name, tcp).await
        };
        Ok(timeout(CONNECT_TIMEOUT, connecting).await.context("no answer; does a NetworkPolicy bar the way?")??)
    }
}

fn backoff(failures: u32, cause: Option<Refusal>) -> Duration {
    match cause {
        // The next replica that the Service picks may well be the leader, unless there is none.
        Some(Refusal::NotLeader) if failures < 10 => FIRST_RETRY / 10,
        Some(Refusal::NotLeader) => LONGEST_RETRY / 4,
        _ => (FIRST_RETRY * failures.min(100)).min(LONGEST_RETRY),
    }
}

/// What lasts from one stream to the next.
struct Follower {
    sidecar: Arc<Sidecar>,
    secrets: Secrets,
    stopped: CancellationToken,
}

/// The pings of one stream that await their answers.
struct Pings {
    next: u64,
    unanswered: VecDeque<(u64, Moment, Instant)>,
    last_sent: Instant,
}

impl Pings {
    fn send(&mut self, now: Moment) -> u64 {
        self.last_sent = Instant::now();
        self.unanswered.push_back((self.next, now, self.last_sent));
        self.next += 1;
        self.next - 1
    }

    /// When the ping that this answers was sent.
    fn answered(&mut self, number: u64) -> Option<Moment> {
        let at = self.unanswered.iter().position(|(sent, ..)| *sent == number)?;
        self.unanswered.drain(..=at).next_back().map(|(_, sent_at, _)| sent_at)
    }

    fn is_overdue(&self) -> bool {
        self.unanswered.front().is_some_and(|(.., sent_at)| sent_at.elapsed() > SILENCE)
    }
}

impl Follower {
    /// Returns without an error only after saying goodbye.
    async fn follow(&mut self, stream: TlsStream<TcpStream>, token: String) -> anyhow::Result<()> {
        let sidecar = self.sidecar.clone();
        let (reader, mut writer) = tokio::io::split(stream);
        let mut lines = FramedRead::new(reader, LinesCodec::new_with_max_length(protocol::MAX_OPERATOR_LINE));
        let mut pings = Pings { next: 0, unanswered: VecDeque::new(), last_sent: Instant::now() };
        pings.send(sidecar.clock.now());
        sidecar.fleet.rewind();
        let (position, rules) = (sidecar.fleet.position(), sidecar.active.load().version.clone());
        let mut outgoing = vec![FromSidecar::Hello { protocol: protocol::VERSION, token, position, rules }];
        let mut acknowledged = None;
        let stopped = self.stopped.clone();
        let mut stop = pin!(stopped.cancelled().fuse());
        loop {
            if sidecar.fleet.connected.load(SeqCst) {
                outgoing.extend(sidecar.fleet.take_unsent());
                let applied = self.applied();
                if acknowledged.as_ref() != Some(&applied) {
                    outgoing.push(acknowledged.insert(applied).clone());
                }
            }
            let done = stopped.is_cancelled() && sidecar.fleet.status().unconfirmed == 0;
            outgoing.extend(done.then_some(FromSidecar::Goodbye));
            let bytes: Vec<u8> = outgoing.drain(..).flat_map(|message| protocol::encode(&message)).collect();
            let written = async { writer.write_all(&bytes).await.and(writer.flush().await) };
            timeout(SILENCE, written).await.context("the operator stopped reading")??;
            if done {
                return Ok(());
            }
            let lease = sidecar.active.load().policy.config.lease;
            let next_ping = pings.last_sent + lease.map_or(PING_INTERVAL, |lease| PING_INTERVAL.min(lease / 4));
            tokio::select! {
                biased;
                () = sleep_until(next_ping) => {
                    anyhow::ensure!(!pings.is_overdue(), "the operator stopped answering");
                    outgoing.push(FromSidecar::Ping { number: pings.send(sidecar.clock.now()) });
                }
                line = lines.next() => {
                    self.receive(&line.context("the operator closed it")??, &mut pings).await?;
                    // One acknowledgement serves for all that has already arrived.
                    while let Some(Some(line)) = lines.next().now_or_never() {
                        self.receive(&line?, &mut pings).await?;
                    }
                }
                () = sidecar.fleet.has_news() => {}
                () = &mut stop => {}
            }
        }
    }

    fn applied(&self) -> FromSidecar {
        let active = self.sidecar.active.load();
        let stamp = self.sidecar.fleet.position().map_or(0, |position| position.stamp);
        FromSidecar::Applied {
            stamp,
            rules: active.version.clone(),
            problems: self.sidecar.problems().into_iter().take(5).collect(),
        }
    }

    async fn receive(&mut self, line: &str, pings: &mut Pings) -> anyhow::Result<()> {
        let (sidecar, fleet) = (self.sidecar.clone(), &self.sidecar.fleet);

        match serde_json::from_str(line).context("it sent a message that cannot be read")? {
            FromOperator::Refused { cause, message } => bail!(Refused { cause, message }),
            FromOperator::Reset { position } => {
                let stamp = position.stamp;
                if fleet.reset(position) {
                    tracing::warn!("the invalidation log no longer reaches back to this sidecar; dropping every entry");
                    sidecar.invalidate_here(&Invalidation::everything(), Source::Gap);
                }
                sidecar.live.reached(stamp);
            }
            FromOperator::Invalidate(record) => {
                if !fleet.receive(&record, true) {
                    sidecar.invalidate_here(&record.invalidation, Source::Operator);
                }
                // Its own again, since a browser may have been answered by a pod that did not have it yet.
                sidecar.live.reached(record.stamp);
                sidecar.announce(&record.invalidation);
            }
            FromOperator::Rules { version, set } => {
                // The lease starts before the first rule can store anything.
                pings.unanswered.front().iter().for_each(|(_, sent_at, _)| fleet.start_lease(*sent_at));
                let (secrets, rules, named) = (self.secrets.clone(), set.rules.len(), version.clone());
                let problems = tokio::task::spawn_blocking(move || sidecar.apply(&set, version, secrets)).await?;
                tracing::info!(version = named, rules, ?problems, "applied a rule set");
            }
            FromOperator::Known { id, stamp } => _ = fleet.log.lock().outbox.stamp(&id, stamp),
            FromOperator::Progress { head, durable, settled, complete } => {
                fleet.progress(head, durable, settled, complete)
            }
            FromOperator::Pong { number } => {
                pings.answered(number).into_iter().for_each(|sent_at| fleet.renew(sent_at));
                if !fleet.connected.swap(true, SeqCst) {
                    tracing::info!("the stream to the operator is up");
                }
            }
            FromOperator::Unknown => {}
        }
        Ok(())
    }
}
