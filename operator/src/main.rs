//! `larder-operator`. Every replica keeps the certificates and answers the webhooks; the leader also watches the
//! resources and serves the sidecars. [`tenant`] is a resource's whole way from a watch to its status.

mod admission;
mod certificates;
mod election;
mod facts;
mod http;
mod leader;
mod log;
mod metrics;
mod push;
mod settings;
mod status;
mod tenant;
mod watch;

use std::sync::Arc;

use anyhow::Context;
use clap::Parser;
use kube::Client;
use settings::Settings;
use tokio::signal::unix::{SignalKind, signal};
use tokio_util::sync::CancellationToken;
use tracing_subscriber::EnvFilter;

use crate::{certificates::Certificates, election::Election, leader::Leader, metrics::Metrics};

/// What every part of a replica shares.
pub struct Operator {
    pub client: Client,
    pub settings: Settings,
    pub certificates: Arc<Certificates>,
    pub metrics: Metrics,
    /// Set while this replica leads.
    pub leader: arc_swap::ArcSwapOption<Leader>,
}

#[tokio::main(worker_threads = 2)]
async fn main() -> anyhow::Result<()> {
    let settings = Settings::parse();
    let filter = EnvFilter::try_from_env("LARDER_LOG").unwrap_or_else(|_| EnvFilter::new("info"));
    tracing_subscriber::fmt().json().flatten_event(true).with_env_filter(filter).with_writer(std::io::stderr).init();
    let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    let operator = Arc::new(Operator {
        client: Client::try_default().await.context("cannot reach a cluster")?,
        settings,
        certificates: Arc::default(),
        metrics: Metrics::default(),
        leader: Default::default(),
    });
    let settings = &operator.settings;
    tracing::info!(version = env!("CARGO_PKG_VERSION"), replica = settings.pod_name, "starting");
    tokio::spawn(certificates::keep(operator.clone()));
    tokio::spawn(metrics::serve(operator.clone(), http::listen(settings.health_port).await?));
    tokio::spawn(push::serve(operator.clone(), http::listen(settings.stream_port).await?));
    let stop = CancellationToken::new();
    let webhooks =
        tokio::spawn(admission::serve(operator.clone(), http::listen(settings.webhook_port).await?, stop.clone()));
    let mut leading = tokio::spawn(lead_when_elected(operator.clone(), stop.clone()));
    tokio::select! {
        _ = terminate.recv() => {}
        _ = interrupt.recv() => {}
        ended = &mut leading => return ended?,
    }
    stop.cancel();
    tokio::join!(leading, webhooks).0?
}

async fn lead_when_elected(operator: Arc<Operator>, stop: CancellationToken) -> anyhow::Result<()> {
    let mut election = Election::new(&operator);
    while let Some(mandate) = stop.run_until_cancelled(election.win()).await {
        tracing::info!("this replica leads");
        let leader = Leader::start(operator.clone(), mandate.clone());
        operator.leader.store(Some(leader.clone()));
        let failed = tokio::select! {
            () = election.hold(&mandate) => false,
            () = stop.cancelled() => false,
            () = leader.failed.cancelled() => true,
        };
        mandate.end();
        operator.leader.store(None);
        tracing::info!("this replica no longer leads");
        anyhow::ensure!(!failed, "a part of the operator failed; restarting");
    }
    election.resign().await;
    Ok(())
}
