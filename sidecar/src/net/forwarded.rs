//! `--forwarded-for`: tells the service who its client is, in the headers that Envoy uses.

use http::{HeaderMap, HeaderName, HeaderValue};

use super::Peer;
use super::identity::Identity;

pub const FORWARDED_FOR: HeaderName = HeaderName::from_static("x-forwarded-for");
const CLIENT_CERT: HeaderName = HeaderName::from_static("x-forwarded-client-cert");

/// `own` is this sidecar's certificate.
pub fn add(headers: &mut HeaderMap, peer: &Peer, own: Option<&Identity>) {
    // CGI, WSGI and Rack give a service `X_Forwarded_For` and `X-Forwarded-For` under one name.
    let spells = |name: &HeaderName, wanted: &HeaderName| {
        name.as_str().bytes().map(|byte| if byte == b'_' { b'-' } else { byte }).eq(wanted.as_str().bytes())
    };
    let client = peer.address.ip().to_string();
    let earlier = headers.get_all(FORWARDED_FOR).iter().map(HeaderValue::as_bytes);
    let chain: Vec<&[u8]> = earlier.filter(|line| !line.is_empty()).chain([client.as_bytes()]).collect();
    let chain = HeaderValue::from_bytes(&chain.join(&b','));
    headers.retain(|name, _| !spells(name, &FORWARDED_FOR) && !spells(name, &CLIENT_CERT));
    if let Ok(chain) = chain {
        headers.insert(FORWARDED_FOR, chain);
    }
    if let Some(Ok(certificate)) = peer.identity.as_ref().map(|client| describe(client, own).try_into()) {
        headers.insert(CLIENT_CERT, certificate);
    }
}

fn describe(client: &Identity, own: Option<&Identity>) -> String {
    let by = own.into_iter().flat_map(|own| &own.uris).map(|uri| ("By", uri));
    let uris = client.uris.iter().map(|uri| ("URI", uri));
    let hosts = client.hosts.iter().map(|host| ("DNS", host));
    let pairs = by.chain([("Hash", &client.hash)]).chain(uris).chain(hosts);
    pairs.map(|(key, value)| format!("{key}={}", quoted(value))).collect::<Vec<_>>().join(";")
}

/// A name must not be able to add pairs of its own.
fn quoted(value: &str) -> String {
    if value.bytes().all(|byte| byte.is_ascii_graphic() && !b",;=\"\\".contains(&byte)) {
        return value.to_owned();
    }
    format!("\"{}\"", value.as_bytes().escape_ascii())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_in_a_certificate_stays_one_value() {
        let client =
            Identity { uris: vec!["a:b;DNS=\"x\"\n".into()], hosts: vec!["db".into()], hash: "00".into() };
        assert_eq!(describe(&client, None), r#"Hash=00;URI="a:b;DNS=\"x\"\n";DNS=db"#);
    }
}
