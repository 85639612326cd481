//! A Pod can mount only what is in its own namespace, so each gets a copy of the policies and of the keys.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use anyhow::{Context, ensure};
use futures_util::FutureExt;
use k8s_openapi::jiff::{SignedDuration, Timestamp};
use k8s_pod::delivery::Mode;
use serde_json::{Value, json};

use super::{Controller, run_all};
use crate::cluster::api::{CONFIG_MAP, Kind, Object, SECRET, is_ours};
use crate::cluster::config::Config;
use crate::cluster::published::{Namespace, Published};
use crate::containers::{KEYS, POLICIES};

/// A copy that is younger may be for a Pod that is being admitted, and that the view does not have yet.
const MIN_AGE: SignedDuration = SignedDuration::from_secs(30);
const FIELDS: [&str; 2] = ["data", "binaryData"];

fn digest(contents: &Value) -> blake3::Hash {
    let mut hasher = blake3::Hasher::new();
    for field in FIELDS {
        let entries: BTreeMap<_, _> = contents[field].as_object().into_iter().flatten().collect();
        for text in
            entries.into_iter().flat_map(|(name, value)| [field, name, value.as_str().unwrap_or_default()])
        {
            hasher.update(&text.len().to_le_bytes()).update(text.as_bytes());
        }
    }
    hasher.finalize()
}

/// What a ConfigMap or a Secret should hold.
pub(super) struct Contents {
    fields: Value,
    digest: blake3::Hash,
}

impl Contents {
    pub fn new(fields: Value) -> Contents {
        Contents { digest: digest(&fields), fields }
    }
}

/// A ConfigMap or a Secret as it is in the cluster.
#[derive(PartialEq)]
pub(super) struct Stored {
    /// With its contents taken out.
    pub object: Object,
    digest: blake3::Hash,
    /// `false` for a ConfigMap that a chart of 0.1 made and no controller has written since.
    has_bundle: bool,
    /// Only for the original.
    pub published: Option<Arc<Published>>,
}

impl Stored {
    pub fn of(mut object: Object, published: Option<Published>) -> Stored {
        let (digest, has_bundle) = (digest(&object.data), object.data["binaryData"].is_object());
        if let Some(fields) = object.data.as_object_mut() {
            fields.retain(|field, _| !FIELDS.contains(&field.as_str()));
        }
        Stored { object, digest, has_bundle, published: published.map(Arc::new) }
    }

    pub fn is_ours(&self) -> bool {
        is_ours(&self.object)
    }
}

impl Controller {
    /// Makes the object or updates it. Whoever gets there first wins, and the next round looks again.
    pub(super) async fn store(
        &self,
        kind: Kind,
        namespace: &str,
        name: &str,
        present: Option<Arc<Stored>>,
        contents: &Contents,
    ) -> anyhow::Result<()> {
        match present {
            None => self
                .cluster
                .create(kind, &kind.object(namespace, name, contents.fields.clone()))
                .await
                .map(drop),
            Some(present) if present.digest == contents.digest => Ok(()),
            Some(present) => {
                ensure!(
                    present.is_ours(),
                    "the {} {name} in {namespace} is not SafeNom's: delete it",
                    kind.name
                );
                let mut object = present.object.clone();
                for (field, entries) in contents.fields.as_object().into_iter().flatten() {
                    object.data[field] = entries.clone();
                }
                self.cluster.replace(kind, &object).await.map(drop)
            }
        }
    }

    fn key_contents(&self) -> anyhow::Result<Contents> {
        let source = self.keys().context("there are no valid keys")?;
        Ok(Contents::new(json!({"data": {"keys": source.data["data"]["keys"]}})))
    }

    /// Whoever can make a Pod in a namespace can read its copy of the keys, so not every namespace may have one.
    fn may_have_copies(&self, name: &str, namespace: &Namespace, config: &Config) -> bool {
        let any_namespace = config.any_namespace.unwrap_or_else(|| !self.view.began_with_0_1());
        namespace.is_enabled()
            || config.namespaces.iter().any(|listed| listed == name)
            || (any_namespace && namespace.opt.as_deref() != Some("disabled"))
    }

    /// Gives a namespace its copies before its first Pod is admitted, so that the Pod does not wait for its volumes.
    pub(super) async fn provide(
        &self,
        name: &str,
        namespace: &Namespace,
        config: &Config,
    ) -> anyhow::Result<()> {
        let (map, secret) =
            (self.view.policy_maps.get(name, POLICIES), self.view.key_secrets.get(name, KEYS));
        ensure!(
            (map.is_some() && secret.is_some()) || self.may_have_copies(name, namespace, config),
            "the namespace {name} gets no policies or keys: label it safenom.io/inject=enabled, or list it in the \
             chart's value `namespaces`"
        );
        if secret.is_none() {
            self.store(SECRET, name, KEYS, None, &self.key_contents()?).await?;
        }
        if map.as_ref().is_none_or(|map| map.is_ours() && !map.has_bundle) {
            let published = self.view.published().context("there are no policies that compile")?;
            self.store(CONFIG_MAP, name, POLICIES, map, &Contents::new(published.copy(namespace.mode)))
                .await?;
        }
        Ok(())
    }

    pub(super) async fn keep_copies(&self) -> anyhow::Result<()> {
        let (Some(config), Some(published)) = (self.view.config(), self.view.published()) else {
            return Ok(());
        };
        let keys = self.key_contents()?;
        let namespaces = self.view.namespaces.rows();
        let is_used = |mode: &Option<Mode>| namespaces.values().any(|namespace| namespace.mode == *mode);
        let modes = [None, Some(Mode::Block), Some(Mode::Log)].into_iter().filter(is_used);
        let policies: Vec<_> = modes.map(|mode| (mode, Contents::new(published.copy(mode)))).collect();
        let pods = self.view.pods.all();
        let with_pods: BTreeSet<&str> =
            pods.iter().filter(|pod| !pod.has_ended).map(|pod| &*pod.namespace).collect();

        let mut writes = Vec::new();
        for ((_, name), namespace) in namespaces.iter().filter(|(_, namespace)| !namespace.is_terminating) {
            let is_home = *name == self.options.namespace;
            let is_wanted = is_home
                || namespace.is_enabled()
                || config.namespaces.contains(name)
                || with_pods.contains(name.as_str());
            let mut copies = Vec::new();
            // Keys that the user brings are copied to the controller's own namespace too. If the user stops bringing
            // them, that copy becomes the source, so the mesh keeps its key.
            if !is_home || self.options.keys_from.is_some() {
                copies.push((SECRET, KEYS, self.view.key_secrets.get(name, KEYS), &keys));
            }
            if let Some((_, contents)) = policies.iter().find(|(mode, _)| *mode == namespace.mode && !is_home)
            {
                copies.push((CONFIG_MAP, POLICIES, self.view.policy_maps.get(name, POLICIES), contents));
            }
            for (kind, object, present, contents) in copies {
                match &present {
                    Some(present) if !present.is_ours() => {}
                    Some(present) if !is_wanted && is_old(&present.object) => {
                        writes.push(self.cluster.delete(kind, name, object).boxed());
                    }
                    None if !is_wanted || !(is_home || self.may_have_copies(name, namespace, &config)) => {}
                    _ => writes.push(self.store(kind, name, object, present, contents).boxed()),
                }
            }
        }
        run_all(writes).await
    }
}

fn is_old(object: &Object) -> bool {
    object
        .metadata
        .creation_timestamp
        .as_ref()
        .is_some_and(|made| Timestamp::now().duration_since(made.0) > MIN_AGE)
}
