//! The ports on which the app reaches origins with a `localPort`. They follow the config, and are on 127.0.0.1 only.

use std::{
    collections::{BTreeMap, BTreeSet},
    net::Ipv4Addr,
    sync::Arc,
    time::Duration,
};

use tokio_util::task::AbortOnDropHandle;

use super::{Drain, listen, traffic};
use crate::Sidecar;

const RETRY_INTERVAL: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct LocalPorts(BTreeMap<u16, AbortOnDropHandle<()>>);

impl LocalPorts {
    /// Opens and closes ports as the config now has them. False if one is taken.
    pub fn adjust(&mut self, sidecar: &Arc<Sidecar>, drain: &Drain) -> bool {
        let wanted: BTreeSet<_> =
            sidecar.policy().config.origins.iter().filter_map(|origin| origin.local_port).collect();
        self.0.retain(|port, _| wanted.contains(port));
        let mut problems = Vec::new();
        for port in wanted.into_iter().filter(|port| !self.0.contains_key(port)).collect::<Vec<_>>() {
            match listen((Ipv4Addr::LOCALHOST, port).into()) {
                Ok(listener) => {
                    let (sidecar, drain) = (sidecar.clone(), drain.clone());
                    let serving = async move {
                        traffic::serve(&sidecar, listener, Some(port), &drain, std::future::pending()).await
                    };
                    self.0.insert(port, AbortOnDropHandle::new(tokio::spawn(serving)));
                }
                Err(cause) => problems.push(format!("cannot listen on the localPort {port}: {cause}")),
            }
        }
        if std::mem::replace(&mut *sidecar.port_problems.lock(), problems.clone()) != problems {
            problems.iter().for_each(|problem| tracing::error!("{problem}"));
        }
        problems.is_empty()
    }

    pub async fn follow(mut self, sidecar: Arc<Sidecar>, drain: Drain) {
        let mut changes = sidecar.rule_changes.subscribe();
        loop {
            let wait = if self.adjust(&sidecar, &drain) { larder_rules::units::CENTURY } else { RETRY_INTERVAL };
            let _ = tokio::time::timeout(wait, changes.changed()).await;
        }
    }
}
