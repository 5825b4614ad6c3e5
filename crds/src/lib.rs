//! The resources of `larder.dev/v1alpha1`. Doc comments on their fields are what `kubectl explain` shows.
#![allow(clippy::duplicated_attributes, reason = "printer columns of the same type look like duplicates")]

mod config;
mod invalidation;
mod key;
pub mod limits;
mod origin;
mod rule;
mod scalars;
mod status;
mod storage;

pub use config::*;
pub use invalidation::*;
pub use key::*;
pub use origin::*;
pub use rule::*;
pub use scalars::*;
pub use status::*;
pub use storage::*;

use k8s_openapi::apiextensions_apiserver::pkg::apis::apiextensions::v1::{CustomResourceDefinition, JSON};
use kube::CustomResourceExt;

pub const GROUP: &str = "larder.dev";
pub const API_VERSION: &str = "larder.dev/v1alpha1";

/// The pod label whose value names the pod's cache.
pub const CACHE_LABEL: &str = "larder.dev/cache";
/// On a labelled pod that got no sidecar: the reason.
pub const DECLINED_ANNOTATION: &str = "larder.dev/declined";

/// The three definitions, as they are installed.
pub fn definitions() -> [CustomResourceDefinition; 3] {
    [CacheRule::crd(), CacheConfig::crd(), CacheInvalidation::crd()].map(with_unobserved_status)
}

/// To Flux and Helm an object without a status is already healthy, so a new one gets a status that says otherwise.
fn with_unobserved_status(mut definition: CustomResourceDefinition) -> CustomResourceDefinition {
    let roots = definition.spec.versions.iter_mut().filter_map(|v| v.schema.as_mut()?.open_api_v3_schema.as_mut());
    for status in roots.filter_map(|root| root.properties.as_mut()?.get_mut("status")) {
        status.default = Some(JSON(serde_json::json!({ "observedGeneration": -1 })));
        status.nullable = None;
    }
    definition
}
