//! Finds the headers that a request's signature covers. A service signs its call with the handle in it, so
//! egress would break the signature by taking the handle out.

use http::header::AUTHORIZATION;
use http::{HeaderMap, HeaderName, HeaderValue, Uri};
use percent_encoding::percent_decode_str;

/// The headers that egress would change.
const CARRIERS: [&str; 6] =
    ["baggage", "tracestate", "jaeger-baggage", "uberctx-safenom", "x-request-id", super::name::CTX];

/// The lines of the signed headers that may hold a handle.
#[derive(Default)]
pub struct Signed(Vec<(HeaderName, HeaderValue)>);

impl Signed {
    pub fn of(uri: &Uri, headers: &HeaderMap) -> Signed {
        let mut lists: Vec<String> = Vec::new();
        for (name, line) in headers {
            match (name.as_str(), || String::from_utf8_lossy(line.as_bytes()).to_ascii_lowercase()) {
                // RFC 9421 lists the headers in brackets.
                ("signature-input", text) => lists.extend(between(&text(), "(", &[')'])),
                // Its drafts have `headers="…"`, and AWS and those who follow it `SignedHeaders=…`.
                ("signature", text) => lists.extend(between(&text(), "headers=", &[',', '&'])),
                (_, text) if name == AUTHORIZATION && !line.as_bytes().starts_with(b"Bearer ") => {
                    lists.extend(between(&text(), "headers=", &[',', '&']));
                }
                _ => {}
            }
        }
        if let Some(query) = uri.query().filter(|query| query.contains("SignedHeaders=")) {
            let query = percent_decode_str(query).decode_utf8_lossy().to_ascii_lowercase();
            lists.extend(between(&query, "signedheaders=", &['&']));
        }
        if lists.is_empty() {
            return Signed::default();
        }
        let is_covered =
            |name: &str| lists.iter().flat_map(|list| list.split([';', ' ', '"'])).any(|it| it == name);
        let lines =
            headers.iter().filter(|(name, _)| CARRIERS.contains(&name.as_str()) && is_covered(name.as_str()));
        Signed(lines.map(|(name, line)| (name.clone(), line.clone())).collect())
    }

    pub fn restore(self, headers: &mut HeaderMap) {
        for (name, _) in &self.0 {
            headers.remove(name);
        }
        for (name, line) in self.0 {
            headers.append(name, line);
        }
    }
}

/// Each piece of `text` from a `start` to the next of `ends`.
fn between(text: &str, start: &str, ends: &[char]) -> Vec<String> {
    text.split(start).skip(1).filter_map(|rest| rest.split(ends).next()).map(str::to_owned).collect()
}
