//! Services behind sidecars that play any call tree they are given.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, AtomicU16, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use parking_lot::Mutex;

use super::http::{Connection, Headers, Message, Server};
use super::process::{Folder, PROXY, Sidecar};
use super::wait_for;

/// How a service gets state from its request to its calls.
#[derive(Clone, Copy, Debug)]
pub enum Style {
    /// Copies `x-safenom-*` from message to message, and calls the next ingress itself.
    Threads,
    /// Passes on these headers, and calls through its egress.
    Passes(&'static [&'static str]),
}

pub const BAGGAGE: Style = Style::Passes(&["baggage"]);
const OWN: &[&str] = &["x-safenom-"];

/// One call of a tree, and what became of it.
#[derive(Default)]
pub struct Node {
    pub request: Message,
    pub response: Message,
    /// One after the other. The calls of one stage begin in order, and are then all in flight together.
    pub stages: Vec<Vec<Arc<Node>>>,
    pub delay: Duration,
    /// The service that it goes to. By default, the one after its caller.
    pub service: Option<usize>,
    pub arrived: AtomicBool,
    /// What its caller got, or 0.
    pub status: AtomicU16,
    may_go_on: AtomicBool,
}

impl Node {
    pub fn new(request: Message, response: Message, stages: Vec<Vec<Arc<Node>>>) -> Node {
        Node { request, response, stages, ..Node::default() }
    }

    /// `request`, answered with 200 after the calls of `children`, one at a time.
    pub fn calling(request: Message, children: impl IntoIterator<Item = Node>) -> Node {
        Node::new(
            request,
            Message::response(200),
            children.into_iter().map(|child| vec![Arc::new(child)]).collect(),
        )
    }
}

#[derive(Default)]
struct Shared {
    nodes: Mutex<HashMap<String, Arc<Node>>>,
    sent: AtomicUsize,
    /// The ingress and egress of each service.
    ports: OnceLock<Vec<(SocketAddr, SocketAddr)>>,
}

pub struct Mesh {
    pub sidecars: Vec<Sidecar>,
    pub servers: Vec<Server>,
    shared: Arc<Shared>,
}

impl Mesh {
    /// One service for each of `styles`. `{n}` in `flags` is its number.
    pub fn start(policy: &str, styles: &[Style], flags: &str) -> Mesh {
        Mesh::of(&[PROXY], policy, styles, flags)
    }

    /// The sidecars take turns at `programs`.
    pub fn of(programs: &[&str], policy: &str, styles: &[Style], flags: &str) -> Mesh {
        let (shared, folder) = (Arc::new(Shared::default()), Arc::new(Folder::with_policy(policy)));
        let serve = |(service, &style): (usize, &Style)| {
            let shared = shared.clone();
            Server::answering(move |request| shared.serve(service, style, &request))
        };
        let servers: Vec<Server> = styles.iter().enumerate().map(serve).collect();
        let flags_of = |(server, n): (&Server, usize)| {
            format!("--upstream {} {}", server.address, flags.replace("{n}", &n.to_string()))
        };
        let sidecars: Vec<Sidecar> = servers
            .iter()
            .zip(0..)
            .map(|each| Sidecar::of(programs[each.1 % programs.len()], folder.clone(), &flags_of(each)))
            .collect();
        shared.ports.set(sidecars.iter().map(|sidecar| (sidecar.ingress, sidecar.egress)).collect()).unwrap();
        Mesh { sidecars, servers, shared }
    }

    /// Sends `root` to the first service, as an outside client. `None` when the connection just closed.
    pub fn try_play(&self, root: &Arc<Node>) -> Option<Message> {
        root.may_go_on.store(true, SeqCst);
        self.shared.send(root, root.request.clone(), self.sidecars[0].ingress)
    }

    pub fn play(&self, root: impl Into<Arc<Node>>) -> Message {
        self.try_play(&root.into()).unwrap()
    }

    pub fn sum(&self, metric: &str, values: &[&str]) -> u64 {
        self.sidecars.iter().map(|sidecar| sidecar.metric(metric, values)).sum()
    }

    pub fn violation_log(&self) -> Vec<serde_json::Value> {
        self.sidecars.iter().flat_map(Sidecar::violation_log).collect()
    }
}

impl Shared {
    fn send(&self, node: &Arc<Node>, request: Message, address: SocketAddr) -> Option<Message> {
        let id = self.sent.fetch_add(1, SeqCst).to_string();
        self.nodes.lock().insert(id.clone(), node.clone());
        let connection = std::net::TcpStream::connect(address).ok().map(Connection::new);
        let response =
            connection.and_then(|mut connection| connection.send(&request.with("x-node", &id)).try_read());
        node.status.store(response.as_ref().map_or(1, Message::status), SeqCst);
        response
    }

    fn serve(&self, service: usize, style: Style, request: &Message) -> Message {
        let node = self.nodes.lock()[request.header("x-node").unwrap()].clone();
        node.arrived.store(true, SeqCst);
        wait_for("its siblings to begin", || node.may_go_on.load(SeqCst));
        std::thread::sleep(node.delay);
        let mut context = request.only(if let Style::Passes(names) = style { names } else { OWN });
        for stage in &node.stages {
            let returned = self.stage(stage, service, style, &context);
            if let (Style::Threads, Some(response)) = (style, returned) {
                context = response.only(OWN);
            }
        }
        node.response.clone().with_all(if let Style::Threads = style { context } else { Vec::new() })
    }

    /// Returns the last call's response.
    fn stage(&self, calls: &[Arc<Node>], caller: usize, style: Style, context: &Headers) -> Option<Message> {
        let ports = self.ports.get().unwrap();
        let call = |node: &Arc<Node>| {
            let callee = ports[node.service.unwrap_or(caller + 1) % ports.len()].0;
            let mut request = node.request.clone().with_all(context.clone());
            if let Style::Threads = style {
                return self.send(node, request, callee);
            }
            request.start = request.start.replacen(" /", &format!(" http://{callee}/"), 1);
            self.send(node, request, ports[caller].1)
        };
        if let [only] = calls {
            only.may_go_on.store(true, SeqCst);
            return call(only);
        }
        std::thread::scope(|scope| {
            for node in calls {
                scope.spawn(|| call(node));
                wait_for("a call to begin", || node.arrived.load(SeqCst) || node.status.load(SeqCst) != 0);
            }
            calls.iter().for_each(|node| node.may_go_on.store(true, SeqCst));
        });
        None
    }
}

/// The policy of most tests: all reads are for the user of the request.
pub const OWN_ROWS: &str = r#"
api Front = GET "/front" { call user = header "x-user" }
api Read = GET "/read" { call user = header "x-user" }
policy own_rows {
  new u { call Front(user = u) (call Read(user = u) | ret Read)* ret Front }
}
"#;

/// The same, with exactly one read, so that an event that is counted twice or never is a violation.
pub const ONE_READ: &str = r#"
api Front = GET "/front" { call user = header "x-user" }
api Read = GET "/read" { call user = header "x-user" }
policy one_read {
  new u { call Front(user = u) call Read(user = u) ret Read ret Front }
}
"#;

pub fn front(user: &str) -> Message {
    Message::request("GET /front").with("x-user", user)
}

pub fn read(user: &str) -> Message {
    Message::request("GET /read").with("x-user", user)
}

/// `user` asks, and the service reads the rows of each of `owners`.
pub fn reading(user: &str, owners: &[&str]) -> Node {
    Node::calling(front(user), owners.iter().map(|owner| Node::calling(read(owner), [])))
}
