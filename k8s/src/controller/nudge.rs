//! Gets a change from a namespace's ConfigMap or Secret into its Pods at once.
//!
//! A kubelet refreshes a Pod's volumes only every minute or two, or when the Pod itself changes. So we change it, by
//! an annotation.

use serde_json::{Value, json};

use super::{Controller, run_all};
use crate::cluster::api::POD;
use crate::cluster::pod::Pod;
use crate::containers::{REVISION_ANNOTATION, SERVICES_ANNOTATION};
use crate::surroundings::{in_order, selects, service_file};

impl Controller {
    pub(super) async fn nudge_pods(&self) -> anyhow::Result<()> {
        let (pods, mut writes) = (self.view.pods.all(), Vec::new());
        for pod in pods.iter().filter(|pod| pod.is_lasting()) {
            let (mut annotations, revision) = (json!({}), self.view.revision(&pod.namespace));
            if pod.revision.as_deref().and_then(|own| own.split('/').next()) != Some(&revision) {
                annotations[REVISION_ANNOTATION] = revision.into();
            }
            if let Some(present) = &pod.service_file {
                let wanted = self.service_file_of(pod);
                if *present != wanted {
                    annotations[SERVICES_ANNOTATION] = wanted.into();
                }
            }
            if annotations != json!({}) {
                writes.push(self.annotate(pod, annotations));
            }
        }
        run_all(writes).await
    }

    /// The kubelet may have heard of the annotation before it heard of the new contents.
    pub(super) async fn nudge_again(&self, pod: &Pod, attempt: u32) -> anyhow::Result<()> {
        let value = format!("{}/{attempt}", self.view.revision(&pod.namespace));
        self.annotate(pod, json!({REVISION_ANNOTATION: value})).await
    }

    async fn annotate(&self, pod: &Pod, annotations: Value) -> anyhow::Result<()> {
        self.cluster
            .merge(POD, &pod.namespace, &pod.name, json!({"metadata": {"annotations": annotations}}))
            .await
    }

    /// A Service is often made a moment after its Pods, when both are in one manifest.
    fn service_file_of(&self, pod: &Pod) -> String {
        let services = self.view.services.in_namespace(&pod.namespace);
        let selecting = services.iter().filter(|service| selects(service, &pod.labels));
        service_file(&in_order(selecting.filter_map(|service| service["name"].as_str())), &pod.namespace)
    }
}
