//! Finds what makes a cache do less than its owner thinks, and says how to mend it.

use std::collections::{BTreeMap, BTreeSet};

use k8s_openapi::apimachinery::pkg::util::intstr::IntOrString;
use larder_crds::Capture;

use super::{members::Members, policies::Policies};
use crate::{
    admission::inject::{OWN_PORT_NAME, shape},
    facts::{PodFacts, ServiceFacts},
    status::writer::{Kind, Target, Writer},
};

#[derive(Default)]
pub struct Diagnosis {
    warnings: BTreeMap<String, Vec<String>>,
    /// By cache, reason and text. Each has had its Event.
    findings: BTreeSet<(String, &'static str, String)>,
}

impl Diagnosis {
    pub fn warnings(&self, cache: &str) -> &[String] {
        self.warnings.get(cache).map_or(&[], Vec::as_slice)
    }

    pub fn renew(
        &mut self,
        members: &Members,
        services: &BTreeMap<String, ServiceFacts>,
        policies: &Policies,
        writer: &Writer,
    ) {
        let mut shapes = BTreeMap::new();
        let mut findings = BTreeMap::new();
        for (name, member) in members.iter().filter(|(_, member)| !member.facts.finished && !member.facts.terminating) {
            let pod = &member.facts;
            let wanted = shapes
                .entry(&pod.cache)
                .or_insert_with(|| shape(&policies.config(&pod.cache).cloned().unwrap_or_default()));
            if let Some((reason, text)) = examine_pod(pod, wanted) {
                let target = || Target { kind: Kind::Pod, name: name.clone(), uid: pod.uid.clone() };
                findings.entry((pod.cache.clone(), reason, text)).or_insert_with(target);
            }
            for (name, service) in services {
                if let Some(text) = examine_service(name, service, pod) {
                    let target = || Target { kind: Kind::Service, name: name.clone(), uid: service.uid.clone() };
                    findings.entry((pod.cache.clone(), "ServiceBypassesCache", text)).or_insert_with(target);
                }
            }
        }
        self.warnings.clear();
        for (finding @ (cache, reason, text), target) in &findings {
            self.warnings.entry(cache.clone()).or_default().push(text.clone());
            if !self.findings.contains(finding) {
                writer.warn(target.clone(), reason, text);
            }
        }
        self.findings = findings.into_keys().collect();
    }
}

fn examine_pod(pod: &PodFacts, wanted_shape: &str) -> Option<(&'static str, String)> {
    let workload = &pod.workload;
    let restart = || match workload.split_once('/') {
        Some(("deployment" | "statefulset" | "daemonset", _)) => format!("run kubectl rollout restart {workload}"),
        _ => "re-create its pods".into(),
    };
    match (&pod.injected, &pod.declined) {
        (None, Some(reason)) => Some(("SidecarDeclined", format!("{workload} has the label but no sidecar: {reason}"))),
        (None, None) => {
            let cause = "the operator was away when it started, it was labelled later, or its namespace is excluded";
            Some(("SidecarMissing", format!("{workload} has the label but no sidecar: {cause}; {}", restart())))
        }
        (Some(injected), _) if injected.shape != wanted_shape => Some((
            "RestartNeeded",
            format!("{workload} needs a restart to take up a change to its CacheConfig; {}", restart()),
        )),
        (Some(injected), _) => injected.missing_volume.as_ref().map(|volume| {
            (
                "VolumeMissing",
                format!("{workload} has no volume {volume}, so its disk tier is an emptyDir; add the volume"),
            )
        }),
    }
}

fn examine_service(name: &str, service: &ServiceFacts, pod: &PodFacts) -> Option<String> {
    let injected = pod.injected.as_ref().filter(|injected| !injected.port_name.is_empty())?;
    if !service.selector.iter().all(|(label, value)| pod.labels.get(label) == Some(value)) {
        return None;
    }
    let Some(app_port) = injected.app_port else {
        let workload = &pod.workload;
        return Some(format!("Service {name} bypasses the cache: {workload} declares no port; give it one named http"));
    };
    let bypasses =
        injected.capture == Capture::PortName && service.target_ports.contains(&IntOrString::Int(app_port.into()));
    let mend = match injected.port_name.as_str() {
        OWN_PORT_NAME => "name the container's port http and use that as targetPort".into(),
        named => format!("set targetPort: {named}"),
    };
    bypasses.then(|| format!("Service {name} bypasses the cache: its targetPort is the number {app_port}; {mend}, or use capture: Redirect"))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::admission::inject::Injected;

    fn pod(capture: Capture) -> PodFacts {
        let injected = Some(Injected {
            shape: "s".into(),
            capture,
            app_port: Some(8080),
            port_name: "http".into(),
            ..Injected::default()
        });
        PodFacts {
            labels: [("app".into(), "shop".into())].into(),
            workload: "deployment/shop".into(),
            injected,
            ..PodFacts::default()
        }
    }

    #[test]
    fn only_a_service_that_reaches_the_app_by_number_bypasses() {
        let examine = |app: &str, target, capture| {
            let service = ServiceFacts {
                selector: [("app".into(), app.into())].into(),
                target_ports: vec![target],
                uid: "u".into(),
            };
            examine_service("web", &service, &pod(capture))
        };
        assert!(examine("shop", IntOrString::Int(8080), Capture::PortName).unwrap().contains("set targetPort: http"));
        assert_eq!(examine("shop", IntOrString::Int(8080), Capture::Redirect), None);
        assert_eq!(examine("shop", IntOrString::Int(9090), Capture::PortName), None);
        assert_eq!(examine("shop", IntOrString::String("http".into()), Capture::PortName), None);
        assert_eq!(examine("blog", IntOrString::Int(8080), Capture::PortName), None);
    }

    #[test]
    fn a_pod_of_another_shape_is_named_for_a_restart() {
        assert_eq!(examine_pod(&pod(Capture::PortName), "s"), None);
        assert!(
            examine_pod(&pod(Capture::PortName), "t").unwrap().1.ends_with("kubectl rollout restart deployment/shop")
        );
    }
}
