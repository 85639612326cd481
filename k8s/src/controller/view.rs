//! The controller's picture of the cluster, kept up to date by watches.
//!
//! It holds a summary of each object and not the object. Above all, it holds a digest of each namespace's copy of the
//! policies, so that memory does not grow with their size times the number of namespaces.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use ipnet::IpNet;
use kube::runtime::watcher::{self, Event};
use parking_lot::RwLock;
use serde_json::{Value, json};
use tokio::sync::Notify;

use super::Options;
use super::copies::Stored;
use crate::cluster::Cluster;
use crate::cluster::api::{self, Kind, Object, name_of, namespace_of};
use crate::cluster::config::Config;
use crate::cluster::pod::Pod;
use crate::cluster::policies::PolicyResource;
use crate::cluster::published::{Namespace, Published};
use crate::containers::{KEYS, POLICIES};
use crate::injector::MARK_SELECTOR;
use crate::items;

const RETRY: Duration = Duration::from_secs(1);
/// For a kind that the cluster is too old to have.
const RETRY_UNKNOWN: Duration = Duration::from_secs(300);
/// Objects in a page of a list. ConfigMaps and Policies can take 1 MiB each.
const PAGE: u32 = 100;
const PAGE_OF_LARGE: u32 = 8;

/// By namespace and name.
type Rows<T> = BTreeMap<(String, String), Arc<T>>;

/// The summaries of all objects that one watch covers. There are no rows until the first list is whole.
pub(super) struct Table<T>(Arc<RwLock<Option<Rows<T>>>>);

impl<T> Table<T> {
    fn is_complete(&self) -> bool {
        self.0.read().is_some()
    }

    /// `namespace` is empty for what belongs to none.
    pub fn get(&self, namespace: &str, name: &str) -> Option<Arc<T>> {
        self.0.read().as_ref()?.get(&(namespace.to_owned(), name.to_owned())).cloned()
    }

    pub fn all(&self) -> Vec<Arc<T>> {
        self.0.read().iter().flat_map(Rows::values).cloned().collect()
    }

    /// For a watch of one name.
    pub fn only(&self) -> Option<Arc<T>> {
        self.0.read().as_ref()?.values().next().cloned()
    }

    pub fn rows(&self) -> Rows<T> {
        self.0.read().clone().unwrap_or_default()
    }

    pub fn in_namespace(&self, namespace: &str) -> Vec<Arc<T>> {
        let rows = self.0.read();
        let from_here = rows.iter().flat_map(|rows| rows.range((namespace.to_owned(), String::new())..));
        from_here.take_while(|((own, _), _)| own == namespace).map(|(_, row)| row.clone()).collect()
    }
}

#[derive(PartialEq)]
pub(super) struct PolicyRow {
    pub resource: Result<PolicyResource, String>,
    pub generation: Option<i64>,
    pub status: Value,
}

pub(super) struct View {
    pub namespaces: Table<Namespace>,
    /// Only those with a sidecar.
    pub pods: Table<Pod>,
    /// The name and selector of each.
    pub services: Table<Value>,
    pub policies: Table<PolicyRow>,
    /// `safenom-policies` and `safenom-keys`, in every namespace.
    pub policy_maps: Table<Stored>,
    pub key_secrets: Table<Stored>,
    /// Where the keys come from.
    pub key_source: Table<Object>,
    pub tls_secret: Table<Object>,
    pub webhook_configurations: [(Kind, Table<Object>); 2],
    pub pod_networks: Table<Vec<IpNet>>,
    pub service_networks: Table<Vec<IpNet>>,
    values: Table<Option<Arc<Config>>>,
    last_good_values: Arc<RwLock<Option<Arc<Config>>>>,
    home: String,
    changed: Arc<Notify>,
}

impl View {
    pub fn watch(cluster: &Cluster, options: &Options) -> View {
        let watches = Watches { cluster, changed: Arc::default() };
        let (home, checks) = (options.namespace.clone(), options.checks);
        let all = || watcher::Config::default().page_size(PAGE);
        let named = |name: &str| all().fields(&format!("metadata.name={name}"));
        let whole = |kind, namespace, name| watches.start(kind, namespace, named(name), |object| object);

        let last_good_values = Arc::new(RwLock::new(None));
        let last_good = last_good_values.clone();
        let read_values = move |map: Object| {
            match Config::parse(&map.data).and_then(|config| config.check(&checks).map(|()| config)) {
                Ok(config) => *last_good.write() = Some(Arc::new(config)),
                Err(error) => tracing::error!(cause = format!("{error:#}"), "the chart's values are wrong"),
            }
            last_good.read().clone()
        };
        let own_namespace = home.clone();
        let read_map = move |map: Object| {
            let published = (namespace_of(&map) == own_namespace).then(|| Published::of(&map)).flatten();
            Stored::of(map, published)
        };
        View {
            namespaces: watches.start(api::NAMESPACE, None, all(), |namespace| Namespace::of(&namespace)),
            pods: watches.start(api::POD, None, all().labels(MARK_SELECTOR), |pod| Pod::of(&pod)),
            services: watches.start(api::SERVICE, None, all(), |service| {
                let spec = &service.data["spec"];
                json!({"name": name_of(&service), "type": spec["type"], "selector": spec["selector"]})
            }),
            policies: watches.start(api::POLICY, None, all().page_size(PAGE_OF_LARGE), |policy| PolicyRow {
                resource: PolicyResource::of(&policy).map_err(|error| format!("{error:#}")),
                generation: policy.metadata.generation,
                status: policy.data["status"].clone(),
            }),
            policy_maps: watches.start(
                api::CONFIG_MAP,
                None,
                named(POLICIES).page_size(PAGE_OF_LARGE),
                read_map,
            ),
            key_secrets: watches.start(api::SECRET, None, named(KEYS), |secret| Stored::of(secret, None)),
            key_source: whole(api::SECRET, Some(&home), options.keys_from.as_deref().unwrap_or(KEYS)),
            tls_secret: whole(api::SECRET, Some(&home), &options.tls_secret),
            webhook_configurations: [api::MUTATING, api::VALIDATING]
                .map(|kind| (kind, whole(kind, None, &options.name))),
            pod_networks: watches
                .start(api::NODE, None, all(), |node| networks(&node.data["spec"]["podCIDRs"])),
            service_networks: watches
                .start(api::SERVICE_CIDR, None, all(), |range| networks(&range.data["spec"]["cidrs"])),
            values: watches.start(api::CONFIG_MAP, Some(&home), named(&options.name), read_values),
            last_good_values,
            home,
            changed: watches.changed,
        }
    }

    /// Until then, something that is missing from the view may well be in the cluster.
    pub fn is_complete(&self) -> bool {
        self.namespaces.is_complete()
            && self.pods.is_complete()
            && self.services.is_complete()
            && self.policies.is_complete()
            && self.policy_maps.is_complete()
            && self.key_secrets.is_complete()
            && self.key_source.is_complete()
            && self.tls_secret.is_complete()
            && self.webhook_configurations.iter().all(|(_, table)| table.is_complete())
            && self.pod_networks.is_complete()
            && self.service_networks.is_complete()
            && self.values.is_complete()
    }

    /// Only one task may wait on this.
    pub async fn changed(&self) {
        self.changed.notified().await;
    }

    pub fn config(&self) -> Option<Arc<Config>> {
        self.last_good_values.read().clone()
    }

    pub fn published(&self) -> Option<Arc<Published>> {
        self.policy_maps.get(&self.home, POLICIES)?.published.clone()
    }

    /// The ConfigMap that the chart of that release made keeps its labels.
    pub fn began_with_0_1(&self) -> bool {
        let original = self.policy_maps.get(&self.home, POLICIES);
        original.is_some_and(|map| api::label(&map.object, "app.kubernetes.io/version") == Some("0.1.0"))
    }

    /// Changes whenever the policies, modes or keys of `namespace` do.
    pub fn revision(&self, namespace: &str) -> String {
        let version = |copy: Option<Arc<Stored>>| copy?.object.metadata.resource_version.clone();
        let copies = [self.policy_maps.get(namespace, POLICIES), self.key_secrets.get(namespace, KEYS)];
        copies.map(|copy| version(copy).unwrap_or_default()).join(".")
    }
}

fn networks(list: &Value) -> Vec<IpNet> {
    items(list).filter_map(|network| network.as_str()?.parse().ok()).collect()
}

struct Watches<'c> {
    cluster: &'c Cluster,
    changed: Arc<Notify>,
}

impl Watches<'_> {
    fn start<T: PartialEq + Send + Sync + 'static>(
        &self,
        kind: Kind,
        namespace: Option<&str>,
        which: watcher::Config,
        summarise: impl Fn(Object) -> T + Send + 'static,
    ) -> Table<T> {
        let mut events = watcher::watcher(self.cluster.api(kind, namespace), which).boxed();
        let (table, changed) = (Table(Arc::default()), self.changed.clone());
        let mut filler = Filler { table: Table(table.0.clone()), listed: Rows::new() };
        tokio::spawn(async move {
            let mut is_failing = false;
            while let Some(event) = events.next().await {
                match event {
                    Ok(event) => {
                        is_failing &= matches!(event, Event::Init);
                        if filler.take(event, &summarise) {
                            changed.notify_one();
                        }
                    }
                    Err(watcher::Error::InitialListFailed(kube::Error::Api(status)))
                        if status.code == 404 && kind.name == api::SERVICE_CIDR.name =>
                    {
                        filler.take(Event::InitDone, &summarise);
                        tokio::time::sleep(RETRY_UNKNOWN).await;
                    }
                    Err(error) => {
                        if !std::mem::replace(&mut is_failing, true) {
                            tracing::warn!(
                                kind = kind.name,
                                cause = error.to_string(),
                                "a watch has broken off"
                            );
                        }
                        tokio::time::sleep(RETRY).await;
                    }
                }
            }
        });
        table
    }
}

struct Filler<T> {
    table: Table<T>,
    /// A list under way. It takes the table's place only once it is whole.
    listed: Rows<T>,
}

impl<T: PartialEq> Filler<T> {
    /// Returns whether the table has changed.
    fn take(&mut self, event: Event<Object>, summarise: &impl Fn(Object) -> T) -> bool {
        let key = |object: &Object| (namespace_of(object).to_owned(), name_of(object).to_owned());
        let row = |mut object: Object| {
            object.metadata.managed_fields = None;
            (key(&object), Arc::new(summarise(object)))
        };
        match event {
            Event::Init => self.listed.clear(),
            Event::InitApply(object) => self.listed.extend([row(object)]),
            Event::InitDone => {
                *self.table.0.write() = Some(std::mem::take(&mut self.listed));
                return true;
            }
            Event::Apply(object) => {
                let (key, new) = row(object);
                return self.table.0.write().get_or_insert_default().insert(key, new.clone()) != Some(new);
            }
            Event::Delete(object) => {
                return self.table.0.write().get_or_insert_default().remove(&key(&object)).is_some();
            }
        }
        false
    }
}
