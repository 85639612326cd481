//! The public keys of a JWKS document, and the signatures that they check.

use anyhow::{Context, ensure};
use ring::signature::{
    self, RsaParameters, RsaPublicKeyComponents, UnparsedPublicKey, VerificationAlgorithm,
};
use serde::Deserialize;

use super::decode;

/// A token without a key id is tried with each key, so their number bounds the work for one request.
const MAX_KEYS: usize = 100;

/// The members of a key that matter here. Which of them it has depends on its type.
#[derive(Deserialize)]
struct Jwk {
    kty: String,
    kid: Option<String>,
    alg: Option<String>,
    #[serde(rename = "use")]
    purpose: Option<String>,
    crv: Option<String>,
    n: Option<String>,
    e: Option<String>,
    x: Option<String>,
    y: Option<String>,
}

pub struct Key {
    pub id: Option<String>,
    /// The only algorithm that it may be used with, if the document says so.
    algorithm: Option<String>,
    material: Material,
}

enum Material {
    Rsa(RsaPublicKeyComponents<Vec<u8>>),
    /// With the names that tokens have for its one algorithm.
    Curve(&'static [&'static str], UnparsedPublicKey<Vec<u8>>),
}

/// The keys for signatures. Those of other kinds are passed over, as RFC 7517 asks.
pub fn parse(document: &[u8]) -> anyhow::Result<Vec<Key>> {
    #[derive(Deserialize)]
    struct Document {
        keys: Vec<serde_json::Value>,
    }
    let text = policy_lang::text::decode(document)?;
    // The parser's own message could quote a private key that was put here by mistake.
    let document: Document =
        serde_json::from_str(&text).ok().context("it is not a JWKS, such as {\"keys\": […]}")?;
    let keys: Vec<Key> =
        document.keys.into_iter().filter_map(|key| Key::new(serde_json::from_value(key).ok()?)).collect();
    ensure!(!keys.is_empty(), "it has no signing key of RSA with 2048 bits or more, P-256, P-384 or Ed25519");
    ensure!(keys.len() <= MAX_KEYS, "it is past the limit of {MAX_KEYS} keys");
    Ok(keys)
}

impl Key {
    fn new(jwk: Jwk) -> Option<Key> {
        let bytes = |member: &Option<String>| decode(member.as_deref()?);
        let point = || Some([vec![4], bytes(&jwk.x)?, bytes(&jwk.y)?].concat());
        let curve = |names, algorithm: &'static dyn VerificationAlgorithm, key| {
            Material::Curve(names, UnparsedPublicKey::new(algorithm, key))
        };
        let material = match (jwk.kty.as_str(), jwk.crv.as_deref()) {
            ("RSA", _) => {
                // Java writes a zero byte before the modulus.
                let number =
                    |member| Some(Vec::from_iter(bytes(member)?.into_iter().skip_while(|&byte| byte == 0)));
                let n = number(&jwk.n).filter(|modulus| modulus.len() >= 2048 / 8)?;
                Material::Rsa(RsaPublicKeyComponents { n, e: number(&jwk.e)? })
            }
            ("EC", Some("P-256")) => curve(&["ES256"], &signature::ECDSA_P256_SHA256_FIXED, point()?),
            ("EC", Some("P-384")) => curve(&["ES384"], &signature::ECDSA_P384_SHA384_FIXED, point()?),
            ("OKP", Some("Ed25519")) => curve(&["EdDSA", "Ed25519"], &signature::ED25519, bytes(&jwk.x)?),
            _ => return None,
        };
        jwk.purpose.is_none_or(|purpose| purpose == "sig").then_some(Key {
            id: jwk.kid,
            algorithm: jwk.alg,
            material,
        })
    }

    /// The token names the `algorithm`, so it counts only if it is one for this kind of key.
    pub fn has_signed(&self, algorithm: &str, message: &[u8], signature: &[u8]) -> bool {
        self.algorithm.as_ref().is_none_or(|only| only == algorithm)
            && match &self.material {
                Material::Rsa(key) => {
                    rsa(algorithm).is_some_and(|scheme| key.verify(scheme, message, signature).is_ok())
                }
                Material::Curve(names, key) => {
                    names.contains(&algorithm) && key.verify(message, signature).is_ok()
                }
            }
    }
}

fn rsa(algorithm: &str) -> Option<&'static RsaParameters> {
    Some(match algorithm {
        "RS256" => &signature::RSA_PKCS1_2048_8192_SHA256,
        "RS384" => &signature::RSA_PKCS1_2048_8192_SHA384,
        "RS512" => &signature::RSA_PKCS1_2048_8192_SHA512,
        "PS256" => &signature::RSA_PSS_2048_8192_SHA256,
        "PS384" => &signature::RSA_PSS_2048_8192_SHA384,
        "PS512" => &signature::RSA_PSS_2048_8192_SHA512,
        _ => return None,
    })
}
