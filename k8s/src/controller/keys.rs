//! The mesh's keys: the ones that the user brings, or else one that the controller makes and renews.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use k8s_openapi::jiff::Timestamp;
use kube::ResourceExt;
use serde_json::json;

use super::Controller;
use crate::cluster::api::{self, Object, SECRET, annotation, encoded, namespace_of};
use crate::cluster::report::Reach;
use crate::cluster::rotation::{KEY_MADE, Rotation, Timing, keys_in, new_key};
use crate::containers::KEYS;

const POLL: Duration = Duration::from_secs(2);
/// Nobody waits for a renewal, so it gives slow sidecars and long requests plenty of time.
const PATIENCE: Duration = Duration::from_secs(600);

impl Controller {
    fn check_keys(&self, secret: &Object) -> anyhow::Result<Vec<String>> {
        let keys = keys_in(secret).context("it has no entry `keys`");
        keys.and_then(|keys| (self.options.checks.key_ids)(&keys))
            .with_context(|| format!("the Secret {}", api::name_of(secret)))
    }

    /// The Secret that the keys come from. If that is broken or gone, it is the last one that was not.
    pub(super) fn keys(&self) -> Option<Arc<Object>> {
        let mut last = self.last_keys.lock();
        if let Some(secret) = self.view.key_source.only().filter(|secret| self.check_keys(secret).is_ok()) {
            *last = Some(secret);
        }
        last.clone()
    }

    pub(super) fn key_ids(&self) -> Vec<String> {
        self.keys().and_then(|secret| self.check_keys(&secret).ok()).unwrap_or_default()
    }

    pub(super) async fn keep_keys(&self) -> anyhow::Result<()> {
        if let Some(secret) = self.view.key_source.only() {
            return self.check_keys(&secret).map(drop);
        }
        if let Some(name) = &self.options.keys_from {
            anyhow::bail!("the Secret {name} does not exist");
        }
        let mut secret = SECRET.object(&self.options.namespace, KEYS, json!({}));
        let (keys, made) = match self.keys_in_use().await? {
            Some(known) => {
                (keys_in(&known).unwrap_or_default(), annotation(&known, KEY_MADE).map(str::to_owned))
            }
            None => (new_key(), Some(Timestamp::now().to_string())),
        };
        secret.data = json!({"data": {"keys": encoded(&keys)}});
        secret.annotations_mut().extend(made.map(|made| (KEY_MADE.to_owned(), made)));
        if self.cluster.create(SECRET, &secret).await?.is_some() {
            tracing::info!("made the Secret {KEYS}");
        }
        Ok(())
    }

    /// If the Secret was deleted, a new key would reach the sidecars one by one, and they would refuse each other
    /// meanwhile. Only a copy in a labelled namespace is believed, since that is given the keys anyway.
    async fn keys_in_use(&self) -> anyhow::Result<Option<Arc<Object>>> {
        if let Some(known) = self.keys() {
            return Ok(Some(known));
        }
        let is_believed = |copy: &Object| {
            api::is_ours(copy)
                && self.view.namespaces.get("", namespace_of(copy)).is_some_and(|own| own.is_enabled())
                && self.check_keys(copy).is_ok()
        };
        Ok(self
            .cluster
            .list(SECRET, None, &api::named(KEYS))
            .await?
            .into_iter()
            .find(is_believed)
            .map(Arc::new))
    }

    pub(super) async fn renew_keys(self: Arc<Self>) {
        let Some(lifetime) = self.options.key_lifetime.filter(|_| self.options.keys_from.is_none()) else {
            return;
        };
        let is_due = |secret: Arc<Object>| {
            let made = annotation(&secret, KEY_MADE).and_then(|made| made.parse::<Timestamp>().ok());
            made.is_some_and(|made| {
                Timestamp::now().duration_since(made).as_secs_f64() > lifetime.as_secs_f64()
            })
        };
        let rotation = Rotation {
            cluster: &self.cluster,
            reach: Reach::Direct,
            namespace: &self.options.namespace,
            secret: KEYS,
            checks: self.options.checks,
            timing: Timing { timeout: PATIENCE, linger: PATIENCE.min(lifetime / 10) },
        };
        loop {
            tokio::time::sleep(POLL).await;
            if self.is_leading() && self.view.key_source.only().is_some_and(is_due) {
                let mut tell = |step: &str| tracing::info!(step = step.trim(), "renewing the mesh's key");
                self.note("renew the mesh's key", rotation.run(&mut tell).await);
            }
        }
    }
}
