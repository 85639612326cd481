//! Decides whether a token is one of an issuer's.
//!
//! A signature is checked once. After that the token is known by its hash, and only its times are looked at.
//! What is known goes with the keys that it was checked with, so a key that is withdrawn takes its tokens along.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use anyhow::Context;
use arc_swap::ArcSwap;
use foldhash::HashMap;
use parking_lot::Mutex;
use policy_lang::Issuer;
use policy_lang::text::printable;
use serde::Deserialize;

use super::fetch::Fetcher;
use super::keys::{self, Key};
use super::{Token, decode};

/// Tokens in each of the two generations that are remembered.
const GENERATION: usize = 10_000;
/// A token is used the moment that it is made, and the issuer's clock may be a little ahead.
const EARLY_SECONDS: f64 = 5.0;
/// Anyone can send bad tokens, so an issuer logs about them at most this often.
const LOG_SECONDS: u64 = 10;

pub struct Verifier {
    issuer: Issuer,
    keys: ArcSwap<KeySet>,
    /// `None` for keys from a file, which are loaded again with the policies.
    fetcher: Option<Fetcher>,
    last_logged: AtomicU64,
}

#[derive(Default)]
struct KeySet {
    document: Vec<u8>,
    keys: Vec<Key>,
    /// The newer generation comes first. When it is full, the older one is dropped.
    verified: Mutex<[HashMap<[u8; 32], Times>; 2]>,
}

#[derive(Clone, Copy)]
struct Times {
    from: f64,
    until: f64,
}

impl Times {
    /// `now` counts from the Unix epoch.
    fn check(self, now: Duration) -> Result<(), &'static str> {
        if now.as_secs_f64() >= self.until {
            Err("it has expired")
        } else if now.as_secs_f64() + EARLY_SECONDS < self.from {
            Err("it is not valid yet")
        } else {
            Ok(())
        }
    }
}

#[derive(Deserialize)]
struct Header {
    alg: String,
    kid: Option<String>,
    crit: Option<serde_json::Value>,
}

#[derive(Deserialize)]
struct Registered {
    iss: Option<String>,
    #[serde(default)]
    aud: serde_json::Value,
    nbf: Option<f64>,
    exp: Option<f64>,
}

impl Verifier {
    /// Takes over one of `earlier` if it is the same, with the keys and the tokens that it knows.
    pub fn new(issuer: &Issuer, earlier: &[Arc<Verifier>]) -> anyhow::Result<Arc<Verifier>> {
        if let Some(same) = earlier.iter().find(|earlier| earlier.issuer == *issuer) {
            return Ok(same.clone());
        }
        let context = || format!("the keys of issuer `{}`, {}", issuer.name, printable(&issuer.jwks));
        let fetcher =
            issuer.file.is_none().then(|| Fetcher::new(&issuer.jwks)).transpose().with_context(context)?;
        let verifier =
            Verifier { issuer: issuer.clone(), keys: ArcSwap::default(), fetcher, last_logged: 0.into() };
        if let Some(document) = &issuer.file {
            verifier.use_keys(document).with_context(context)?;
        }
        Ok(Arc::new(verifier))
    }

    /// Keeps keys from a URL up to date for as long as this verifier lives. The tools never call it.
    pub fn start(self: &Arc<Self>) -> std::io::Result<()> {
        let Some(fetcher) = &self.fetcher else { return Ok(()) };
        let verifier = Arc::downgrade(self);
        fetcher.start(&self.issuer.name, move |document| {
            verifier.upgrade().map_or(Ok(()), |verifier| verifier.use_keys(document))
        })
    }

    fn use_keys(&self, document: &[u8]) -> anyhow::Result<()> {
        if self.keys.load().document != document || document.is_empty() {
            let keys = keys::parse(document)?;
            self.keys.store(Arc::new(KeySet {
                document: document.to_vec(),
                keys,
                verified: Mutex::default(),
            }));
        }
        Ok(())
    }

    /// Whether its keys can change without a reload.
    pub fn is_remote(&self) -> bool {
        self.fetcher.is_some()
    }

    /// Waits for the keys, if they are being fetched. A token with a key that is not known starts that.
    pub async fn wait_for_keys(&self) {
        if let Some(fetcher) = &self.fetcher {
            fetcher.wait().await;
        }
    }

    pub(super) fn accepts(&self, token: &Token) -> bool {
        let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
        let Err(refusal) = self.times_of(token).and_then(|times| times.check(now)) else { return true };
        let is_due = |last: u64| (now.as_secs() >= last + LOG_SECONDS).then_some(now.as_secs());
        if self.last_logged.fetch_update(Relaxed, Relaxed, is_due).is_ok() {
            tracing::info!(issuer = self.issuer.name, cause = refusal, "a token is not accepted");
        }
        false
    }

    /// Why `text` is not accepted, for the tools. They fetch no keys, so with keys from a URL it checks all but the
    /// signature.
    pub fn offline_refusal(&self, text: &[u8]) -> Option<&'static str> {
        let Some(token) = Token::parse(text) else { return Some("it is no JWT") };
        let times = if self.is_remote() { self.check_claims(&token) } else { self.times_of(&token) };
        let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
        times.and_then(|times| times.check(now)).err()
    }

    fn times_of(&self, token: &Token) -> Result<Times, &'static str> {
        let set = self.keys.load();
        let mut hasher = blake3::Hasher::new();
        let hash = *hasher
            .update(token.signed.as_bytes())
            .update(b".")
            .update(token.signature.as_bytes())
            .finalize()
            .as_bytes();
        let known =
            set.verified.lock().iter().enumerate().find_map(|(age, known)| Some((age, *known.get(&hash)?)));
        let times = match known {
            Some((0, times)) => return Ok(times),
            Some((_, times)) => times,
            None => self.check_signature(token, &set.keys).and_then(|()| self.check_claims(token))?,
        };
        let [newer, older] = &mut *set.verified.lock();
        if newer.len() >= GENERATION {
            *older = std::mem::take(newer);
        }
        newer.insert(hash, times);
        Ok(times)
    }

    #[cold]
    fn check_signature(&self, token: &Token, keys: &[Key]) -> Result<(), &'static str> {
        let header = decode(token.header).and_then(|header| serde_json::from_slice::<Header>(&header).ok());
        let (header, signature) = header.zip(decode(token.signature)).ok_or("it is no signed JWT")?;
        if header.crit.is_some() {
            return Err("it has a critical extension");
        }
        let mut fitting =
            keys.iter().filter(|key| key.id.is_none() || header.kid.is_none() || key.id == header.kid);
        if fitting.any(|key| key.has_signed(&header.alg, token.signed.as_bytes(), &signature)) {
            return Ok(());
        } else if header.kid.is_some() && keys.iter().any(|key| key.id == header.kid) {
            return Err("its signature is wrong");
        }
        if let Some(fetcher) = &self.fetcher {
            fetcher.hurry();
        }
        Err("none of the issuer's keys has signed it")
    }

    fn check_claims(&self, token: &Token) -> Result<Times, &'static str> {
        let claims =
            decode(token.payload).and_then(|payload| serde_json::from_slice::<Registered>(&payload).ok());
        let claims = claims.ok_or("its `iss`, `aud`, `nbf` or `exp` is malformed or given twice")?;
        let (issuers, audiences) = (&self.issuer.iss, &self.issuer.aud);
        let own = claims.aud.as_array().map_or(std::slice::from_ref(&claims.aud), Vec::as_slice);
        if !issuers.is_empty() && !claims.iss.is_some_and(|iss| issuers.contains(&iss)) {
            return Err("it has another `iss`");
        } else if !audiences.is_empty() && !own.iter().any(|aud| audiences.iter().any(|wanted| aud == wanted))
        {
            return Err("it has another `aud`");
        }
        Ok(Times { from: claims.nbf.unwrap_or(0.0), until: claims.exp.ok_or("it has no `exp`")? })
    }
}

#[cfg(test)]
mod tests {
    use base64::Engine;
    use base64::engine::general_purpose::URL_SAFE_NO_PAD as BASE64;
    use ring::signature::{Ed25519KeyPair, KeyPair};

    use super::*;

    #[test]
    fn a_token_is_verified_once_and_forgotten_with_its_key() {
        struct Keys(String);
        impl policy_lang::Files for Keys {
            fn read(&self, _: &std::path::Path) -> std::io::Result<Vec<u8>> {
                Ok(self.0.clone().into_bytes())
            }
        }
        let pairs = [1, 2].map(|seed| Ed25519KeyPair::from_seed_unchecked(&[seed; 32]).unwrap());
        let [first, second] = [0, 1].map(|key| {
            format!(
                r#"{{"keys": [{{"kty": "OKP", "crv": "Ed25519", "x": "{}"}}]}}"#,
                BASE64.encode(pairs[key].public_key())
            )
        });
        let source = policy_lang::Source::new("p", r#"issuer I = jwks "k""#);
        let program = policy_lang::Program::compile(vec![source], Arc::new(Keys(first))).unwrap();
        let verifier = Verifier::new(&program.apis().issuers()[0], &[]).unwrap();
        let signed = [r#"{"alg": "EdDSA"}"#, r#"{"exp": 1e12}"#].map(|part| BASE64.encode(part)).join(".");
        let text = format!("{signed}.{}", BASE64.encode(pairs[0].sign(signed.as_bytes())));
        let token = Token::parse(text.as_bytes()).unwrap();
        assert!(verifier.accepts(&token));

        let verified = std::mem::take(&mut *verifier.keys.load().verified.lock());
        verifier.keys.store(Arc::new(KeySet { verified: Mutex::new(verified), ..KeySet::default() }));
        assert!(verifier.accepts(&token), "with no key at all, only the memory of it can let it pass");
        verifier.use_keys(second.as_bytes()).unwrap();
        assert!(!verifier.accepts(&token));
    }
}
