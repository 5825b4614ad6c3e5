//! Reaching the admin routes: of one `larder run`, or of each pod of a cache.

use std::{net::SocketAddr, time::Duration};

use anyhow::{Context, ensure};
use bytes::Bytes;
use http::{Method, Request, StatusCode, header};
use http_body_util::{BodyExt, Full, Limited};
use hyper_util::rt::TokioIo;
use k8s_openapi::api::core::v1::Pod;
use kube::{Api, ResourceExt, api::ListParams};
use larder_crds::CACHE_LABEL;
use serde_json::Value;
use tokio::io::{AsyncRead, AsyncWrite};

use crate::{
    cluster::{Access, explain},
    run::{DEFAULT_ADMIN, address},
};

const MAX_ANSWER: usize = 16 * 1024 * 1024;
const TIMEOUT: Duration = Duration::from_secs(600);

#[derive(clap::Args)]
pub struct Choice {
    /// In a cluster: the cache whose pods to ask, through a port-forward to each.
    #[arg(long, value_name = "NAME")]
    cache: Option<String>,
    /// Otherwise: the admin address of larder run.
    #[arg(long, value_name = "ADDR", default_value = DEFAULT_ADMIN, value_parser = address, conflicts_with = "cache")]
    admin: SocketAddr,
    #[command(flatten)]
    access: Access,
}

pub enum Sidecar {
    Local(SocketAddr),
    InPod { pods: Api<Pod>, name: String, port: u16 },
}

impl Choice {
    pub async fn find(&self) -> anyhow::Result<Vec<Sidecar>> {
        let Some(cache) = &self.cache else { return Ok(vec![Sidecar::Local(self.admin)]) };
        let pods: Api<Pod> = Api::default_namespaced(self.access.connect().await?);
        let running = ListParams::default().labels(CACHE_LABEL).fields("status.phase=Running");
        let listed = pods.list(&running).await.map_err(explain)?;
        let ours = listed.iter().filter(|pod| pod.labels().get(CACHE_LABEL) == Some(cache));
        let found: Vec<_> = ours
            .filter(|pod| pod.metadata.deletion_timestamp.is_none())
            .filter_map(|pod| Some(Sidecar::InPod { pods: pods.clone(), name: pod.name_any(), port: admin_port(pod)? }))
            .collect();
        ensure!(!found.is_empty(), "no running pod of this namespace has a sidecar of the cache {cache}");
        Ok(found)
    }
}

fn admin_port(pod: &Pod) -> Option<u16> {
    let spec = pod.spec.as_ref()?;
    let containers = spec.init_containers.iter().flatten().chain(&spec.containers);
    let mut variables = containers.filter(|own| own.name == "larder").flat_map(|own| own.env.iter().flatten());
    variables.find(|variable| variable.name == "LARDER_ADMIN_PORT")?.value.as_ref()?.parse().ok()
}

impl Sidecar {
    pub fn name(&self) -> String {
        match self {
            Self::Local(address) => address.to_string(),
            Self::InPod { name, .. } => name.clone(),
        }
    }

    pub async fn ask(&self, method: Method, path: &str, body: &Value) -> anyhow::Result<(StatusCode, Value)> {
        let head = Request::builder().method(method).uri(path).header(header::HOST, "localhost");
        let request = head.body(Full::from(body.to_string()))?;
        let asking = async {
            match self {
                Self::Local(address) => {
                    let stream = tokio::net::TcpStream::connect(address).await;
                    exchange(
                        stream.context("no larder run there; give its --admin, or --cache for a cluster")?,
                        request,
                    )
                    .await
                }
                Self::InPod { pods, name, port } => {
                    let mut forward = pods.portforward(name, &[*port]).await.context("cannot forward its port")?;
                    exchange(forward.take_stream(*port).context("cannot forward its port")?, request).await
                }
            }
        };
        tokio::time::timeout(TIMEOUT, asking).await.context("it does not answer")?
    }
}

async fn exchange(
    stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
    request: Request<Full<Bytes>>,
) -> anyhow::Result<(StatusCode, Value)> {
    let (mut sender, connection) = hyper::client::conn::http1::handshake(TokioIo::new(stream)).await?;
    tokio::spawn(connection);
    let (head, body) = sender.send_request(request).await?.into_parts();
    let body = Limited::new(body, MAX_ANSWER).collect().await.map_err(anyhow::Error::from_boxed)?.to_bytes();
    Ok((head.status, serde_json::from_slice(&body).context("this is not Larder's admin port")?))
}
