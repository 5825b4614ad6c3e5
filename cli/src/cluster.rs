//! Reaching a cluster as kubectl would.

use anyhow::Context;
use kube::{
    Client, Config,
    config::{KubeConfigOptions, Kubeconfig},
};

#[derive(clap::Args)]
pub struct Access {
    /// Default: that of the kubeconfig's context.
    #[arg(short, long)]
    namespace: Option<String>,
    /// The kubeconfig's context to use.
    #[arg(long)]
    context: Option<String>,
    /// Default: $KUBECONFIG, else ~/.kube/config, else the pod's service account.
    #[arg(long, value_name = "FILE")]
    kubeconfig: Option<std::path::PathBuf>,
}

impl Access {
    /// A client whose default namespace is the chosen one.
    pub async fn connect(&self) -> anyhow::Result<Client> {
        let options = KubeConfigOptions { context: self.context.clone(), ..KubeConfigOptions::default() };
        let mut config = match (&self.kubeconfig, &self.context) {
            (Some(file), _) => Config::from_custom_kubeconfig(Kubeconfig::read_from(file)?, &options).await?,
            (None, Some(_)) => Config::from_kubeconfig(&options).await?,
            (None, None) => {
                Config::infer().await.ok().context("found no cluster; set KUBECONFIG or give --kubeconfig")?
            }
        };
        config.connect_timeout = Some(std::time::Duration::from_secs(10));
        if let Some(namespace) = &self.namespace {
            config.default_namespace.clone_from(namespace);
        }
        Ok(Client::try_from(config)?)
    }
}

pub fn block_on(command: impl Future<Output = anyhow::Result<()>>) -> anyhow::Result<()> {
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(command)
}

/// The API server's own words, without the structure around them.
pub fn explain(error: kube::Error) -> anyhow::Error {
    match error {
        kube::Error::Api(status) if status.code == 404 && !status.message.contains('"') => {
            anyhow::anyhow!("this cluster does not know Larder's resources; is the chart installed?")
        }
        kube::Error::Api(status) => anyhow::anyhow!(status.message),
        other => anyhow::Error::new(other).context("cannot reach the cluster"),
    }
}
