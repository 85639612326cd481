//! Claims of verified tokens, with keys from a file and from an HTTPS server. `tests/outside` has RSA.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpListener;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::{SystemTime, UNIX_EPOCH};

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD as BASE64;
use parking_lot::Mutex;
use ring::rand::SystemRandom;
use ring::signature::{ECDSA_P256_SHA256_FIXED_SIGNING as ES256, EcdsaKeyPair, Ed25519KeyPair, KeyPair};
use serde_json::{Value, json};

use crate::support::http::{Message, Server, ask};
use crate::support::process::{Finished, Folder, PROXY, Sidecar};
use crate::support::wait_for;

const UNREADABLE: &str = "unreadable_value";

fn policy(jwks: &str) -> String {
    format!(
        r#"issuer Login = jwks "{jwks}" {{ iss "https://login.example" aud "shop" }}
           api A = GET "/a" {{ call user = claim "sub" by Login }}
           policy p {{ let u {{ call A(user = u) ret A }} }}"#
    )
}

enum Signer {
    Edwards(Ed25519KeyPair),
    Nist(EcdsaKeyPair),
}

impl Signer {
    fn edwards(seed: u8) -> Signer {
        Signer::Edwards(Ed25519KeyPair::from_seed_unchecked(&[seed; 32]).unwrap())
    }

    fn nist() -> Signer {
        let secret = EcdsaKeyPair::generate_pkcs8(&ES256, &SystemRandom::new()).unwrap();
        Signer::Nist(EcdsaKeyPair::from_pkcs8(&ES256, secret.as_ref(), &SystemRandom::new()).unwrap())
    }

    fn jwk(&self, id: &str) -> Value {
        match self {
            Signer::Edwards(pair) => {
                json!({"kid": id, "kty": "OKP", "crv": "Ed25519", "x": BASE64.encode(pair.public_key())})
            }
            Signer::Nist(pair) => {
                let (x, y) = pair.public_key().as_ref()[1..].split_at(32);
                json!({"kid": id, "kty": "EC", "crv": "P-256", "x": BASE64.encode(x), "y": BASE64.encode(y)})
            }
        }
    }

    /// A good token, but for the `changes` to its claims.
    fn token(&self, id: &str, changes: Value) -> String {
        let mut claims = json!({"sub": "ann", "iss": "https://login.example", "aud": ["other", "shop"], "exp": now() + 600});
        claims.as_object_mut().unwrap().extend(changes.as_object().unwrap().clone());
        let algorithm = if matches!(self, Signer::Edwards(_)) { "EdDSA" } else { "ES256" };
        let signed = [json!({"alg": algorithm, "kid": id}), claims]
            .map(|part| BASE64.encode(part.to_string()))
            .join(".");
        let signature = match self {
            Signer::Edwards(pair) => pair.sign(signed.as_bytes()),
            Signer::Nist(pair) => pair.sign(&SystemRandom::new(), signed.as_bytes()).unwrap(),
        };
        format!("{signed}.{}", BASE64.encode(signature))
    }
}

fn now() -> u64 {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_secs()
}

fn outcome(sidecar: &Sidecar, token: &str) -> String {
    ask(sidecar.ingress, &Message::request("GET /a").with("Authorization", format!("Bearer {token}")))
        .outcome()
}

#[test]
fn a_claim_is_read_only_from_a_token_that_is_right_in_every_way() {
    let (edwards, nist, service) = (Signer::edwards(1), Signer::nist(), Server::echo());
    let folder = Arc::new(Folder::with_policy(&policy("keys.json")));
    folder.write(
        "keys.json",
        json!({"keys": [{"kty": "oct", "k": "c2VjcmV0"}, edwards.jwk("e"), nist.jwk("n")]}).to_string(),
    );
    let sidecar = Sidecar::start_in(folder.clone(), &format!("--upstream {}", service.address));
    let good = edwards.token("e", json!({}));
    for token in [&good, &good, &nist.token("n", json!({"aud": "shop", "nbf": now()}))] {
        assert_eq!(outcome(&sidecar, token), "200");
    }
    let parts: Vec<&str> = good.split('.').collect();
    let as_bob = edwards.token("e", json!({"sub": "bob"}));
    for token in [
        [parts[0], as_bob.split('.').nth(1).unwrap(), parts[2]].join("."),
        format!("{}.{}.", BASE64.encode(r#"{"alg":"none"}"#), parts[1]),
        Signer::edwards(2).token("e", json!({})),
        edwards.token("n", json!({})),
        edwards.token("e", json!({"iss": "https://login.example/"})),
        edwards.token("e", json!({"aud": "other"})),
        edwards.token("e", json!({"exp": now() - 1})),
        edwards.token("e", json!({"exp": null})),
        edwards.token("e", json!({"nbf": now() + 600})),
    ] {
        assert_eq!(outcome(&sidecar, &token), UNREADABLE, "{token}");
    }
    assert_eq!(ask(sidecar.ingress, &Message::request("GET /a")).outcome(), "missing_value");

    let short_lived = edwards.token("e", json!({"exp": now() + 2}));
    wait_for("a known token to expire", || outcome(&sidecar, &short_lived) == UNREADABLE);
    folder.write("keys.json", json!({"keys": [nist.jwk("n")]}).to_string());
    wait_for("a known token to go with its key", || outcome(&sidecar, &good) == UNREADABLE);
}

#[test]
fn keys_that_cannot_be_used_stop_the_start() {
    let folder = Folder::with_policy(&policy("keys.json"));
    for (keys, cause) in [
        (None, "cannot read keys.json"),
        (Some("[]"), "not a JWKS"),
        (Some("{\"keys\": []}"), "no signing key"),
    ] {
        if let Some(keys) = keys {
            folder.write("keys.json", keys);
        }
        for ended in [folder.safenom("check p.snom"), Finished::of(&mut folder.proxy(PROXY, ""))] {
            assert!(ended.code == 2 && ended.err.contains(cause), "{ended:?}");
        }
    }
}

/// Serves `document` over HTTPS, and counts the requests. Returns its port and its certificate.
fn serve_keys(document: Arc<Mutex<Value>>, fetches: Arc<AtomicUsize>) -> (u16, String) {
    let identity = rcgen::generate_simple_self_signed(["127.0.0.1".to_owned()]).unwrap();
    let key = rustls::pki_types::PrivateKeyDer::Pkcs8(identity.signing_key.serialize_der().into());
    #[expect(deprecated, reason = "the sidecar uses this provider too")]
    let provider = Arc::new(rustls::crypto::ring::default_provider());
    let config = rustls::ServerConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()
        .unwrap()
        .with_no_client_auth();
    let config = Arc::new(config.with_single_cert(vec![identity.cert.der().clone()], key).unwrap());
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let port = listener.local_addr().unwrap().port();
    std::thread::spawn(move || {
        for tcp in listener.incoming() {
            let mut tls = rustls::StreamOwned::new(
                rustls::ServerConnection::new(config.clone()).unwrap(),
                tcp.unwrap(),
            );
            if BufReader::new(&mut tls).lines().map_while(Result::ok).any(|line| line.is_empty()) {
                fetches.fetch_add(1, SeqCst);
                let body = document.lock().to_string();
                let _ = write!(tls, "HTTP/1.1 200 OK\r\nContent-Length: {}\r\n\r\n{body}", body.len());
            }
        }
    });
    (port, identity.cert.pem())
}

#[test]
fn keys_from_a_url_follow_a_rotation_without_refusing_a_request() {
    let (old, new, service) = (Signer::edwards(1), Signer::edwards(2), Server::echo());
    let (document, fetches) = (Arc::new(Mutex::new(json!({"keys": [old.jwk("old")]}))), Arc::default());
    let (port, certificate) = serve_keys(document.clone(), Arc::clone(&fetches));
    let folder = Arc::new(Folder::with_policy(&policy(&format!("https://127.0.0.1:{port}/keys"))));
    let start = |roots: String| {
        folder.write("roots.pem", roots);
        let mut command = folder.proxy(PROXY, &format!("--upstream {}", service.address));
        command.env("SSL_CERT_FILE", folder.path("roots.pem")).env_remove("SSL_CERT_DIR");
        let (sidecar, log) = Sidecar::unheard(&mut command, folder.clone());
        sidecar.listen(log);
        sidecar
    };
    let sidecar = start(certificate);
    for user in ["ann", "bob"] {
        assert_eq!(outcome(&sidecar, &old.token("old", json!({"sub": user}))), "200");
    }
    assert_eq!(fetches.load(SeqCst), 1);
    *document.lock() = json!({"keys": [new.jwk("new")]});
    assert_eq!(outcome(&sidecar, &new.token("new", json!({}))), "200");
    assert_eq!(outcome(&sidecar, &old.token("old", json!({}))), UNREADABLE);

    *document.lock() = json!("down for maintenance");
    assert_eq!(outcome(&sidecar, &old.token("made-up", json!({}))), UNREADABLE);
    assert_eq!(outcome(&sidecar, &new.token("new", json!({"sub": "cy"}))), "200");

    *document.lock() = json!({"keys": [new.jwk("new")]});
    let distrusting = start(rcgen::generate_simple_self_signed(["other".to_owned()]).unwrap().cert.pem());
    assert_eq!(outcome(&distrusting, &new.token("new", json!({}))), UNREADABLE);
}
