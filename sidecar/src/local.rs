//! What this one sidecar makes of the policies: their modes here, and the names of its service.
//!
//! Flags give the fixed part. In Kubernetes, files add a part that changes while the sidecar runs. It is loaded in
//! one step with the policies, so that a policy is never in force without its mode.

use foldhash::HashMap;
use ipnet::IpNet;
use k8s_pod::delivery::MeshSettings;
pub use k8s_pod::delivery::Mode;
use policy_lang::{Policy, Program};

#[derive(Default)]
pub struct Local {
    /// For what belongs to no policy, such as forged state, and for policies with no mode of their own.
    pub mode: Mode,
    policy_modes: HashMap<String, Mode>,
    /// The hosts for `on "…"` at ingress. With none, the client's `Host` counts.
    pub services: Vec<String>,
    /// Networks that are never outside.
    pub inside: Vec<IpNet>,
}

impl Local {
    /// `flag` is `--mode`, if it was given.
    pub fn new(flag: Option<Mode>, mesh: &MeshSettings, services: Vec<String>) -> anyhow::Result<Local> {
        let with_mode = |name: &String| (name.clone(), mesh.mode_of(flag, Some(name)));
        Ok(Local {
            mode: mesh.mode_of(flag, None),
            policy_modes: mesh.policy_modes.keys().map(with_mode).collect(),
            services,
            inside: mesh.inside_networks()?,
        })
    }

    /// Executions of a policy that `program` no longer has may still be under way. Removing a policy that only
    /// logged must not make those block.
    pub fn keep_modes_of_removed(&mut self, earlier: &Local, program: &Program) {
        for (name, &mode) in &earlier.policy_modes {
            if mode == Mode::Log && program.policies().iter().all(|policy| policy.name() != name) {
                self.policy_modes.insert(name.clone(), mode);
            }
        }
    }

    pub fn mode_of(&self, policy: &Policy) -> Mode {
        if policy.options().log {
            return Mode::Log;
        }
        self.policy_modes.get(policy.name()).copied().unwrap_or(self.mode)
    }

    /// Whether a violation of `policy`, or one that belongs to no policy, is refused.
    pub fn blocks(&self, policy: Option<&Policy>) -> bool {
        policy.map_or(self.mode, |policy| self.mode_of(policy)) == Mode::Block
    }
}
