//! What the fuzz targets share: one sidecar whose policies read every source.

use std::path::Path;
use std::sync::{Arc, LazyLock};

use bytes::Bytes;
use http::{HeaderMap, Request};
use policy_lang::{Files, Program, Source};
use sidecar::internals::Sidecar;

const SCHEMA: &str = r#"syntax = "proto3"; enum E { A = 0; B = 1; }
    message M { string s = 1; M m = 2; repeated sint64 r = 3; E e = 4; bytes b = 5; map<string, M> k = 6; double d = 7; }
    service S { rpc One(M) returns (M); rpc Many(stream M) returns (stream M); }"#;
const KEYS: &str =
    r#"{"keys": [{"kty": "OKP", "crv": "Ed25519", "x": "AAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAA"}]}"#;
const POLICY: &str = r#"import "s.proto"
    api Get = GET "/a/{id}/{*rest}" { call a = path "id" call b = path "rest" call c = query "q" call d = cookie "c" call e = claim "a.b" }
    api Post = POST "/post" { call a = json "a.0.b" call b = json "a" call c = form "a" call d = body }
    api One = grpc "S/One" { call a = proto "m.s" call b = proto "r.1" call c = proto "e" ret a = proto "m" ret b = proto "d" }
    api Many = grpc "S/Many" { call s = stream proto "k.*.r" ret a = proto "b" ret l = each proto "m.**" ret s = stream proto "s" }
    api Lists = POST "/lists" { call a = each json "a.*.b" call b = each json "**.a" split "," lower call c = keys json "*"
        call d = stream json "a" present call e = each form "a" call f = claim "a" by Login of json "a" call g = body matches "[0-9]+" }
    issuer Login = jwks "keys.json" { iss "i" aud "a" }
    policy get { new x { call Get(a = x, b != 1, c != 1, d != 1, e != 1) (new y { call Get(a = y) ret Get })* ret Get } }
    policy post { call Post(a != 1, b != 1, c != 1, d != 1) ret Post }
    policy one abortable { let x { call One(a = x, b != 1, c != "B") ret One(a != x, b != 1) } }
    policy many { let x { set s { call Many(all s < 9) ret Many(a = x, l into s, all s in s, some s <= x) } } }"#;

struct Schema;

impl Files for Schema {
    fn read(&self, path: &Path) -> std::io::Result<Vec<u8>> {
        Ok(if path.ends_with("keys.json") { KEYS } else { SCHEMA }.into())
    }
}

pub fn program() -> Program {
    Program::compile(vec![Source::new("p.snom", POLICY)], Arc::new(Schema)).unwrap()
}

pub static SIDECAR: LazyLock<Sidecar> = LazyLock::new(|| Sidecar::new(program()).unwrap());
/// For the timers of a body that is being read.
pub static RUNTIME: LazyLock<tokio::runtime::Runtime> =
    LazyLock::new(|| tokio::runtime::Builder::new_current_thread().enable_time().build().unwrap());

/// `None` when `target` is not one that HTTP allows.
pub fn request(method: &str, target: &[u8], headers: HeaderMap, body: &[u8]) -> Option<Request<Bytes>> {
    let mut request =
        Request::builder().method(method).uri(target).body(Bytes::copy_from_slice(body)).ok()?;
    *request.headers_mut() = headers;
    Some(request)
}

/// What comes before the first zero byte, and what after.
pub fn halves(input: &[u8]) -> (&[u8], &[u8]) {
    input.iter().position(|&byte| byte == 0).map_or((&[], input), |at| (&input[..at], &input[at + 1..]))
}
