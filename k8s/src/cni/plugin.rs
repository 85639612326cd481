//! The chained CNI plugin. The runtime calls it for every Pod of the node, and it touches only those with a sidecar.

use std::io::{Read, Write};
use std::path::Path;
use std::process::ExitCode;

use anyhow::Context;
use serde_json::{Value, json};

use super::{Redirect, enter};
use crate::containers::RULES_ANNOTATION;

/// The capability by which a plugin asks the runtime for a Pod's annotations.
pub(super) const POD_ANNOTATIONS: &str = "io.kubernetes.cri.pod-annotations";
const VERSIONS: [&str; 5] = ["0.3.0", "0.3.1", "0.4.0", "1.0.0", "1.1.0"];
const MAX_CONFIG: u64 = 4 << 20;
/// The specification's code for a configuration that cannot be decoded.
const UNDECODABLE: u32 = 6;

/// Speaks the CNI protocol on the environment, standard input and standard output.
pub fn run_plugin(redirect: Redirect) -> ExitCode {
    let config = serde_json::from_reader::<_, Value>(std::io::stdin().lock().take(MAX_CONFIG));
    let (answer, code) = match (std::env::var("CNI_COMMAND").as_deref(), config) {
        (Ok("VERSION"), _) => {
            (json!({"cniVersion": "1.1.0", "supportedVersions": VERSIONS}), ExitCode::SUCCESS)
        }
        (Ok("ADD"), Ok(config)) => (add(&config, redirect), ExitCode::SUCCESS),
        (Ok("ADD"), Err(error)) => {
            (json!({"cniVersion": "1.1.0", "code": UNDECODABLE, "msg": error.to_string()}), ExitCode::FAILURE)
        }
        // The rules end with the Pod's network namespace, so there is nothing to delete, check or collect.
        _ => return ExitCode::SUCCESS,
    };
    writeln!(std::io::stdout(), "{answer}").map_or(ExitCode::FAILURE, |()| code)
}

fn add(config: &Value, redirect: Redirect) -> Value {
    if let Some(flags) = config["runtimeConfig"][POD_ANNOTATIONS][RULES_ANNOTATION].as_str() {
        let make_rules = || {
            enter(Path::new(&std::env::var_os("CNI_NETNS").context("there is no CNI_NETNS")?))?;
            redirect(flags)
        };
        // A node may have no iptables of its own. The agent brings one, and the Pod waits for it.
        if let Err(error) = make_rules() {
            let _ = writeln!(std::io::stderr(), "SafeNom leaves this Pod to its agent: {error:#}");
        }
    }
    match &config["prevResult"] {
        Value::Null => json!({"cniVersion": config["cniVersion"]}),
        result => result.clone(),
    }
}
