//! JSON Web Tokens: their claims, and whether an `issuer` has signed them.

mod fetch;
mod keys;
mod verify;

use std::sync::Arc;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use policy_lang::{Content, Selection};

pub use self::verify::Verifier;
use super::json::JsonRead;

/// The three parts of a token, still in base64.
struct Token<'t> {
    header: &'t str,
    payload: &'t str,
    signature: &'t str,
    /// The first two, with the dot between them.
    signed: &'t str,
}

impl Token<'_> {
    /// `text` may begin with `Bearer `.
    fn parse(text: &[u8]) -> Option<Token<'_>> {
        let text = super::head::without_scheme(text).unwrap_or(text);
        let (signed, signature) = str::from_utf8(text).ok()?.rsplit_once('.')?;
        let (header, payload) = signed.split_once('.').filter(|(_, payload)| !payload.contains('.'))?;
        Some(Token { header, payload, signature, signed })
    }

    fn claims(&self) -> Option<String> {
        String::from_utf8(decode(self.payload)?).ok().filter(|claims| !claims.is_empty())
    }
}

/// The claims of a JWT as JSON, whoever has signed it.
pub fn claims(token: &[u8]) -> Option<String> {
    Token::parse(token)?.claims()
}

fn decode(part: &str) -> Option<Vec<u8>> {
    URL_SAFE_NO_PAD.decode(part.trim_end_matches('=')).ok()
}

/// How one claim is read.
pub struct Claim {
    /// Claims are often named by a URL, dots and all, so the whole name goes first.
    whole: JsonRead,
    /// The name as a path, if that is another thing.
    nested: Option<JsonRead>,
    pub verifier: Option<Arc<Verifier>>,
}

impl Claim {
    pub fn new(name: &str, path: &[String], selection: Selection, verifier: Option<Arc<Verifier>>) -> Claim {
        let whole = [name.to_owned()];
        let nested = (path != whole).then(|| JsonRead::new(path, selection));
        Claim { whole: JsonRead::new(&whole, selection), nested, verifier }
    }

    /// Unreadable when `token` is no JWT, or does not pass the verifier.
    pub fn read(&self, token: &[u8]) -> Content<'static> {
        let token = Token::parse(token);
        let token =
            token.filter(|token| self.verifier.as_ref().is_none_or(|verifier| verifier.accepts(token)));
        let Some(payload) = token.and_then(|token| token.claims()) else { return Content::Unreadable };
        match (self.whole.read(&payload), &self.nested) {
            (Content::Absent, Some(nested)) => nested.read(&payload),
            (whole, _) => whole,
        }
    }
}
