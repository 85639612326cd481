//! Mutual TLS between sidecars.

use std::sync::Arc;

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair, date_time_ymd};
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;

use crate::support::http::{Connection, Message, Server, ask};
use crate::support::mesh::{OWN_ROWS, read};
use crate::support::process::{Finished, Folder, PROXY, Sidecar};
use crate::support::wait_for;

const CLIENT_CERT: &str = "x-forwarded-client-cert";
const FLAGS: &str = "--tls-cert cert.pem --tls-key key.pem --tls-ca ca.pem";

struct Authority(CertifiedIssuer<'static, KeyPair>);

impl Authority {
    fn new(name: &str) -> Authority {
        let mut params = CertificateParams::default();
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        params.distinguished_name.push(DnType::CommonName, name);
        Authority(CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap())
    }

    fn issue(&self, folder: &Folder, host: &str, last_year: i32) {
        let (mut params, key) =
            (CertificateParams::new([host.to_owned()]).unwrap(), KeyPair::generate().unwrap());
        params.not_after = date_time_ymd(last_year, 1, 1);
        folder.write("cert.pem", params.signed_by(&key, &self.0).unwrap().pem());
        folder.write("key.pem", key.serialize_pem());
        folder.write("ca.pem", self.0.pem());
    }

    fn folder(&self, host: &str) -> Arc<Folder> {
        let folder = Folder::with_policy(OWN_ROWS);
        self.issue(&folder, host, 4000);
        Arc::new(folder)
    }
}

fn callee(folder: Arc<Folder>, service: &Server, flags: &str) -> Sidecar {
    Sidecar::start_in(folder, &format!("{FLAGS} --upstream {} {flags}", service.address))
}

fn caller(folder: Arc<Folder>, to: std::net::SocketAddr) -> Sidecar {
    Sidecar::start_in(folder, &format!("{FLAGS} --tls-to db --route db={to}"))
}

fn call(caller: &Sidecar) -> Message {
    ask(caller.egress, &Message::request("GET http://db/read"))
}

#[test]
fn strict_takes_only_tls_and_permissive_takes_both() {
    let (authority, service) = (Authority::new("mesh"), Server::echo());
    for (mode, takes_clear_text) in [("strict", false), ("permissive", true)] {
        let callee = callee(authority.folder("db"), &service, &format!("--tls-ingress {mode}"));
        let caller = caller(authority.folder("shop"), callee.ingress);
        assert_eq!(call(&caller).status(), 200);
        let mut tunnel = Connection::to(caller.egress);
        tunnel.write("CONNECT db:80 HTTP/1.1\r\n\r\n").head().unwrap();
        assert_eq!(tunnel.send(&read("ann")).read().status(), 200);
        assert_eq!(Connection::to(callee.ingress).send(&read("ann")).try_read().is_some(), takes_clear_text);
    }
}

#[test]
fn forwarded_for_names_only_a_verified_certificate() {
    let authority = Authority::new("mesh");
    let service =
        Server::answering(|request| Message::response(200).with_body(request.all(CLIENT_CERT).concat()));
    let callee = callee(authority.folder("db"), &service, "--forwarded-for");
    let caller = caller(authority.folder("shop"), callee.ingress);
    let claiming = Message::request("GET http://db/read").with(CLIENT_CERT, "DNS=admin");
    let certificate = CertificateDer::from_pem_file(caller.folder.path("cert.pem")).unwrap();
    let hash = hex::encode(ring::digest::digest(&ring::digest::SHA256, &certificate));
    assert_eq!(ask(caller.egress, &claiming).text(), format!("Hash={hash};DNS=shop"));
    assert_eq!(ask(callee.ingress, &claiming).text(), "");
}

#[test]
fn egress_never_falls_back_to_clear_text() {
    let plain = Server::raw(|mut connection| {
        assert_eq!(connection.bytes(2).unwrap(), [0x16, 0x03]);
        connection.send(&Message::response(400)).is_closed();
    });
    let refused = call(&caller(Authority::new("mesh").folder("shop"), plain.address));
    assert!(refused.status() == 502 && refused.text().contains("does not speak TLS"), "{refused:?}");
    assert_eq!(plain.connections(), 1);
}

#[test]
fn each_fault_of_a_certificate_is_named() {
    let (mesh, other, service) = (Authority::new("mesh"), Authority::new("other"), Server::echo());
    for (theirs, cause) in [(other.folder("db"), "unknown CA"), (mesh.folder("cache"), "not valid for name")]
    {
        let callee = callee(theirs, &service, "");
        let refused = call(&caller(mesh.folder("shop"), callee.ingress));
        assert!(refused.status() == 502 && refused.text().contains(cause), "{}", refused.text());
    }
    let (callee, stranger) =
        (callee(mesh.folder("db"), &service, "--tls-ingress strict"), other.folder("shop"));
    stranger.write("ca.pem", mesh.0.pem());
    assert_eq!(call(&caller(stranger, callee.ingress)).status(), 502);
    assert!(
        callee.wait_for_log("refused a connection", 1)[0]["cause"].as_str().unwrap().contains("unknown CA")
    );

    let (expired, mismatched, empty) = (mesh.folder("db"), mesh.folder("db"), mesh.folder("db"));
    mesh.issue(&expired, "db", 2020);
    mismatched.write("key.pem", expired.read("key.pem"));
    empty.write("ca.pem", "");
    for (folder, cause) in [
        (expired, "has expired"),
        (mismatched, "does not match the certificate"),
        (empty, "--tls-ca: ca.pem holds no PEM"),
    ] {
        let ended = Finished::of(&mut folder.proxy(PROXY, FLAGS));
        assert!(ended.code == 2 && ended.err.contains(cause), "{ended:?}");
    }
}

#[test]
fn certificates_reload_without_a_restart() {
    let (old, new, service) = (Authority::new("old"), Authority::new("new"), Server::echo());
    let callee = callee(old.folder("db"), &service, "--tls-ingress strict");
    let caller = caller(new.folder("shop"), callee.ingress);
    assert_eq!(call(&caller).status(), 502);
    new.issue(&callee.folder, "db", 4000);
    wait_for("the new certificate", || call(&caller).status() == 200);
}

#[test]
fn peer_is_the_name_in_the_caller_s_certificate() {
    let (authority, service) = (Authority::new("mesh"), Server::echo());
    let policy =
        r#"api Read = GET "/read" { call from = peer } policy p { call Read(from = "shop") ret Read }"#;
    let folder = |host| {
        let folder = authority.folder(host);
        folder.write("p.snom", policy);
        folder
    };
    let callee = callee(folder("db"), &service, "--tls-ingress permissive");
    assert_eq!(ask(callee.ingress, &read("ann").with(CLIENT_CERT, "DNS=shop")).outcome(), "unexpected_event");
    for (host, expected) in [("shop", "200"), ("blog", "unexpected_event")] {
        let (checking, unaware) = (caller(folder(host), callee.ingress), authority.folder(host));
        unaware.write("p.snom", "");
        assert_eq!(
            [call(&checking).outcome(), call(&caller(unaware, callee.ingress)).outcome()],
            [expected; 2]
        );
        assert_eq!(checking.violations(), u64::from(host == "blog"));
    }
}
