//! Compiles what the cluster asks for, and puts it in force if it is sound.
//!
//! Admission refuses most of what is not, but it sees one change at a time, and none while it is down.

use std::sync::Arc;

use anyhow::{Context, anyhow};

use super::Controller;
use super::copies::Contents;
use crate::cluster::api::CONFIG_MAP;
use crate::cluster::policies::PolicySet;
use crate::cluster::published::{Compiled, Published};
use crate::containers::POLICIES;

/// Of the compiler's message, in the published ConfigMap and in each Policy's status.
const MAX_MESSAGE: usize = 4000;

/// The last set that was compiled, with what came of it.
#[derive(Default)]
pub(super) struct Publisher(Option<(PolicySet, Result<Compiled, String>)>);

impl Controller {
    pub(super) async fn publish(&self, publisher: &mut Publisher) -> anyhow::Result<()> {
        let config = self.view.config().context("the chart's values are missing or wrong")?;
        let resources: Result<_, _> =
            self.view.policies.all().iter().map(|row| row.resource.clone()).collect();
        let outcome = match resources {
            Ok(resources) => {
                self.compile(publisher, PolicySet { chart_files: config.policy_files.clone(), resources })
                    .await
            }
            Err(failure) => Err(failure),
        };
        let (compiled, failure) = match (outcome, self.view.published()) {
            (Ok(compiled), _) => (compiled, None),
            // Modes and networks still change.
            (Err(failure), Some(last)) => (Arc::unwrap_or_clone(last).compiled, Some(failure)),
            (Err(failure), None) => return Err(anyhow!(failure)),
        };
        let networks = self.networks(&config)?;
        let published = Published {
            compiled,
            mesh_mode: config.mode,
            inside: networks.inside.iter().map(ToString::to_string).collect(),
            outside_is_off: networks.outside_is_off,
            failure: failure.clone(),
        };
        let home = &self.options.namespace;
        let present = self.view.policy_maps.get(home, POLICIES);
        self.store(CONFIG_MAP, home, POLICIES, present, &Contents::new(published.original())).await?;
        failure.map_or(Ok(()), |failure| Err(anyhow!(failure).context("the last good ones stay")))
    }

    async fn compile(&self, publisher: &mut Publisher, set: PolicySet) -> Result<Compiled, String> {
        if let Some((_, outcome)) = publisher.0.as_ref().filter(|(last, _)| *last == set) {
            return outcome.clone();
        }
        let outcome = set.clone().compile(self.options.checks).await;
        let outcome = outcome.map_err(|error| format!("{error:#}").chars().take(MAX_MESSAGE).collect());
        if let Ok(compiled) = &outcome {
            tracing::info!(policies = compiled.policies.len(), "compiled");
        }
        publisher.0 = Some((set, outcome.clone()));
        outcome
    }
}
