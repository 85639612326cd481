//! One sidecar, with the test itself as the client, the service and whatever the service calls.

use super::http::{Connection, Manual, Message, Pending, ask};
use super::process::{Folder, PROXY, Sidecar};

pub struct Rig {
    pub sidecar: Sidecar,
    pub service: Manual,
    /// What egress finds as `db`. It has no sidecar.
    pub db: Manual,
}

impl Rig {
    pub fn start(policy: &str, flags: &str) -> Rig {
        Rig::of(PROXY, policy, flags)
    }

    pub fn of(program: &str, policy: &str, flags: &str) -> Rig {
        let (service, db) = (Manual::start(), Manual::start());
        let sidecar = Sidecar::of(
            program,
            Folder::with_policy(policy).into(),
            &format!("--upstream {} --route db={} {flags}", service.server.address, db.server.address),
        );
        Rig { sidecar, service, db }
    }

    /// Sends `request` as a client, and takes it up as the service.
    #[track_caller]
    pub fn begin(&self, request: &Message) -> (Connection, Pending) {
        let mut client = Connection::to(self.sidecar.ingress);
        client.send(request);
        (client, self.service.next())
    }

    /// Sends `request` as the service, and takes it up as the database.
    #[track_caller]
    pub fn begin_call(&self, request: &Message) -> (Connection, Pending) {
        let mut caller = Connection::to(self.sidecar.egress);
        caller.send(request);
        (caller, self.db.next())
    }

    /// A whole call that has to reach the database. Returns what that saw, and what the service got.
    #[track_caller]
    pub fn call(&self, request: &Message) -> (Message, Message) {
        let (mut caller, at_db) = self.begin_call(request);
        let seen = at_db.request.clone();
        at_db.ok();
        (seen, caller.read())
    }

    /// The reason for which a call is refused.
    #[track_caller]
    pub fn refusal(&self, request: &Message) -> String {
        ask(self.sidecar.egress, request).outcome()
    }
}

/// Answers 200 as the service, and gives what the client makes of it.
#[track_caller]
pub fn finish((mut client, pending): (Connection, Pending)) -> String {
    pending.ok();
    client.read().outcome()
}

/// A read that passes on the `baggage` of `pending`.
pub fn read_for(pending: &Pending, owner: &str) -> Message {
    pending.call("GET http://db/read").with("x-user", owner)
}

/// A read with no context.
pub fn bare_read(owner: &str) -> Message {
    Message::request("GET http://db/read").with("x-user", owner)
}
