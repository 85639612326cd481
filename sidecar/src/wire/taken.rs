//! Takes the sidecars' own headers out of a message. One pass over its few names is cheaper than hashing
//! each name that might be there.

use http::{HeaderMap, HeaderValue};

use super::carrier::Carried;
use super::name;

/// The two state headers, not yet opened.
#[derive(Default)]
pub struct Sealed {
    pub(super) state: Lines,
    pub(super) store: Lines,
}

/// The lines of a header that has one value.
#[derive(Default)]
pub(super) enum Lines {
    #[default]
    None,
    Same(HeaderValue),
    Different,
}

impl Lines {
    fn take(&mut self, line: &mut HeaderValue) {
        match self {
            Lines::None => *self = Lines::Same(std::mem::replace(line, HeaderValue::from_static(""))),
            Lines::Same(first) if first == line => {}
            _ => *self = Lines::Different,
        }
    }

    pub fn value(&self) -> Option<&[u8]> {
        if let Lines::Same(line) = self { Some(line.as_bytes()) } else { None }
    }
}

impl Sealed {
    pub fn has_state(&self) -> bool {
        !matches!(self.state, Lines::None)
    }
}

#[derive(Default)]
pub struct FromRequest {
    pub sealed: Sealed,
    pub carried: Carried,
    pub has_ctx: bool,
    /// Whether it may have an id that [`super::trace_id::ids`] finds.
    pub has_id: bool,
}

impl FromRequest {
    /// Removes every `x-safenom-*` header, and the handles in other headers.
    pub fn take(&mut self, headers: &mut HeaderMap) {
        let mut has_carrier = false;
        headers.retain(|name, line| {
            match name.as_str() {
                "baggage" | "tracestate" | "uberctx-safenom" | "jaeger-baggage" => has_carrier = true,
                "traceparent" | "b3" | "x-b3-traceid" | "uber-trace-id" | "sentry-trace"
                | "x-datadog-trace-id" => self.has_id = true,
                "x-request-id" => (has_carrier, self.has_id) = (true, true),
                name::STATE => self.sealed.state.take(line),
                name::STORE => self.sealed.store.take(line),
                name::CTX => {
                    self.has_ctx = true;
                    self.carried.add_list(line);
                }
                _ => {}
            }
            !is_own(name.as_str())
        });
        if has_carrier {
            self.carried.take(headers);
        }
    }
}

/// Also in the spelling with underscores, which some servers hand to a service as the same header.
fn is_own(name: &str) -> bool {
    matches!(
        name.as_bytes().first_chunk(),
        Some([b'x', b'-' | b'_', b's', b'a', b'f', b'e', b'n', b'o', b'm', b'-' | b'_'])
    )
}

#[derive(Default)]
pub struct FromResponse {
    pub sealed: Sealed,
    /// If a sidecar further on has rejected the state: whether it blocked the request.
    pub rejected: Option<bool>,
}

impl FromResponse {
    /// A refusal that a service passes on keeps its header.
    pub fn take(&mut self, headers: &mut HeaderMap) {
        headers.retain(|name, line| {
            match name.as_str() {
                name::STATE => self.sealed.state.take(line),
                name::STORE => self.sealed.store.take(line),
                name::REJECTED => self.rejected = self.rejected.or(Some(line == "blocked")),
                name::CTX => {}
                _ => return true,
            }
            false
        });
    }
}

/// Removes state and handle from a response that no policy sees.
pub fn clear_response(headers: &mut HeaderMap) {
    headers.retain(|name, _| !matches!(name.as_str(), name::STATE | name::STORE | name::CTX));
}

#[cfg(test)]
mod tests {
    use super::*;

    const NAMES: [&str; 8] =
        [name::STATE, name::STORE, name::CTX, "x_safenom_state", "x-safenom-new", "accept", "x-a", "x-b"];

    #[test]
    fn every_own_line_goes_and_every_other_stays_in_order() {
        let mut random = fastrand::Rng::with_seed(6);
        for _ in 0..2000 {
            let lines: Vec<(&str, &str)> = (0..random.usize(..14))
                .map(|_| (NAMES[random.usize(..NAMES.len())], ["1", "1", "2", ""][random.usize(..4)]))
                .collect();
            let mut headers = HeaderMap::new();
            lines.iter().for_each(|&(name, value)| _ = headers.append(name, value.parse().unwrap()));
            let mut taken = FromRequest::default();
            taken.take(&mut headers);

            let given = |wanted: &str| -> Vec<&str> {
                lines.iter().filter(|(name, _)| *name == wanted).map(|&(_, value)| value).collect()
            };
            for name in NAMES {
                let expected = if name.contains("safenom") { Vec::new() } else { given(name) };
                assert_eq!(Vec::from_iter(headers.get_all(name)), expected, "{lines:?}");
            }
            let states = given(name::STATE);
            let agreed = states.first().filter(|first| states.iter().all(|other| other == *first));
            assert_eq!(taken.sealed.has_state(), !states.is_empty());
            assert_eq!(taken.sealed.state.value(), agreed.map(|value| value.as_bytes()), "{lines:?}");
        }
    }
}
