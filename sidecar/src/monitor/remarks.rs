//! Tells the access log which API a request is, and what in it must not be written down.

use http::Request;
use policy_lang::{FieldSource, Recognised, Side};

use crate::catalog::Rules;
use crate::judge::Verdict;
use crate::net::Body;
use crate::net::access_log::Remarks;

/// The verdict of a checked request at which no execution ends.
pub const ALLOWED: &str = "allowed";

/// `None` when there is no access log.
pub fn begin(request: &Request<Body>, rules: &Rules, found: Option<Recognised>) -> Option<Remarks> {
    let remarks = request.extensions().get::<Remarks>()?;
    if let Some(found) = found {
        let (apis, mut remarked) = (rules.program.apis(), remarks.0.lock());
        remarked.api = Some(apis.get(found.api).name().to_owned());
        for field in apis.get(found.api).fields(Side::Call) {
            match &field.source {
                FieldSource::Header(name) => remarked.private_headers.push(name.replace('_', "-")),
                FieldSource::Path(_) => remarked.path = Some(apis.route_path(found)),
                _ => {}
            }
        }
    }
    Some(remarks.clone())
}

/// The worst verdict stands.
#[cold]
pub fn note_verdict(remarks: &Remarks, verdict: &'static str) {
    let rank = |verdict: &str| Verdict::NAMES.iter().position(|name| *name == verdict);
    let mut remarked = remarks.0.lock();
    if remarked.verdict.is_none_or(|earlier| rank(verdict) > rank(earlier)) {
        remarked.verdict = Some(verdict);
    }
}
