//! One term of leadership: the watches, and a task for each namespace. All of it ends with the mandate.

use std::{collections::HashMap, sync::Arc};

use k8s_openapi::api::core::v1::{Pod, Service};
use kube::{
    Api,
    api::{ApiResource, DynamicObject},
};
use larder_crds::{CACHE_LABEL, CacheConfig, CacheInvalidation, CacheRule};
use parking_lot::Mutex;
use tokio::{
    sync::{mpsc, watch},
    time::Instant,
};
use tokio_util::sync::CancellationToken;

use crate::{
    Operator,
    election::Mandate,
    facts::Change,
    log,
    tenant::{self, Message},
};

const WATCHES: usize = 5;

pub struct Leader {
    pub operator: Arc<Operator>,
    pub mandate: Mandate,
    /// Tells this term's log writes and rule sets from those of any other.
    pub term: String,
    pub since: Instant,
    /// Set if one of its tasks panics. Going on without it would leave a namespace unserved.
    pub failed: CancellationToken,
    tenants: Mutex<HashMap<String, mpsc::UnboundedSender<Message>>>,
    lists: watch::Sender<usize>,
}

impl Leader {
    pub fn start(operator: Arc<Operator>, mandate: Mandate) -> Arc<Self> {
        let client = operator.client.clone();
        let leader = Arc::new(Self {
            operator,
            mandate,
            term: format!("{:012x}", fastrand::u64(..1 << 48)),
            since: Instant::now(),
            failed: CancellationToken::new(),
            tenants: Mutex::default(),
            lists: watch::Sender::new(0),
        });
        for (resource, change) in [
            (ApiResource::erase::<CacheRule>(&()), Change::Rule as fn(_) -> _),
            (ApiResource::erase::<CacheConfig>(&()), Change::Config),
            (ApiResource::erase::<CacheInvalidation>(&()), Change::Invalidation),
        ] {
            let api: Api<DynamicObject> = Api::all_with(client.clone(), &resource);
            leader.spawn(crate::watch::run(leader.clone(), api, "", change));
        }
        leader.spawn(crate::watch::run(leader.clone(), Api::<Pod>::all(client.clone()), CACHE_LABEL, Change::Pod));
        leader.spawn(crate::watch::run(leader.clone(), Api::<Service>::all(client), "", Change::Service));
        leader.spawn(log::announce_stored(leader.clone()));
        leader
    }

    pub fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        let running = tokio::spawn(self.mandate.ended.clone().run_until_cancelled_owned(task));
        let failed = self.failed.clone();
        tokio::spawn(async move { running.await.inspect_err(|_| failed.cancel()) });
    }

    /// Hands a message to a namespace's task, which it starts if need be.
    pub fn send(self: &Arc<Self>, namespace: &str, message: Message) {
        let mut tenants = self.tenants.lock();
        let tenant = tenants.entry(namespace.to_owned()).or_insert_with(|| {
            let (sender, inbox) = mpsc::unbounded_channel();
            self.spawn(tenant::run(self.clone(), namespace.to_owned(), inbox));
            sender
        });
        // It fails only once the term is over.
        let _ = tenant.send(message);
    }

    /// Forgets a namespace, unless a message for it has just come in.
    pub fn retire(&self, namespace: &str, inbox: &mpsc::UnboundedReceiver<Message>) -> bool {
        let mut tenants = self.tenants.lock();
        inbox.is_empty() && tenants.remove(namespace).is_some()
    }

    pub fn listed(&self) {
        self.lists.send_modify(|done| *done += 1);
    }

    /// Until every watch has listed, a missing pod or rule may just not have been seen yet.
    pub async fn all_listed(&self) {
        let _ = self.lists.subscribe().wait_for(|done| *done >= WATCHES).await;
    }
}
