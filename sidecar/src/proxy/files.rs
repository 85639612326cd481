//! What the sidecar loads from files, at start-up and again when they change.

use std::sync::Arc;

use anyhow::Context;
use arc_swap::ArcSwapOption;
use k8s_pod::delivery::{BUNDLE_FILE, Bundle, MeshSettings, SETTINGS_FILE};
use policy_lang::{Files, Program};

use super::flags::Flags;
use super::watch::{Reload, Watcher};
use crate::catalog::Catalog;
use crate::load;
use crate::local::Local;
use crate::metrics::Metrics;
use crate::monitor::Monitor;
use crate::net::tls::Tls;
use crate::wire::keys::Keys;
use crate::wire::size;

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
    let mut local = local(flags, &*files)?;
    local.inside.extend(&flags.inside);
    let program = program(flags, files)?;
    for warning in program.warnings() {
        tracing::warn!(
            at = warning.location.to_string(),
            warning = warning.message,
            "a policy may not say what was meant"
        );
    }
    anyhow::ensure!(flags.discover || !flags.policies().is_empty(), "--policy is needed without --discover");
    if program.policies().is_empty() && !flags.discover {
        tracing::warn!("the files hold no policy, so nothing is checked");
    }
    if let Some(earlier) = earlier {
        local.keep_modes_of_removed(&earlier.local, &program);
    }
    let mut catalog = Catalog::new(program, earlier, metrics)?;
    catalog.current.verifiers.iter().try_for_each(|verifier| verifier.start())?;
    metrics.set_local(&local, catalog.current.program.policies());
    catalog.local = local;
    warn_of_set_up(flags, &catalog);
    Ok(catalog)
}

fn warn_of_set_up(flags: &Flags, catalog: &Catalog) {
    let program = &catalog.current.program;
    if let Some(warning) = size::warning(&catalog.current, super::flags::bytes(flags.max_state)) {
        tracing::warn!(warning, "state may grow too large");
    }
    let mut watched = program.apis().iter().filter(|&(api, _)| !program.watching(Some(api)).is_empty());
    if let Some((_, api)) = watched.find(|&(api, _)| program.apis().has_host(api))
        && flags.has_ingress()
        && catalog.local.services.is_empty()
    {
        tracing::warn!(
            api = api.name(),
            "a route has `on` and there is no --service, so a client's Host decides whether it is checked"
        );
    }
}

/// The file `name` of the Kubernetes controller, if the policies are in one folder and that has it.
fn from_controller(flags: &Flags, name: &str, files: &dyn Files) -> anyhow::Result<Option<Vec<u8>>> {
    let path = match &flags.policies()[..] {
        [folder] if folder.is_dir() => folder.join(name),
        _ => return Ok(None),
    };
    match files.read(&path) {
        Err(error) if error.kind() == std::io::ErrorKind::NotFound => Ok(None),
        read => read.map(Some).with_context(|| format!("cannot read {}", load::shown(&path))),
    }
}

fn program(flags: &Flags, files: Arc<dyn Files>) -> anyhow::Result<Program> {
    match from_controller(flags, BUNDLE_FILE, &*files)? {
        Some(packed) => Ok(Bundle::unpack(&packed).context(BUNDLE_FILE)?.compile()?),
        None => load::program(&flags.policies(), files),
    }
}

fn local(flags: &Flags, files: &dyn Files) -> anyhow::Result<Local> {
    let mesh = match from_controller(flags, SETTINGS_FILE, files)? {
        Some(json) => serde_json::from_slice(&json).context(SETTINGS_FILE)?,
        None => MeshSettings::default(),
    };
    let listed = flags.service_file.as_ref().map(|path| load::text(path, files).context("--service-file"));
    let listed = listed.transpose()?.unwrap_or_default();
    let names =
        flags.service.iter().map(String::as_str).chain(listed.split([',', '\r', '\n']).map(str::trim));
    Local::new(flags.mode, &mesh, names.filter(|name| !name.is_empty()).map(str::to_owned).collect())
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
        load::set_proto_path(&self.flags.proto_path)?;
        let catalog = self.policies.load(|files| catalog(&self.flags, files, None, &self.metrics))?;
        let keys = self.keys.load(|files| keys(&self.flags, &*files))?;
        self.metrics.set_keys(&keys);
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
            let monitor = monitor.clone();
            let load = move |files: Arc<dyn Files>| {
                let new = Tls::load(&paths, &*files)?;
                monitor.own_identity.store(Some(new.own.clone()));
                tls.store(Some(Arc::new(new)));
                Ok(())
            };
            reloads.push(counted("certificates", self.certificates, &self.metrics, load));
        }
        if self.flags.key_file.is_some() {
            let metrics = self.metrics.clone();
            let load = move |files: Arc<dyn Files>| {
                monitor.keys.store(Arc::new(keys(&self.flags, &*files)?));
                metrics.set_keys(&monitor.keys.load());
                Ok(())
            };
            reloads.push(counted("keys", self.keys, &self.metrics, load));
        }
        reloads
    }
}
