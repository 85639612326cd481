//! The agent on each node: it keeps the plugin installed, and makes the rules of Pods that came before it.

use std::collections::HashMap;
use std::fs;
use std::io::{BufRead, BufReader, Read, Write};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::thread::JoinHandle;
use std::time::Duration;

use anyhow::Context;
use k8s_pod::gate;
use serde_json::{Value, json};

use super::plugin::POD_ANNOTATIONS;
use super::{PLUGIN, Redirect, enter};

const PERIOD: Duration = Duration::from_secs(1);
/// Three full lists of ports and networks fit in this.
const MAX_FLAGS: u64 = 64 << 10;

pub struct Agent {
    /// The node's folder of CNI plugins.
    pub bin_dir: PathBuf,
    /// Its folder of network configurations.
    pub conf_dir: PathBuf,
    /// Where its runtime keeps the Pods' network namespaces.
    pub netns_dir: PathBuf,
    pub redirect: Redirect,
}

impl Agent {
    /// Runs until `stop`, and then takes the plugin out of the chain.
    pub async fn run(&self, stop: impl Future<Output = ()>) -> anyhow::Result<()> {
        let program = fs::File::open(std::env::current_exe()?)?;
        replace_file(&self.bin_dir.join(PLUGIN), program, 0o755)?;
        let (mut visits, mut last_failure) = (HashMap::new(), None);
        let mut stop = std::pin::pin!(stop);
        loop {
            // The network's own agent may write its configuration late, and again at any time.
            let failure = self.join_chain().err().map(|error| format!("{error:#}"));
            if let Some(cause) = failure.as_ref().filter(|_| failure != last_failure) {
                tracing::warn!(cause, "the plugin is not installed");
            }
            last_failure = failure;
            self.visit_pods(&mut visits);
            if tokio::time::timeout(PERIOD, &mut stop).await.is_ok() {
                return self.leave_chain();
            }
        }
    }

    /// In the order in which the runtime considers them. It uses the first.
    fn configurations(&self) -> anyhow::Result<Vec<PathBuf>> {
        let entries = fs::read_dir(&self.conf_dir).with_context(|| self.conf_dir.display().to_string())?;
        let is_configuration = |path: &PathBuf| {
            path.extension().is_some_and(|end| end == "conflist" || end == "conf" || end == "json")
        };
        let mut paths: Vec<_> =
            entries.flatten().map(|entry| entry.path()).filter(is_configuration).collect();
        paths.sort();
        Ok(paths)
    }

    fn join_chain(&self) -> anyhow::Result<()> {
        let paths = self.configurations()?;
        let path = paths.first().context("the node has no network configuration yet")?;
        let mut network = read_network(path)?;
        if !network["plugins"].is_array() {
            // Only a list can have a second plugin.
            network =
                json!({"cniVersion": network["cniVersion"], "name": network["name"], "plugins": [network]});
        }
        let plugins = network["plugins"].as_array_mut().context("it has no plugins")?;
        if plugins.iter().any(|plugin| plugin["type"] == PLUGIN) {
            return Ok(());
        }
        plugins.push(json!({"type": PLUGIN, "capabilities": {POD_ANNOTATIONS: true}}));
        let list = path.with_extension("conflist");
        replace_file(&list, format!("{network:#}\n").as_bytes(), fs::metadata(path)?.permissions().mode())?;
        if list != *path {
            fs::remove_file(path)?;
        }
        tracing::info!(file = list.display().to_string(), "the plugin is installed");
        Ok(())
    }

    /// The program stays, since the runtime may be calling it at this moment.
    fn leave_chain(&self) -> anyhow::Result<()> {
        for path in self.configurations()? {
            let Ok(mut network) = read_network(&path) else { continue };
            let Some(plugins) = network.get_mut("plugins").and_then(Value::as_array_mut) else { continue };
            if let Some(place) = plugins.iter().position(|plugin| plugin["type"] == PLUGIN) {
                plugins.remove(place);
                replace_file(
                    &path,
                    format!("{network:#}\n").as_bytes(),
                    fs::metadata(&path)?.permissions().mode(),
                )?;
            }
        }
        Ok(())
    }

    /// Each visit has a thread of its own: it has to enter the namespace, and a Pod that stalls it delays no other.
    fn visit_pods(&self, visits: &mut HashMap<PathBuf, JoinHandle<()>>) {
        visits.retain(|_, visit| !visit.is_finished());
        for namespace in
            fs::read_dir(&self.netns_dir).into_iter().flatten().flatten().map(|entry| entry.path())
        {
            if visits.contains_key(&namespace) {
                continue;
            }
            let (path, redirect) = (namespace.clone(), self.redirect);
            if let Ok(visit) =
                std::thread::Builder::new().spawn(move || serve_waiting_sidecar(&path, redirect))
            {
                visits.insert(namespace, visit);
            }
        }
    }
}

fn serve_waiting_sidecar(namespace: &Path, redirect: Redirect) {
    let ask = || {
        enter(namespace)?;
        let sidecar = UnixStream::connect_addr(&gate::request_address()?)?;
        sidecar.set_read_timeout(Some(PERIOD))?;
        let mut flags = String::new();
        BufReader::new(sidecar.take(MAX_FLAGS)).read_line(&mut flags).map(|_| flags)
    };
    // In nearly every namespace, no sidecar is waiting. A line with no end was cut short.
    let Some(flags) = ask().ok().filter(|flags| flags.ends_with('\n')) else { return };
    let namespace = namespace.display().to_string();
    match redirect(&flags) {
        Ok(()) => tracing::info!(namespace, "redirected a Pod that the plugin missed"),
        Err(error) => tracing::error!(namespace, cause = format!("{error:#}"), "cannot redirect a Pod"),
    }
}

fn read_network(path: &Path) -> anyhow::Result<Value> {
    let read = || anyhow::Ok(serde_json::from_slice::<serde_json::Map<String, Value>>(&fs::read(path)?)?);
    read().map(Value::Object).with_context(|| format!("cannot read {}", path.display()))
}

/// The runtime never sees half a file.
fn replace_file(path: &Path, mut contents: impl Read, mode: u32) -> anyhow::Result<()> {
    let mut write = || {
        let mut file = tempfile::NamedTempFile::new_in(path.parent().unwrap_or(path))?;
        std::io::copy(&mut contents, &mut file)?;
        file.flush()?;
        file.as_file().set_permissions(fs::Permissions::from_mode(mode))?;
        // Closed first, since a file that is open for writing cannot be run.
        anyhow::Ok(file.into_temp_path().persist(path)?)
    };
    write().with_context(|| format!("cannot write {}", path.display()))
}
