//! `safenom controller`: keeps the cluster as the chart's values and the `Policy` resources say.
//!
//! It is never in a request's way. All that a sidecar needs is in its namespace's ConfigMap and Secret, so Pods go on
//! enforcing while the controller is down.
//!
//! Every replica watches the cluster into a `View`, answers the API server (`admit`), and takes the steps of
//! `go_round`, most of them only if it is the `leader`. Each step compares the view with what should be, and writes only
//! on top of the version that it saw. So a step can be repeated, and a second leader would waste effort but do no harm.

mod admit;
mod certificate;
mod copies;
mod keys;
mod leader;
mod networks;
mod nudge;
mod publish;
mod survey;
mod view;

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use self::leader::Leadership;
use self::view::View;
use crate::cluster::api::Object;
use crate::cluster::{Checks, Cluster};
use crate::webhook::Identity;

/// The longest time between two rounds.
const PERIOD: Duration = Duration::from_secs(1);
/// Changes come in bursts, and one round can take them all.
const SETTLE: Duration = Duration::from_millis(100);
/// Writes to the API server that are under way at once.
const AT_ONCE: usize = 8;

pub struct Options {
    pub namespace: String,
    /// Of its Service, its Lease, its ConfigMap and both webhook configurations.
    pub name: String,
    /// The Secret with the mesh's keys, if the user brings them.
    pub keys_from: Option<String>,
    /// How old a key of the controller's own making gets.
    pub key_lifetime: Option<Duration>,
    pub tls_secret: String,
    pub certificate: CertificateSource,
    pub checks: Checks,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum CertificateSource {
    /// The controller makes it, to last this long.
    Own(Duration),
    User,
    /// It also tells the API server whom to trust.
    CertManager,
}

pub struct Controller {
    options: Options,
    cluster: Cluster,
    view: View,
    leadership: Leadership,
    /// The last Secret that held valid keys.
    last_keys: Mutex<Option<Arc<Object>>>,
    /// Admission compiles one set at a time, so that many requests cannot use up the memory.
    compiling: tokio::sync::Mutex<()>,
    failures: Mutex<HashMap<&'static str, String>>,
}

impl Controller {
    /// Has to be called inside the runtime. It sets `identity` once there is a certificate to serve.
    pub fn start(cluster: Cluster, options: Options, identity: Arc<Identity>) -> Arc<Controller> {
        let controller = Arc::new(Controller {
            view: View::watch(&cluster, &options),
            options,
            cluster,
            leadership: Leadership::new(),
            last_keys: Mutex::default(),
            compiling: tokio::sync::Mutex::default(),
            failures: Mutex::default(),
        });
        tokio::spawn(controller.clone().compete_for_lease());
        tokio::spawn(controller.clone().follow_certificate(identity));
        tokio::spawn(controller.clone().go_round());
        tokio::spawn(controller.clone().survey_sidecars());
        tokio::spawn(controller.clone().renew_keys());
        controller
    }

    pub(crate) fn why_not_ready(&self) -> Option<&'static str> {
        if !self.view.is_complete() {
            Some("it has not read the cluster yet")
        } else if self.view.config().is_none() {
            Some("the chart's values are missing or wrong")
        } else if self.view.published().is_none() && self.view.policies.all().is_empty() {
            // With a Policy at fault, it has to be ready all the same, or nobody could mend that Policy.
            Some("there are no policies that compile")
        } else if self.keys().is_none() {
            Some("there are no valid keys")
        } else {
            None
        }
    }

    fn is_leading(&self) -> bool {
        self.leadership.is_held() && self.view.is_complete()
    }

    async fn go_round(self: Arc<Self>) {
        let (mut trust, mut publisher) = (certificate::Trust::default(), publish::Publisher::default());
        loop {
            // Any replica makes what it needs to get ready. In an upgrade the leader is an old replica, which may
            // know nothing of a Secret that the new ones use, and which stays until they are ready.
            if self.view.is_complete() {
                self.note("make the webhook's certificate", self.keep_certificate().await);
                self.note("set the webhook's CA", self.keep_trust(&mut trust).await);
                self.note("keep the keys", self.keep_keys().await);
                if self.is_leading() || self.view.published().is_none() {
                    self.note("put the policies in force", self.publish(&mut publisher).await);
                }
            }
            if self.is_leading() {
                self.note("give every namespace its copies", self.keep_copies().await);
                self.note("tell every Pod of a change", self.nudge_pods().await);
            }
            let _ = tokio::time::timeout(PERIOD, self.view.changed()).await;
            tokio::time::sleep(SETTLE).await;
        }
    }

    /// Logs a step's failure, once for as long as it stays the same. The next round tries again.
    fn note(&self, step: &'static str, result: anyhow::Result<()>) {
        let mut failures = self.failures.lock();
        let Err(error) = result else {
            failures.remove(step);
            return;
        };
        let cause = format!("{error:#}");
        if failures.insert(step, cause.clone()).as_ref() != Some(&cause) {
            tracing::error!(cause, "cannot {step}");
        }
    }

    fn exempt_namespaces(&self) -> [String; 2] {
        ["kube-system".to_owned(), self.options.namespace.clone()]
    }
}

/// Runs all `writes`, a few at a time, whether or not some fail. The error is that of the first.
async fn run_all(writes: Vec<impl Future<Output = anyhow::Result<()>>>) -> anyhow::Result<()> {
    use futures_util::StreamExt;
    let results: Vec<_> = futures_util::stream::iter(writes).buffered(AT_ONCE).collect().await;
    results.into_iter().collect()
}
