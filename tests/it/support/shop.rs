//! A shop and its database behind two sidecars, for the tests that start from recorded traffic.

use std::net::SocketAddr;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, OnceLock};

use rustix::process::Signal;
use serde_json::{Value, json};

use super::http::{Connection, Headers, Message, Server, ask};
use super::process::{Folder, PROXY, Sidecar};
use super::wait_for;

pub struct Shop {
    sidecars: [Sidecar; 2],
    _servers: [Server; 2],
}

struct Front {
    egress: OnceLock<SocketAddr>,
    /// The headers that it passes on.
    context: &'static [&'static str],
    /// Requests that the database has left unanswered.
    stalled: AtomicUsize,
}

impl Shop {
    /// The sidecars go by the policies in `policy`, if it is given. `{name}` in `flags` is the service.
    pub fn start(folder: &Arc<Folder>, policy: Option<&str>, context: &'static [&str], flags: &str) -> Shop {
        let front = Arc::new(Front { egress: OnceLock::new(), context, stalled: AtomicUsize::new(0) });
        let (for_shop, for_db) = (front.clone(), front.clone());
        let servers = [
            Server::answering(move |request| for_shop.serve(&request)),
            Server::raw(move |connection| database(connection, &for_db.stalled)),
        ];
        let sidecar = |name: &str, server: &Server, more: String| {
            let flags = flags.replace("{name}", name);
            let flags = format!("--upstream {} --service {name} --grace 1s {flags} {more}", server.address);
            let mut command = folder.proxy(PROXY, &flags);
            command.env_remove("SAFENOM_POLICY").envs(policy.map(|path| ("SAFENOM_POLICY", path)));
            let (sidecar, log) = Sidecar::unheard(&mut command, folder.clone());
            sidecar.listen(log);
            sidecar
        };
        let db = sidecar("db", &servers[1], String::new());
        let shop = sidecar("shop", &servers[0], format!("--edge --mesh db --route db={}", db.ingress));
        front.egress.set(shop.egress).unwrap();
        Shop { sidecars: [shop, db], _servers: servers }
    }

    pub fn ask(&self, request: &Message) -> Message {
        ask(self.sidecars[0].ingress, request)
    }

    /// Ends the recordings.
    pub fn stop(mut self) {
        for sidecar in &mut self.sidecars {
            sidecar.signal(Signal::TERM);
            assert_eq!(sidecar.exit_code(), Some(0));
        }
    }
}

/// The `n`th visit of a user's page. Some paths have a number and some a name.
pub fn page(n: usize) -> Message {
    let id = if n.is_multiple_of(2) { (7 + n).to_string() } else { ["ann", "bob", "cy"][n % 3].into() };
    Message::request(&format!("GET /users/{id}"))
        .with("x-user", format!("secret-user{}", n % 5))
        .with("cookie", format!("session=secret-session{n}"))
        .with("x-request-id", format!("request-{n}"))
}

pub fn search(query: &str, body: impl ToString) -> Message {
    Message::request(&format!("POST /search{query}")).with_body(body.to_string())
}

pub fn usual_search(n: usize) -> Message {
    let query = format!("?locale={}", ["de-CH", "fr-FR", "en-GB"][n % 3]);
    search(
        &query,
        json!({"term": format!("secret-term{n}"), "exact": n.is_multiple_of(2), "page": 1, "app": "web-shop"}),
    )
}

impl Front {
    /// `x-fault` makes it misbehave.
    fn serve(&self, request: &Message) -> Message {
        let (target, fault) = (request.start.split(' ').nth(1).unwrap(), request.header("x-fault"));
        let context = request.only(self.context);
        if target.starts_with("/users/") {
            return self.page(request, context, fault);
        }
        let form = serde_json::from_slice::<Value>(&request.body).unwrap_or_default();
        match target.split('?').next() {
            Some("/search") if form["term"].is_string() => {}
            Some("/search") => return Message::response(400),
            _ => return Message::response(404),
        }
        let locale = target.split_once("locale=").map_or("", |(_, locale)| locale);
        let query = json!({
            "text": if fault == Some("swap") { json!("other") } else { form["term"].clone() },
            "language": if locale.is_empty() { "en-US" } else { locale },
            "exact": form["exact"], "page": 1, "app": "web-shop",
        });
        let call = Message::request("POST http://db/query").with_all(context).with_body(query.to_string());
        Message::response(ask(*self.egress.get().unwrap(), &call).status())
    }

    fn page(&self, request: &Message, mut context: Headers, fault: Option<&str>) -> Message {
        let egress = *self.egress.get().unwrap();
        context.extend(request.only(&["cookie"]));
        let owner = if fault == Some("swap") { Some("mallory") } else { request.header("x-user") };
        let read = |fault: Option<&str>| {
            let query =
                json!({"filter": {"owner": owner}, "trace": request.header("x-request-id"), "fault": fault});
            Message::request("POST http://db/rows").with_all(context.clone()).with_body(query.to_string())
        };
        if fault == Some("slow") {
            let (before, mut attempt) = (self.stalled.load(SeqCst), Connection::to(egress));
            attempt.send(&read(fault));
            wait_for("the database to stall", || self.stalled.load(SeqCst) > before);
            attempt.shut_write();
        }
        let rows = ask(egress, &read(fault.filter(|&fault| fault != "slow")));
        let Ok(reply) = serde_json::from_slice::<Value>(&rows.body) else { return Message::response(500) };
        let id = if fault == Some("guess") { Some("unlisted-9000") } else { reply["rows"][1]["id"].as_str() };
        if let Some(id) = id {
            ask(egress, &Message::request(&format!("GET http://db/items/{id}")).with_all(context));
        }
        Message::response(200)
    }
}

fn database(mut connection: Connection, stalled: &AtomicUsize) {
    while let Some(request) = connection.try_read() {
        let query = serde_json::from_slice::<Value>(&request.body).unwrap_or_default();
        let (owner, fault) = (&query["filter"]["owner"], query["fault"].as_str());
        let row = |owner: &Value| json!({"id": format!("item-{}", fastrand::u32(1000..)), "owner": owner});
        let rows = match fault {
            Some("slow") => {
                stalled.fetch_add(1, SeqCst);
                connection.try_read();
                return;
            }
            Some("down") => {
                connection.send(&Message::response(503).with_body("down"));
                continue;
            }
            Some("leak") => vec![row(owner), row(owner), row(&json!("mallory"))],
            _ if owner.is_null() => Vec::new(),
            _ => vec![row(owner), row(owner)],
        };
        connection.send(&Message::response(200).with_body(json!({"rows": rows}).to_string()));
    }
}
