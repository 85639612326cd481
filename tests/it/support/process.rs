//! The two programs, as child processes.

use std::io::{BufRead, BufReader};
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::{Child, ChildStderr, Command, Stdio};
use std::sync::Arc;

use parking_lot::Mutex;
use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;
use tempfile::TempDir;

use super::http::{Message, ask};
use super::wait_for;

pub const TOOL: &str = env!("CARGO_BIN_EXE_safenom");
pub const PROXY: &str = env!("CARGO_BIN_EXE_safenom-proxy");
pub const KEY: &str = "0123456789abcdef0123456789abcdef0123456789abcdef0123456789abcdef";

pub fn repository(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(path)
}

#[derive(Debug)]
pub struct Finished {
    pub code: i32,
    pub out: String,
    pub err: String,
}

impl Finished {
    pub fn of(command: &mut Command) -> Finished {
        let output = command.output().unwrap();
        let text = |bytes| String::from_utf8(bytes).unwrap();
        Finished { code: output.status.code().unwrap(), out: text(output.stdout), err: text(output.stderr) }
    }

    pub fn json_lines(&self) -> Vec<Value> {
        self.out.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
    }
}

/// The sidecar of the last release, which `.ci/run` builds.
pub const PREVIOUS_PROXY: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/target/previous/safenom-proxy");

/// A working folder for either program.
pub struct Folder(TempDir);

impl Folder {
    /// With `p.snom` and `mesh.key`.
    pub fn with_policy(policy: &str) -> Folder {
        let folder = Folder(tempfile::tempdir().unwrap());
        folder.write("p.snom", policy);
        folder.write("mesh.key", KEY);
        folder
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    /// In one step, since a sidecar may be watching.
    pub fn write(&self, name: &str, contents: impl AsRef<[u8]>) {
        std::fs::create_dir_all(self.path(name).parent().unwrap()).unwrap();
        std::fs::write(self.path(".new"), contents).unwrap();
        std::fs::rename(self.path(".new"), self.path(name)).unwrap();
    }

    pub fn read(&self, name: &str) -> String {
        std::fs::read_to_string(self.path(name)).unwrap()
    }

    pub fn command(&self, program: &str, args: &str) -> Command {
        let mut command = Command::new(program);
        command.args(args.split_whitespace()).current_dir(self.0.path()).env_clear().stdin(Stdio::null());
        command
    }

    pub fn safenom(&self, args: &str) -> Finished {
        Finished::of(&mut self.command(TOOL, args))
    }

    /// With defaults that `flags` can override: free ports, and this folder's policy and key.
    pub fn proxy(&self, program: &str, flags: &str) -> Command {
        let mut command = self.command(program, flags);
        command.envs(
            ["LISTEN", "EGRESS", "ADMIN"].map(|listener| (format!("SAFENOM_{listener}"), "127.0.0.1:0")),
        );
        command.env("SAFENOM_POLICY", "p.snom").env("SAFENOM_KEY_FILE", "mesh.key");
        command
    }
}

pub struct Sidecar {
    pub child: Child,
    pub ingress: SocketAddr,
    pub egress: SocketAddr,
    pub admin: SocketAddr,
    pub folder: Arc<Folder>,
    log: Arc<Mutex<Vec<Value>>>,
}

impl Sidecar {
    pub fn start(policy: &str, upstream: SocketAddr, flags: &str) -> Sidecar {
        Sidecar::start_in(Arc::new(Folder::with_policy(policy)), &format!("--upstream {upstream} {flags}"))
    }

    pub fn start_in(folder: Arc<Folder>, flags: &str) -> Sidecar {
        Sidecar::of(PROXY, folder, flags)
    }

    /// `program` may be of another release.
    pub fn of(program: &str, folder: Arc<Folder>, flags: &str) -> Sidecar {
        let (sidecar, stderr) = Sidecar::unheard(&mut folder.proxy(program, flags), folder.clone());
        sidecar.listen(stderr);
        sidecar
    }

    /// Waits until it is ready. The rest of its log is left to the caller.
    pub fn unheard(command: &mut Command, folder: Arc<Folder>) -> (Sidecar, BufReader<ChildStderr>) {
        let mut child = command.stderr(Stdio::piped()).spawn().unwrap();
        let mut stderr = BufReader::new(child.stderr.take().unwrap());
        let lines = (&mut stderr)
            .lines()
            .map(Result::unwrap)
            .map(|line| serde_json::from_str(&line).unwrap_or_else(|_| panic!("{line}")));
        let log: Vec<Value> = lines.take_while(|line: &Value| line["message"] != "ready").collect();
        let address = |listener: &str| {
            let line = log.iter().find(|line| line["listener"] == listener);
            line.map_or("127.0.0.1:0", |line| line["address"].as_str().unwrap()).parse().unwrap()
        };
        let (ingress, egress, admin) = (address("ingress"), address("egress"), address("admin"));
        (Sidecar { child, ingress, egress, admin, folder, log: Arc::new(Mutex::new(log)) }, stderr)
    }

    pub fn listen(&self, stderr: BufReader<ChildStderr>) {
        let log = self.log.clone();
        let parse = |line: String| {
            serde_json::from_str(&line)
                .unwrap_or_else(|_| serde_json::json!({"message": "not JSON", "text": line}))
        };
        std::thread::spawn(move || {
            stderr.lines().map_while(Result::ok).for_each(|line| log.lock().push(parse(line)))
        });
    }

    pub fn metrics(&self) -> String {
        ask(self.admin, &Message::request("GET /metrics")).text()
    }

    /// The sum of the series `safenom_<name>` whose labels have all of `values`.
    pub fn metric(&self, name: &str, values: &[&str]) -> u64 {
        let page = self.metrics();
        let series: Vec<&str> = page
            .lines()
            .filter(|line| line.split(['{', ' ']).next() == Some(&format!("safenom_{name}")))
            .collect();
        let wanted =
            series.iter().filter(|line| values.iter().all(|value| line.contains(&format!("=\"{value}\""))));
        assert!(!series.is_empty(), "there is no metric {name}");
        wanted.map(|line| line.rsplit(' ').next().unwrap().parse::<u64>().unwrap()).sum()
    }

    pub fn violations(&self) -> u64 {
        self.metric("violations_total", &[])
    }

    /// A word for each execution that has ended, sorted.
    pub fn verdicts(&self) -> Vec<&'static str> {
        let all = ["aborted", "cancelled", "satisfied", "unverifiable", "violated"];
        all.into_iter()
            .flat_map(|verdict| vec![verdict; self.metric("executions_total", &[verdict]) as usize])
            .collect()
    }

    /// The log lines so far whose message starts so.
    pub fn logged(&self, message: &str) -> Vec<Value> {
        self.log
            .lock()
            .iter()
            .filter(|line| line["message"].as_str().unwrap().starts_with(message))
            .cloned()
            .collect()
    }

    #[track_caller]
    pub fn wait_for_log(&self, message: &str, count: usize) -> Vec<Value> {
        wait_for(message, || self.logged(message).len() >= count);
        self.logged(message)
    }

    /// The log line of each violation that has been counted.
    pub fn violation_log(&self) -> Vec<Value> {
        self.wait_for_log("violation", self.violations() as usize)
    }

    #[track_caller]
    pub fn wait_until_nothing_is_held(&self) {
        wait_for("nothing to be held", || {
            ["held_requests", "buffered_body_bytes"].iter().all(|name| self.metric(name, &[]) == 0)
        });
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.child), signal).unwrap();
    }

    pub fn exit_code(&mut self) -> Option<i32> {
        wait_for("the sidecar to exit", || self.child.try_wait().unwrap().is_some());
        self.child.wait().unwrap().code()
    }

    /// The most memory that it has had, in bytes.
    #[cfg(target_os = "linux")]
    pub fn peak_memory(&self) -> usize {
        peak_memory(self.child.id()).unwrap()
    }
}

#[cfg(target_os = "linux")]
pub fn peak_memory(process: u32) -> Option<usize> {
    let status = std::fs::read_to_string(format!("/proc/{process}/status")).ok()?;
    Some(
        status
            .lines()
            .find(|line| line.starts_with("VmHWM"))?
            .split_whitespace()
            .nth(1)?
            .parse::<usize>()
            .ok()?
            << 10,
    )
}

impl Drop for Sidecar {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
        let complaints = self.logged("not JSON");
        assert!(complaints.is_empty() || std::thread::panicking(), "the sidecar panicked: {complaints:?}");
    }
}
