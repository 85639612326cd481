//! What the sidecar loads from files, at start-up and again when they change.

use std::sync::Arc;

use anyhow::Context;
use arc_swap::ArcSwapOption;
use policy_lang::Files;

use super::flags::Flags;
use super::watch::{Reload, Watcher};
use crate::catalog::Catalog;
use crate::load;
use crate::metrics::Metrics;
use crate::monitor::Monitor;
use crate::net::tls::Tls;
use crate::wire::keys::Keys;

pub struct Loader {
    flags: Arc<Flags>,
    metrics: Arc<Metrics>,
    policies: Watcher,
    keys: Watcher,
    certificates: Watcher,
}

fn catalog(
    flags: &Flags,
    files: Arc<dyn Files>,
    earlier: Option<&Catalog>,
    metrics: &Metrics,
) -> anyhow::Result<Catalog> {
    let program = load::program(&flags.policies(), files)?;
    for warning in program.warnings() {
        tracing::warn!(
            at = warning.location.to_string(),
            warning = warning.message,
            "a policy may not say what was meant"
        );
    }
    if program.policies().is_empty() {
        tracing::warn!("the files hold no policy, so nothing is checked");
    }
    Catalog::new(program, earlier, metrics)
}

fn keys(flags: &Flags, files: &dyn Files) -> anyhow::Result<Keys> {
    let Some(path) = &flags.key_file else { return Ok(Keys::public()) };
    Keys::parse(&load::text(path, files).context("--key-file")?)
        .with_context(|| format!("--key-file: {}", load::shown(path)))
}

fn counted(
    what: &'static str,
    watcher: Watcher,
    metrics: &Arc<Metrics>,
    load: impl Fn(Arc<dyn Files>) -> anyhow::Result<()> + Send + 'static,
) -> Reload {
    let metrics = metrics.clone();
    Reload::new(what, watcher, move |files| {
        let result = load(files);
        metrics.reloaded(result.is_ok());
        result
    })
}

impl Loader {
    pub fn new(flags: Arc<Flags>, metrics: Arc<Metrics>) -> Loader {
        let policies = Watcher::policies(flags.policies());
        Loader { flags, metrics, policies, keys: Watcher::default(), certificates: Watcher::default() }
    }

    pub fn load(&mut self) -> anyhow::Result<(Catalog, Keys, Option<Tls>)> {
        let catalog = self.policies.load(|files| catalog(&self.flags, files, None, &self.metrics))?;
        let keys = self.keys.load(|files| keys(&self.flags, &*files))?;
        let tls = self.flags.tls().map(|paths| self.certificates.load(|files| Tls::load(&paths, &*files)));
        Ok((catalog, keys, tls.transpose()?))
    }

    /// What to do when each kind of file changes. A failure leaves the last good one in force.
    pub fn into_reloads(self, monitor: Arc<Monitor>, tls: Arc<ArcSwapOption<Tls>>) -> Vec<Reload> {
        let (flags, target, metrics) = (self.flags.clone(), monitor.clone(), self.metrics.clone());
        let mut reloads = vec![counted("policies", self.policies, &self.metrics, move |files| {
            let new = catalog(&flags, files, Some(&target.catalog.load_full()), &metrics)?;
            target.catalog.store(Arc::new(new));
            Ok(())
        })];
        if let Some(paths) = self.flags.tls() {
            let load = move |files: Arc<dyn Files>| {
                Tls::load(&paths, &*files).map(|new| tls.store(Some(Arc::new(new))))
            };
            reloads.push(counted("certificates", self.certificates, &self.metrics, load));
        }
        if self.flags.key_file.is_some() {
            let load = move |files: Arc<dyn Files>| {
                keys(&self.flags, &*files).map(|new| monitor.keys.store(Arc::new(new)))
            };
            reloads.push(counted("keys", self.keys, &self.metrics, load));
        }
        reloads
    }
}
